"""What a site works out from its own rows for the person who must approve a plan."""

from contextlib import suppress

from fedlogit.common.disclosure.site_lists import newly_alone
from fedlogit.common.errors import FedlogitError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.row_choice import select
from fedlogit.common.wire.packing import digest
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.disclosure.own_figures import own_figures
from fedlogit.worker.plans.columns import Columns, changes, read_columns
from fedlogit.worker.plans.earlier_rows import has_answered, near_rows, near_sites, row_numbers
from fedlogit.worker.plans.frozen import FrozenRows, all_needs, served
from fedlogit.worker.plans.records import SitePlan


def preview(turn: Turn, gate: Gate, frozen: FrozenRows, known: SitePlan) -> bool:
    """Fills in the plan's record. False if neither the plan nor the export has changed since."""
    try:
        stamps: object = gate.source.parts()
    except FedlogitError:
        stamps = None
    basis = digest([known.latest.revision, stamps, gate.policy]).hex()
    if basis == known.previewed:
        return False
    new = set(known.new_analyses)
    studies = {name: study for name, study in served(gate, known.latest) if name in new}
    sites = {name: study.sites or known.latest.sites for name, study in studies.items()}
    before = frozen.stored(turn, known.run) if known.refreshes else None
    # An amendment runs on the frozen rows, and its analyses may differ as any paper's do.
    compares = (known.frozen is None or known.refreshes) and has_answered(turn)
    arms = {study.treatment for study in studies.values()}
    every = all_needs(studies.values())
    needs = [n for n in every if compares or n.kind == "categorical" or n.name in arms]
    now, numbers = Columns(), None
    with suppress(FedlogitError):  # the site's check of the plan tells the approver of faults
        now = read_columns(gate.source, [*needs, *(before.needs.values() if before else ())])
        if compares and now.values:
            numbers = row_numbers(turn, gate)

    known.own_figures, rows = {}, {}
    for name, study in studies.items():
        columns = now.batch(filter(now.has, study_needs(study))).columns
        if gate.rules.asks_consent and (reasons := own_figures(study, sites[name], columns)):
            known.own_figures[name] = reasons
        if numbers is not None and len(columns) == len(study_needs(study)) and not study.private:
            with suppress(FedlogitError):
                rows[name] = numbers[select(columns, now.rows, study).kept]
    few = max(gate.policy.min_cell, gate.policy.min_new_rows)
    known.near_earlier = [*near_rows(turn, rows, few), *near_sites(turn, sites)]
    known.refresh = changes(before, now) if before and now.values else None
    known.left_out_of = _left_out_of(known, gate.keys.name)
    known.previewed = basis
    return True


def _left_out_of(known: SitePlan, site: str) -> list[str]:
    """The analyses without this site, if with the others they give its totals by subtraction."""
    lists = {
        name: set(own.sites or known.latest.sites) for name, own in known.plan.analyses.items()
    }
    with_it = [set(own) for own in {frozenset(own) for own in lists.values() if site in own}]
    return [
        name for name, own in lists.items() if site not in own and site in newly_alone(with_it, own)
    ]
