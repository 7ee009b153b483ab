"""A running federation from Python, by an analyst's home or the coordinator's."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from fedlogit import api
from fedlogit.common.base.typed_files import PathLike, validated
from fedlogit.common.errors import BrokerError, InputError
from fedlogit.common.intake.checks import check_study
from fedlogit.common.intake.loading import load_study
from fedlogit.common.plans.loading import is_plan
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.federation.analyst import offers
from fedlogit.federation.home import Home
from fedlogit.federation.operating import people, plans, results, status, studies
from fedlogit.report.progress import progress_line
from fedlogit.results.plan_result import PlanResult
from fedlogit.results.result import Result
from fedlogit.results.survival_curves import SurvivalCurves
from fedlogit.results.table_one import AnyResult, TableOne
from fedlogit.results.treatment_effect import TreatmentEffect

_KEYS = "name", *api.FEDERATION_KEYS
_ON_ONE_MACHINE = "site_column", "broker", "policy", "data_settings"


def connect(home: PathLike) -> "Connection":
    """It holds no connection open, so it outlasts a closed laptop. See docs/analysts.md."""
    return Connection(Home.open(str(home), "asker"))


class Connection:
    """The analyses take the options of the functions of their names, without the data.

    They also take `name`, `wait` in seconds, and a study file's keys for a federation, such as
    `sites`. When the wait ends the study goes on, and `result` picks it up.
    """

    def __init__(self, home: Home) -> None:
        self._home = home

    def __repr__(self) -> str:
        return f"fedlogit.connect({str(self._home.path)!r})"

    def fit(self, formula: str | None = None, **options: Any) -> Result:
        return api.fit(formula, self._run(options), **options)

    def describe(self, formula: str | None = None, **options: Any) -> TableOne:
        return api.describe(formula, self._run(options), **options)

    def effect(self, formula: str | None = None, **options: Any) -> TreatmentEffect:
        return api.effect(formula, self._run(options), **options)

    def survival(self, formula: str | None = None, **options: Any) -> SurvivalCurves:
        return api.survival(formula, self._run(options), **options)

    def select(self, formula: str | None = None, **options: Any) -> Result:
        return api.select(formula, self._run(options), **options)

    def extend(self, formula: str | None = None, **options: Any) -> Result:
        if callable(options.get("external")):
            raise InputError("a function cannot travel to the sites; give a model or `risk_column`")
        return api.extend(formula, self._run(options), **options)

    def validate(self, model: api.ModelLike, **options: Any) -> Result:
        return api.validate(model, self._run(options), **options)

    def run(self, plan: PathLike | Mapping[str, Any], *, wait: float | None = None) -> PlanResult:
        """Submit or amend a plan, and wait for it. When the wait ends, the plan goes on."""
        name = plans.submit(self._home, plan)[0].name
        with progress_line() as progress:
            seconds = math.inf if wait is None else wait
            return PlanResult(plans.result(self._home, name, seconds, progress))

    def submit(self, study: PathLike | Mapping[str, Any]) -> str:
        """Start a plan or a study file without waiting for it. Returns its name."""
        if isinstance(study, Mapping) or is_plan(study):
            return plans.submit(self._home, study)[0].name
        loaded = load_study(study)
        _submit(self._home, loaded)
        return loaded.name

    def result(self, name: str, wait: float | None = None) -> AnyResult | PlanResult:
        """Without `wait`, what there is now: of a running EXPLORER study, its latest model."""
        with progress_line() as progress:
            return results.result(self._home, name, wait, progress)

    def status(self) -> list[dict[str, Any]]:
        """Each study, as `fedlogit status --json` has it."""
        return list(status.status(self._home)["studies"])

    def cancel(self, name: str, reason: str = "") -> None:
        end = plans.cancel if plans.is_plan(self._home, name) else studies.cancel
        end(self._home, name, people.person(None), reason)

    def variables(self) -> list[dict[str, Any]]:
        """What the sites offer: each variable's `name`, `levels` and `sites`."""
        return offers.catalogue(studies.overview(self._home))

    def _run(self, options: dict[str, Any]) -> "_Run":
        """Takes its own keys out of `options`."""
        for key in _ON_ONE_MACHINE:
            if options.get(key) is not None:
                raise InputError(f"`{key}` is for a run on one machine; here the sites set it")
        keys = {key: value for key in _KEYS if (value := options.pop(key, None)) is not None}
        if "name" not in keys and not options.get("study"):
            keys["name"] = f"{self._home.name}-{datetime.now():%Y%m%d}-{secrets.token_hex(3)}"
        wait = options.pop("wait", None)
        if wait is not None and not (isinstance(wait, int | float) and wait >= 0):
            raise InputError("`wait` must be a number of seconds")
        return _Run(self._home, keys, math.inf if wait is None else wait)


@dataclass
class _Run(api.RemoteRunner):
    home: Home
    keys: dict[str, Any]
    wait: float

    def run(self, study: Study, options: api.Options) -> StudyResult:
        study = validated(Study, dict(study) | self.keys, "the options")
        check_study(study)
        _submit(self.home, study)
        with progress_line() as line:
            progress = options.get("progress") or line

            def show(stage: str) -> None:
                if progress:
                    progress(f"{study.name}: {stage}")

            try:
                return studies.result(self.home, study.name, self.wait, show)
            except (BrokerError, KeyboardInterrupt) as error:
                error.add_note(f"The study goes on. Pick it up with .result({study.name!r}).")
                raise


def _submit(home: Home, study: Study) -> None:
    if home.is_coordinator:  # an analyst's submission does this anyway
        study = offers.with_levels(study, studies.overview(home))
    studies.submit(home, study)
