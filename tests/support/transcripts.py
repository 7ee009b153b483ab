"""What a site is asked in a study, in a form that can be stored and compared between machines."""

import math
import re
import struct

import msgpack
import numpy as np

from support.released_studies import POLICIES, SITES, STUDIES, frames
from support.upgrades import COORDINATOR, Federation

#: Stands in a recording for a value that depends on the noise of a private study.
RANDOM = "<random>"
#: Sums differ in their last bits between machines, and a fit magnifies that a little.
TOLERANCE = 1e-6
_LONGEST_LIST = 12
_RUN = re.compile("[0-9a-f]{32}")


def run_study(version, folder, policy, name, about=None):
    """A federation that has run one study. With `about`, the sites seem to be of that release."""
    version("fix_secrets")
    federation = Federation.create(folder, frames(), version)
    for site in SITES:
        federation.set_policy(site, **POLICIES[policy])
    if about:
        federation.call(COORDINATOR, "take_sites_for", about)
    federation.submit(name, **STUDIES[name])
    federation.run()
    for _ in range(3):  # A study with splines is two studies, and each may need approval.
        if federation.study(name)["state"] != "running":
            break
        for site in SITES:
            states = [each["state"] for each in federation.status(site)["studies"]]
            if "awaiting approval" in states:
                federation.command(site, "approve", name)
        federation.run()
    return federation


def transcript(federation):
    """The first site's tasks in order. Each has only the keys that differ from the task before."""
    tasks = {(t["run"], t["exchange"], t["part"]): t for t in federation.messages(SITES[0], "task")}
    lines, before = [], {}
    for task in tasks.values():
        task = plain(task | {"run": None})
        changed = {key: task[key] for key in task if key not in before or task[key] != before[key]}
        lines.append(changed | dict.fromkeys(before.keys() - task.keys(), "<left out>"))
        before = task
    return lines


def outcome(federation, name):
    """The state in which a study ends, and its main numbers if it has any."""
    study = federation.study(name)
    if study["state"] != "finished":
        return {"state": study["state"], "error": study["error"]}
    return {"state": "finished", "numbers": plain(main_numbers(federation.printed_result(name)))}


def main_numbers(result):
    figures = [c[k] for c in result.get("coefficients", ()) for k in ("estimate", "std_error")]
    return [result.get("n"), result.get("auc"), *figures]


def whole_tasks(lines):
    task = {}
    for line in lines:
        task = {key: value for key, value in (task | line).items() if value != "<left out>"}
        yield task


def plain(value):
    """As JSON. Bytes are digests of floats or ciphertexts, so only their length is kept."""
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, msgpack.ExtType):
        shape = struct.unpack_from(f"<{value.data[0]}I", value.data, 1)
        kind = {1: "<f8", 2: "<i8"}[value.code]
        numbers = np.frombuffer(value.data, kind, offset=1 + 4 * len(shape))
        return {f"array {kind} {list(shape)}": plain(_shortened(numbers))}
    if isinstance(value, list):
        return list(map(plain, value))
    if isinstance(value, float):
        return float(f"{value:.9g}") if math.isfinite(value) else str(value)
    if isinstance(value, str) and _RUN.fullmatch(value):
        return "<run>"
    return f"<{len(value)} bytes>" if isinstance(value, bytes) else value


def _shortened(numbers):
    """A long array is stood for by weighted means, which change if any entry changes or moves."""
    if len(numbers) <= _LONGEST_LIST:
        return numbers.tolist()
    finite = np.where(np.isfinite(numbers), numbers, 0)
    weights = 2 + np.sin(np.arange(len(numbers)))
    return [float(np.mean(weights * each)) for each in (finite, np.abs(finite))]


def differences(found, recorded, path="", tolerance=TOLERANCE):
    """A line for each place in which the two differ."""
    if recorded == RANDOM:
        return
    if isinstance(recorded, dict) and isinstance(found, dict):
        # The order counts, since a study resumes only where its requests have the same digest.
        if list(found) != list(recorded):
            yield f"{path}: has the keys {list(found)}, and the release had {list(recorded)}"
        for key in filter(found.__contains__, recorded):
            yield from differences(found[key], recorded[key], f"{path}.{key}", tolerance)
    elif isinstance(recorded, list) and isinstance(found, list) and len(found) == len(recorded):
        for place, pair in enumerate(zip(found, recorded, strict=True)):
            yield from differences(*pair, f"{path}[{place}]", tolerance)
    elif isinstance(recorded, float) and isinstance(found, float):
        if not math.isclose(found, recorded, rel_tol=tolerance, abs_tol=tolerance / 100):
            yield f"{path}: is {found}, and the release had {recorded}"
    elif found != recorded or type(found) is not type(recorded):
        yield f"{path}: is {found!r}, and the release had {recorded!r}"


def without_noise(value, key=""):
    """A private study's recording, with RANDOM for each number that its noise can reach."""
    if isinstance(value, float) or key.startswith("array <f8") or key == "numbers":
        return RANDOM
    if isinstance(value, dict) and key != "study":
        return {name: without_noise(inner, name) for name, inner in value.items()}
    return list(map(without_noise, value)) if isinstance(value, list) else value
