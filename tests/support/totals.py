"""What a coordinator learns, and what a site says to a request of a test's own making."""

from dataclasses import replace

from fedlogit.common.studies.study import Study
from fedlogit.coordinator.engine.exchange import Exchange
from fedlogit.worker.disclosure.policy import Policy
from support.direct import answer_at, site_of


def record_totals(monkeypatch):
    """A list that fills with each ask and its unmasked total."""
    seen, totals = [], Exchange.totals

    def recording(self, parts):
        found = totals(self, parts)
        seen.extend(zip(self._asks, found, strict=True))
        return found

    monkeypatch.setattr(Exchange, "totals", recording)
    return seen


def answer(function, frame, study, **arguments):
    """At a site with the default policy."""
    site = replace(site_of(Study(**study), frame.to_dict()), policy=Policy())
    return answer_at(site, function, **arguments)
