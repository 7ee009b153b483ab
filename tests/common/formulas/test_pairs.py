"""Sums of crossed pairs are expanded without formulaic, to the same terms in the same order."""

import random

from fedlogit.common.formulas.term_algebra import _by_formulaic, expand


def test_pairs_expand_as_formulaic_expands_them():
    draw = random.Random(0)
    for _ in range(500):
        forms = draw.choices(["f{}", "f{} * f{}", "f{} : f{}"], k=draw.randint(1, 6))
        outline = " ".join("+ " + form.format(*draw.choices(range(5), k=2)) for form in forms)
        assert expand(outline) == _by_formulaic(outline)
