"""Fingerprints of a site's value labels. They say nothing of its patients."""

import hashlib

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.checks import (
    LabelFingerprints,
)
from fedlogit.common.studies.code_labels import POWERS, undeclared_codes
from fedlogit.worker.queries.registry import Site, answers, nothing
from fedlogit.worker.reading.coding.labels import sense
from fedlogit.worker.reading.tables.spelling import key

#: Enough to tell two labels apart, and too few to spell one out.
_VALUES = 2**16


def _fingerprint(label: str | None) -> int:
    """0 for none."""
    if label is None:
        return 0
    digest = hashlib.sha256(sense(label).encode(errors="replace")).digest()
    return 1 + int.from_bytes(digest) % _VALUES


@answers(LabelFingerprints, over=nothing, predictor="none")
def label_fingerprints(site: Site, query: LabelFingerprints) -> Floats:
    values = []
    for name, codes in undeclared_codes(site.study).items():
        labels = site.cache.get("labels", {}).get(name, {})
        own = [_fingerprint(labels.get(key(code))) for code in codes]
        values += [*own, any(own) * (1 + sum(own) % _VALUES)]
    prints = np.array(values, np.float64)[:, None]
    return np.where(prints > 0, prints ** np.arange(POWERS), 0).ravel()
