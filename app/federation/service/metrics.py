"""Prometheus metrics, read from the home at each scrape. None is a count of patients."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from datetime import datetime

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import FedlogitError
from fedlogit.common.runtime.logic import last_signs
from fedlogit.federation import stores
from fedlogit.federation.enrolment.summary import expiries
from fedlogit.federation.home import Home
from fedlogit.federation.operating import health, status

# Always there, as an alert on a series that comes and goes is hard to write.
_AT_COORDINATOR = "queued", "running", "settled", "blocked", "finished", "failed", "cancelled"
_AT_SITE = "open", "awaiting approval", "approved", "rejected", "withdrawn"


def _gauge(name: str, meaning: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"fedlogit_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"fedlogit_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class HomeCollector(Collector):
    def __init__(self, home: Home) -> None:
        self._home = home

    def collect(self) -> Iterator[GaugeMetricFamily]:
        home = self._home
        yield _gauges("info", "The version that is running.", "version", {VERSION: 1})
        yield _gauge("healthy", "1 if `fedlogit health` passes.", not health.problem(home))
        yield _gauge("connected", "1 if connected to the broker.", home.connected_path.exists())
        for part in self._messages, self._studies, self._certificates:
            with suppress(FedlogitError):  # a file is at fault, which `healthy` shows
                yield from part()

    def _messages(self) -> Iterator[GaugeMetricFamily]:
        with closing(stores.reading(self._home)) as store, store.snapshot():
            inbox, outbox, signs = store.inbox_depth(), len(store.outbox()), last_signs(store)
        yield _gauge("queue_depth", "Messages and commands that wait to be dealt with.", inbox)
        yield _gauge("outbox_depth", "Messages that the broker has yet to confirm.", outbox)
        members = self._home.roster().members
        seen = {
            n: sign.time for n, sign in signs.items() if n in members and not members[n].revoked
        }
        yield _gauges("last_seen_timestamp_seconds", "A party's last sign of life.", "party", seen)

    def _studies(self) -> Iterator[GaugeMetricFamily]:
        home = self._home
        studies = status.status(home)["studies"]
        states = Counter(dict.fromkeys(_AT_COORDINATOR if home.is_coordinator else _AT_SITE, 0))
        states.update(study["state"] for study in studies)
        yield _gauges("studies", "Studies in each state.", "state", states)
        pending = sum(map(status.awaits_approval, studies))
        yield _gauge("approvals_pending", "Studies that wait for a person at a site.", pending)
        if home.is_coordinator:
            waited = dict.fromkeys(home.roster().sites, 0.0)
            for wait in (wait for study in studies for wait in study["waiting_for"]):
                seconds = time.time() - datetime.fromisoformat(wait["since"]).timestamp()
                waited[wait["site"]] = max(waited.get(wait["site"], 0.0), seconds)
            yield _gauges("site_wait_seconds", "The longest wait for a site.", "site", waited)

    def _certificates(self) -> Iterator[GaugeMetricFamily]:
        ends = {party: end.timestamp() for party, end in expiries(self._home).items()}
        yield _gauges("certificate_expiry_timestamp_seconds", "When it expires.", "party", ends)


@contextmanager
def serving(home: Home, host: str, port: int) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(HomeCollector(home))
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise FedlogitError(f"cannot serve metrics at {host}:{port}: {error.strerror}") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
