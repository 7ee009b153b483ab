"""What disclosure control costs the evaluation of ordinary models, on the smaller data sets.

Each data set's dozen models are fitted under a format 2 policy and without one. Three of them are
then rounded to two digits, as if published, and validated on the same sites. Last comes a selection
with cross-validation.
"""

from collections import Counter

from fedlogit.common.studies.results import StudyResult
from fedlogit.worker.disclosure.policy import Policy
from support.ordinary import DATA_SETS, series
from support.simulation import World

from rig import Figures


def _published(fit: StudyResult) -> dict[str, object]:
    rows = [{"term": r.term, "estimate": float(f"{r.estimate:.2g}")} for r in fit.coefficients]
    return {"formula": fit.formula, "variables": fit.variables, "coefficients": rows}


def _figures(name: str) -> Figures:
    sites, studies = DATA_SETS[name].sites(), series(name)
    guarded, plain = World(sites, policy=Policy(format=2)), World(sites)
    counts: Counter[str] = Counter()
    fits, apart = [], 0.0

    def run(kind: str, **study: object) -> StudyResult | None:
        key = f"study{counts.total()}"
        counts[kind] += 1
        guarded.submit(name=key, **study)
        guarded.run()
        if guarded.record(key).state != "finished":
            counts[f"{kind} that waited or were refused"] += 1
            return None
        found: StudyResult = guarded.result(key)
        for sign, what in ("alone puts", "without groups"), ("were merged", "with merged deciles"):
            counts[f"{kind} {what}"] += any(sign in warning for warning in found.warnings)
        return found

    for number, study in enumerate(studies):
        found, exact = run("fits", **study), plain.outcome(name=f"m{number}", **study)
        fits.append(exact)
        if found and found.auc and (test := found.hosmer_lemeshow):
            apart = max(apart, abs(found.auc - exact.auc))
            differs = abs(test.statistic - exact.hosmer_lemeshow.statistic) > 1e-4
            counts["fits with another Hosmer-Lemeshow statistic"] += differs
    for study, fit in list(zip(studies, fits, strict=True))[::4]:
        run("validations", validation=_published(fit), **study)
    run("selections", select={}, cross_validate="rows", **studies[0])
    figures: Figures = {f"{name}: {what}": count for what, count in counts.items()}
    return figures | {f"{name}: largest change in an AUC with groups": apart}


def measure() -> Figures:
    names = [name for name in DATA_SETS if name != "gusto"]
    return {key: value for name in names for key, value in _figures(name).items()}
