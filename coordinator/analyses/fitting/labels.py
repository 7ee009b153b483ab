"""Whether the sites' value labels give each code the same meaning."""

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.queries.checks import LabelFingerprints
from fedlogit.common.studies.code_labels import POWERS, undeclared_codes
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Context, Routine

_ADVICE = "say what the codes mean with `labels` in the study, and each site will check its own"
_SHARED = "Masked sums of 16-bit fingerprints of the files' value labels, to see if they agree."


def compare_labels(context: Context) -> Routine[Remarks]:
    if not undeclared_codes(context.study):
        return Remarks({}, [], [])
    return judge_labels(context.study, (yield from context.ask(LabelFingerprints())))


def judge_labels(study: Study, totals: Floats) -> Remarks:
    sums = (map(round, row) for row in totals.reshape(-1, POWERS).tolist())
    # The fingerprints are all equal exactly if they have no variance.
    agree = (count * squares == total**2 for count, total, squares in sums)
    reworded = []
    for name, codes in undeclared_codes(study).items():
        *each, as_a_set = [next(agree) for _ in range(len(codes) + 1)]
        if as_a_set and not all(each):
            raise InputError(
                f"the sites have the same value labels for {quoted(name)}, but on different codes, "
                f"so the codes cannot be pooled. Give the labels as its `levels`; or {_ADVICE}"
            )
        reworded += [name] * (not all(each))
    warning = (
        f"The sites' value labels for {listed(reworded)} differ, perhaps only in wording, and the "
        f"codes were pooled as they are. To be sure, {_ADVICE}."
    )
    return Remarks({}, [warning] * bool(reworded), [_SHARED] * bool(totals.any()))
