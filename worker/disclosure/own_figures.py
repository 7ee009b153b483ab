"""Which analyses show one site's own totals, which the masks otherwise hide, and why."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.formulas.survival import SITE
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study

#: Each reason, with whether it holds for a study on these sites. A kind of analysis that gives
#: results by site adds a line here, and a site then refuses it without its consent.
OWN_FIGURES: dict[str, Callable[[Study, Sequence[str]], object]] = {
    "It uses this site's patients and no others, so every result is this site's own.": (
        lambda _, sites: len(sites) == 1
    ),
    "It gives a table with a column for each site, which shows this site's own figures.": (
        lambda study, _: study.by == SITE
    ),
    "It leaves out each site in turn, which shows the totals of the site that is left out.": (
        lambda study, _: study.folds == "sites"
    ),
}

#: Fewer rows than this may all have one level by chance.
LEAST_ROWS = 10


def own_figures(
    study: Study, sites: Sequence[str], columns: Mapping[str, Floats] | None = None
) -> list[str]:
    """Why a study on these sites shows the own figures of each. Empty if it does not.

    With the site's `columns`, it adds those that may. Whether other sites have the same level is
    settled later by a masked count: see `worker.disclosure.cell_counts`.
    """
    reasons = [reason for reason, holds in OWN_FIGURES.items() if holds(study, sites)]
    if reasons or not columns:
        return reasons
    for need in study_needs(study):
        is_arm = study.effect and need.name == study.treatment
        if not (is_arm or need.kind == "categorical") or need.name not in columns:
            continue
        values = columns[need.name][~np.isnan(columns[need.name])]
        if len(values) >= LEAST_ROWS and np.ptp(values) == 0:
            levels = need.variable.all_levels
            level = levels[int(values[0])] if levels else f"{values[0]:g}"
            reasons.append(
                f"All of this site's patients have {quoted(level)} in {quoted(need.name)}. If no "
                "other site's do, results for that group are this site's own."
            )
    return reasons
