"""Whether the sites of an EXPLORER study looked alike, in values and labels, when they joined."""

import numpy as np

from fedlogit.common.errors import InputError
from fedlogit.common.studies import consistency as layout
from fedlogit.common.studies.code_labels import POWERS, undeclared_codes
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.fitting.labels import judge_labels
from fedlogit.coordinator.analyses.fitting.site_checks import (
    SHARED_FLAGS,
    odd_sites,
    unlike_warning,
)
from fedlogit.coordinator.analyses.results import Remarks

_ONCE = "The sites were compared when they joined, so mending the data does not clear that warning."


def check_remarks(study: Study, counts: list[int], *, first: bool) -> Remarks:
    """`counts` are summed over all first uploads. Swapped labels end a study with no model yet."""
    if not any(counts):
        return Remarks()
    names = [each.name for each in layout.checked_variables(study_design(study))]
    flags = len(names) * layout.WIDTH
    labels = POWERS * sum(len(codes) + 1 for codes in undeclared_codes(study).values())
    sites, compared, *rest = *counts, *[0] * (flags + labels)
    table = zip(names, np.reshape(rest[:flags], (len(names), -1)).tolist(), strict=True)
    odd = {name: count for name, own in table if (count := odd_sites(own, compared))}
    warnings = [unlike_warning(name, count, sites) for name, count in odd.items()]
    warnings += [_ONCE] * bool(odd)
    remarks = Remarks({"inconsistent": odd}, warnings, [SHARED_FLAGS])
    try:
        return judge_labels(study, np.array(rest[flags : flags + labels], float)) + remarks
    except InputError as error:
        if first:
            raise
        return Remarks({}, [f"Since a site joined, {error}."]) + remarks
