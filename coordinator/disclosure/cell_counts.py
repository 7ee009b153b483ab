"""Checks an analysis's pooled counts before its values: see `common.disclosure.counting`."""

from collections.abc import Iterable, Sequence

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import printable
from fedlogit.common.disclosure.counting import COUNTS_PER_SET, Counting, Passed
from fedlogit.common.disclosure.guard import FLAGS, Check
from fedlogit.common.disclosure.rules import Pooled, Rules, check_pooled
from fedlogit.common.errors import InputError, PolicyError
from fedlogit.common.runtime.logic import Turn
from fedlogit.coordinator.engine.routine import Context

_CONSENT = "which needs its approver's separate consent (`fedlogit approve --own-figures`)"


class CellCounts:
    def __init__(self, turn: Turn, run: str) -> None:
        self._key = f"run/{run}/counting"
        stored = turn.get(self._key) or {"passed": Passed.NOTHING.value, "repeats": 0}
        turn.put(self._key, stored)
        self.passed: int = stored["passed"]
        #: The exchanges that only counts came of.
        self.repeats: int = stored["repeats"]

    @staticmethod
    def begun(turn: Turn, run: str) -> bool:
        return turn.get(f"run/{run}/counting") is not None

    def for_task(self, context: Context) -> Counting:
        return Counting(passed=self.passed, moments=context.moments)

    def must_repeat(
        self,
        turn: Turn,
        parts: Iterable[tuple[list[Check], Floats]],
        rules: Rules,
        context: Context,
    ) -> bool:
        """Whether some site has withheld its values. Raises if a rule is broken."""
        if self.passed == Passed.CELLS:
            return False
        checks, totals = next(iter(parts))  # every part of an exchange has the same counts
        flags = dict(zip(FLAGS, (totals != 0).tolist(), strict=False))
        counts = totals[len(FLAGS) + 1 :].reshape(-1, COUNTS_PER_SET).round()
        if checks:
            patients, sites, unwilling = map(int, counts[0])
            _check_patients(patients, sites, unwilling, rules, context)
        if not flags["levels"]:
            _check_cells(checks[1:], counts[1:], rules)
        elif self.passed == Passed.PATIENTS:
            raise PolicyError("min_cell", "a site withholds its counts")
        self.passed = (Passed.PATIENTS if flags["levels"] else Passed.CELLS).value
        self.repeats += flags["values"]
        turn.put(self._key, {"passed": self.passed, "repeats": self.repeats})
        return bool(flags["values"])


def _check_patients(
    patients: int, sites: int, unwilling: int, rules: Rules, context: Context
) -> None:
    if not patients:
        raise InputError("no site has a row that is included, and that has the values it needs")
    terms = 0 if context.study.summarises else len(context.design.names)
    name = "in the study"
    check_pooled(
        rules, Pooled(rows=patients, terms=terms, smallest_cell=patients, smallest_cell_name=name)
    )
    if sites < rules.min_sites and unwilling:
        raise PolicyError(
            "min_sites",
            f"fewer than {rules.min_sites} sites have patients in this analysis, so it could show "
            f"a site's own figures, {_CONSENT}",
        )


def _check_cells(checks: Sequence[Check], counts: Floats, rules: Rules) -> None:
    for check, (patients, sites, unwilling) in zip(checks, counts, strict=True):
        rows = printable(check.rows)
        if check.kind == "min_cell" and 0 < patients < rules.min_cell:
            reason = f"all sites together have fewer than {rules.min_cell} rows {rows}"
            raise PolicyError("min_cell", reason)
        if sites == 1 < rules.min_sites and unwilling:
            raise PolicyError(
                "min_sites",
                f"only one site has rows {rows}, so the results would show that site's own "
                f"figures, {_CONSENT}",
            )
