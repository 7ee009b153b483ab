"""Write broker_config/: what `fedlogit federation broker` gives for three example sites."""

from pathlib import Path

from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.federation.enrolment import broker_files

FOLDER = Path(__file__).resolve().parent.parent / "broker_config"


def example() -> dict[str, str]:
    # The keys are thrown away: the broker knows parties by name only.
    parties = (COORDINATOR, "north", "river", "city")
    roster = Roster(federation="example", members={p: Identity.generate(p).member for p in parties})
    return {
        "rabbitmq.conf": broker_files.configuration("/etc/rabbitmq/fedlogit", "5671"),
        "enabled_plugins": broker_files.ENABLED_PLUGINS,
        "definitions.json": broker_files.definitions(roster, "/"),
    }


if __name__ == "__main__":
    for name, text in example().items():
        (FOLDER / name).write_text(text)
