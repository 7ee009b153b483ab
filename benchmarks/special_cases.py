"""The synthetic method against CML, in the two special cases of Gu et al. (2019, section 5)."""

from coordinator.extension.test_cml import special_case


def measure() -> dict[str, float]:
    found = {}
    for case in "gaussian", "binary":
        ratios = special_case(case, 400, replicates=100, imputations=1000)
        for method, each in zip(("cml", "synthetic"), ratios, strict=True):
            for term, ratio in zip(("Intercept", "x", "b", "x:b"), each, strict=False):
                found[f"{case}, {method}: SE of {term} over the direct fit's"] = ratio
    return found
