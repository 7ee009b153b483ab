"""GLORE's checks of a site's values and labels, made once, with the site's first factors."""

from fractions import Fraction

import numpy as np

from fedlogit.common.queries.checks import Consistency, LabelFingerprints
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.profile import Profile
from fedlogit.common.wire.messages import Bulletin, Columns
from fedlogit.common.wire.ring import WIDE
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.explorer.ledger import Ledger
from fedlogit.worker.queries.labels import label_fingerprints
from fedlogit.worker.queries.registry import Site
from fedlogit.worker.queries.site_checks import consistency
from fedlogit.worker.sums.consistency import SAMPLE_ROWS
from fedlogit.worker.sums.rows import join, no_rows


def site_checks(gate: Gate, bulletin: Bulletin, ledger: Ledger) -> list[int]:
    """Empty if the coordinator does not ask for them. The detail goes to the site's own log."""
    study, pooled = bulletin.study, bulletin.columns
    if pooled is None or bulletin.basis is None:
        return []
    totals: list[Fraction] = WIDE.decode_exact(ledger.profile())
    if not bulletin.counted:
        pooled = _joined(pooled, Profile.from_totals(totals, study))
    random, share = np.random.default_rng(0), SAMPLE_ROWS / max(ledger.n, 1)
    sample = [each.rows.take(random.random(each.rows.n) < share) for each in ledger.segments]
    site = Site(
        gate.keys.name, bulletin.run, study, study_design(study), (),
        join(sample) if sample else no_rows(study), bulletin.basis, gate.policy, gate.keys,
        cache={"profile": totals, "labels": gate.source.labels()}, guarded=ledger.guarded,
    )  # fmt: skip
    flags = consistency(site, Consistency(**dict(pooled)))
    return [int(each) for each in (*flags, *label_fingerprints(site, LabelFingerprints()))]


def _joined(others: Columns, own: Profile) -> Columns:
    """A late site is not among the rows that the study began with."""
    patients = others.patients + own.weight
    part, gap = own.weight / patients, own.mean - others.mean
    variance = (1 - part) * others.sd**2 + part * own.sd**2 + part * (1 - part) * gap**2
    zeros = (1 - part) * others.zeros + part * np.array(own.zeros) / max(own.rows, 1)
    return Columns(
        patients=patients, mean=others.mean + part * gap, sd=np.sqrt(variance), zeros=zeros
    )
