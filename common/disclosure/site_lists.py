"""Studies on different lists of sites, whose totals can be set against each other."""

from collections.abc import Sequence, Set

import numpy as np

from fedlogit.common.disclosure.guard import Concern


def newly_alone(earlier: Sequence[Set[str]], sites: Set[str]) -> set[str]:
    """The sites whose own total follows once this list joins the earlier ones."""
    if not earlier or sites in earlier:
        return set()
    return _alone([*earlier, sites]) - _alone(earlier)


def singled_out(sites: Set[str]) -> list[Concern]:
    text = (
        "set against earlier studies on other sites, it would show the totals of "
        f"{', '.join(sorted(sites))[:500]} alone: use the same `sites` as the last study"
    )
    return [Concern(kind="sites", text=text)] if sites else []


def _alone(lists: Sequence[Set[str]]) -> set[str]:
    names = sorted({name for each in lists for name in each})
    table = np.array([[name in each for name in names] for each in lists], float)
    reach = (np.linalg.pinv(table, rtol=1e-9) @ table).diagonal()
    return {name for name, share in zip(names, reach, strict=True) if share > 1 - 1e-6}
