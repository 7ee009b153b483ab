"""How many EXPLORER uploads a second the coordinator takes, at 20 terms.

Real sites answer over quorum queues, in turn with the coordinator, and only its time is counted.
That covers all that it does for an upload: bulletins, shares, posteriors and synced writes.
"""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from fedlogit.common.runtime.party import Party
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.envelope import Keyring
from fedlogit.federation.home import Home
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.site import SiteLogic
from fedlogit.worker.sums.blocks import one_blas_thread
from support.broker import Node
from support.cohorts import dealt
from support.processes import Parties

from contestant import coordinator_here
from rig import Figures, cohort, formula


def _rate(count: int, url: str) -> float:
    frames = dealt(cohort(200 * count, 19), count)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        parties = Parties(folder, frames, url)
        hub, sites = stack.enter_context(closing(coordinator_here(parties.hub))), []
        for name, frame in frames.items():
            home = Home.open(folder / name)
            keys = Keyring(home.identity, home.roster())
            logic = SiteLogic(Gate(keys, open_source(frame), home.policy()))
            site = Party(keys, Store(), home.transport(), logic)
            sites.append(stack.enter_context(closing(site)))
            site.connect()
        busy = 0.0
        for name in map(str, range(max(100 // count, 2))):
            parties.submit(name, "explorer", formula(19))
            while (hub.store.get(f"study/{name}") or {}).get("state") != "settled":
                start = time.perf_counter()
                while hub.step(0):
                    pass
                busy += time.perf_counter() - start
                for site in sites:
                    while site.step(0):
                        pass
                time.sleep(0.01)
        entries = (entry for site in sites for entry in site.store.audit_log())
        return sum("upload" in entry for entry in entries) / busy


def measure() -> Figures:
    with Node() as node, one_blas_thread():
        url = node.start().url
        return {f"uploads a second, {count} sites": _rate(count, url) for count in (4, 20, 50)}
