"""A study's routine and its sites' functions, joined by plain addition.

Nothing is masked, stored or sent, so a study costs only its arithmetic. For simulations.
"""

from dataclasses import replace

import numpy as np

import fedlogit.worker.engine.tasks  # noqa: F401  (it offers every site function)
from fedlogit.common.intake.checks import check_study
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.features import offered
from fedlogit.coordinator.analyses.analysis import analyse
from fedlogit.coordinator.engine.routine import Context
from fedlogit.worker.disclosure.policy import UNRESTRICTED
from fedlogit.worker.engine.views import call
from fedlogit.worker.privacy.release import noisy_sum
from fedlogit.worker.privacy.rows import private_rows
from fedlogit.worker.queries.registry import Asked, Site
from fedlogit.worker.reading.tables.source import Batch
from fedlogit.worker.sums.rows import complete_rows


def site_of(study, columns, name="site"):
    """`columns` are coded already: numbers, and for a category the index of its level."""
    design = study_design(study)
    batch = Batch({key: np.asarray(values, float) for key, values in columns.items()}, str)
    rows = (
        private_rows(batch.columns, study) if study.private else complete_rows(batch, study, design)
    )
    basis = Basis.identity(len(design.names))
    return Site(name, "run", study, design, (name,), rows, basis, UNRESTRICTED, None)


def answer_at(site, function, /, **arguments):
    """What the site makes of a request, before any mask or noise."""
    return call(site, Asked.read(function, arguments))


def run_directly(study, *tables):
    study = study.model_copy(update={"evaluate": study.evaluate and study.private})
    check_study(study)
    sites = [site_of(study, columns, f"s{i}") for i, columns in enumerate(tables)]
    context = Context(study, sites[0].design, tuple(site.name for site in sites))
    sites = [replace(site, sites=context.sites) for site in sites]
    context.state.rules, context.state.features = UNRESTRICTED.rules, frozenset(offered())

    def total(ask):
        if study.private:
            return np.sum([noisy_sum(s, ask.function, **ask.arguments) for s in sites], 0, float)
        answers = [answer_at(site, ask.function, **ask.arguments) for site in sites]
        if ask.mode == "exact":  # where None stands for noise
            answers = [[2**70 if value is None else value for value in own] for own in answers]
        return np.sum(answers, axis=0)

    routine, totals = analyse(context), None
    while True:
        try:
            asks = routine.send(totals)
        except StopIteration as finished:
            return finished.value
        sites = [replace(site, basis=context.basis or site.basis) for site in sites]
        totals = [total(ask) for ask in asks]
        context.state.exchanges += 1
