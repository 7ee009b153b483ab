"""Coverage-guided fuzzing of the parsers that this project wrote.

    python scripts/fuzz.py formula|text|envelope [--seconds 600]
    python scripts/fuzz.py text --replay .fuzz/text/crash-...

Any error but the parser's own is a finding, and so is a breach of the property that each target
states. Inputs that were found are kept under .fuzz/, where the next run takes them up.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

#: A function that tries one input, and inputs to start from.
Target = tuple[Callable[[bytes], None], list[bytes]]


def formula() -> Target:
    """A formula that is written out from its own terms reads as the same terms."""
    from fedlogit.common.errors import InputError
    from fedlogit.common.formulas.formula import parse

    def attempt(data: bytes) -> None:
        try:
            parsed = parse(data.decode(errors="replace"))
        except InputError:
            return
        again = parsed.with_terms([term.name for term in parsed.terms])
        assert {frozenset(t.factors) for t in again.terms} == {
            frozenset(t.factors) for t in parsed.terms
        }
        assert (again.outcome, again.intercept) == (parsed.outcome, parsed.intercept)

    return attempt, [
        b"y ~ age + sex * C(ward) - 1",
        b"log(y) ~ (a + b + c)^2 - a:b + offset(log(days)) + exp(-a)",
        b"cbind(d, n - d) ~ rcs(age, c(45, 55, 65)) + rcs(z, 4) + (1 | site) + pmin(sbp, 180)",
        b"y ~ cut(a, c(-Inf, 50, Inf), right = F, labels = c('l', 'h')) + relevel(s, ref = 'b')",
        b"y ~ ifelse(a > 6 & !(s %in% 1:3) | t == 'x', a, 0) + factor(g, levels = seq(4, 8, 2))",
        b"I(y > 2) ~ I(x^2 / 1e-3) + I(crp >= 2.1) + sqrt(`dose (mg)`) + factor(z) + 0",
    ]


def text() -> Target:
    """Where blocks end, and whether polars or the csv module parses them, changes no cell."""
    from fedlogit.common.errors import DataError
    from fedlogit.worker.reading.cleaning.screened import Screened
    from fedlogit.worker.reading.formats import text_stream
    from fedlogit.worker.reading.formats.content import Content
    from fedlogit.worker.reading.formats.delimited import Delimited
    from fedlogit.worker.reading.tables.settings import DataSettings

    folder = tempfile.TemporaryDirectory()

    class Patient(Delimited):
        def _parse(self, *_: object) -> None:
            return None

    def cells(reader: type[Delimited], block: int, screen: bool) -> object:
        text_stream.BLOCK_BYTES = block
        try:
            table = reader(Content.of(Path(folder.name, "f")), DataSettings(), ["y", "x"])
            if screen:
                table = Screened(table, DataSettings(), ["y", "x"])
            indexes = range(len(table.names))[:3]
            return [
                (int(row), ["".join((cell or "").split()) for cell in record])
                for chunk in table.chunks(indexes)
                for row, *record in zip(chunk.rows, *map(chunk.columns.get, indexes), strict=True)
            ]
        except DataError:
            return None

    def attempt(data: bytes) -> None:
        Path(folder.name, "f").write_bytes(data)
        screen = len(data) % 8 == 0  # It takes many times as long as the parsing.
        quick = cells(Delimited, 2**24 if len(data) % 3 else 9, screen)
        patient = cells(Patient, 2**24, screen)
        assert quick == patient, (quick, patient)

    return attempt, [
        b"y,x,z\n1,2.5,a\n0,3,b\n1,,c\nTotal,5.5,\n",
        b'Title\r\n\r\ny;x;note\r\n1;2,5;"a;\r\n""b"""\r\n0;3;\r\n;;\r\n',
        b'"y" "x"\n"1" 1 2\n"2" 0 3\n',
        b" y | x\n---+---\n 1 | 2\n 0 | 3\n y | x\n(2 rows)\n",
        "sep=\t\ny\tx\t\n1\té\t\n".encode("utf-16"),
    ]


def envelope() -> Target:
    """Nothing opens but what was sealed. What a member seals is decoded, or refused cleanly."""
    import numpy as np

    from fedlogit.common.errors import MessageError
    from fedlogit.common.wire import messages
    from fedlogit.common.wire.envelope import Keyring, Opened
    from fedlogit.common.wire.identity import Identity, Roster
    from fedlogit.common.wire.packing import pack

    # Fixed keys, so that a finding can be replayed.
    parties = [
        Identity(name=name, signing=digit * 64, agreement=digit * 64)
        for name, digit in (("coordinator", "1"), ("site", "2"))
    ]
    roster = Roster(federation="f", members={party.name: party.member for party in parties})
    recipient, sender = (Keyring(party, roster) for party in parties)
    sealed = Opened("site", "run", 7, b"payload")

    def attempt(data: bytes) -> None:
        with suppress(MessageError):
            assert recipient.open(data) == sealed
        with suppress(MessageError):
            messages.decode(data)

    request = messages.Request(function="f", arguments={"beta": np.eye(2), "n": np.arange(2)})
    kinds = [
        {name: "0" * 32 if name == "run" else 1 for name in kind.model_fields}
        | {"kind": kind.model_fields["kind"].default}
        for kind in vars(messages).values()
        if isinstance(kind, type) and "kind" in getattr(kind, "model_fields", ())
        if not kind.model_fields["kind"].is_required()
    ]
    return attempt, [
        sender.seal("coordinator", sealed.run, sealed.number, sealed.payload),
        pack(messages.About(features=("a",))),
        pack(
            {"kind": "task", "run": "0" * 32, "sites": ["site"], "exchange": 1, "part": 0}
            | {"study": {"formula": "y ~ x", "variables": {"x": {"levels": ["a", "b"]}}}}
            | {"mode": "sum", "requests": [request]}
        ),
        *map(pack, kinds),
    ]


TARGETS = {"formula": formula, "text": text, "envelope": envelope}


def main() -> None:
    parser = argparse.ArgumentParser(description="Fuzz one of the project's own parsers.")
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--replay", type=Path, help="try this one input, and stop")
    options = parser.parse_args()
    if options.replay:
        TARGETS[options.target]()[0](options.replay.read_bytes())
        return
    import atheris

    with atheris.instrument_imports(include=["fedlogit"], enable_loader_override=False):
        attempt, seeds = TARGETS[options.target]()
    home = Path(__file__).resolve().parent.parent / ".fuzz" / options.target
    (home / "inputs").mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (home / "inputs" / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={options.seconds}", f"-artifact_prefix={home}/", "-timeout=60"]
    atheris.Setup([sys.argv[0], str(home / "inputs"), *flags, "-print_final_stats=1"], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
