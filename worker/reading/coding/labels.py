"""Value labels as a check that a code means the same in the study and in every file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.levels import Levels, Vocabulary
from fedlogit.worker.reading.tables.spelling import key, section, shown, toml_key, truth

_KIND = "value labels that give a code another meaning"


@dataclass(frozen=True)
class Meanings:
    """The labels of those codes of one column that are taken as they stand."""

    #: Such as "a.dta, column `sex`".
    where: str
    labels: Mapping[str, str]


def meanings(where: str, words: Vocabulary, *, labelled: bool) -> Meanings:
    """A code that the settings map is left out: the site has said what it means."""
    kept = {
        code: label
        for code, label in words.labels.items()
        if not (labelled or words.maps(code) or words.translate(code, labelled=False) is None)
    }
    return Meanings(where, kept)


def sense(label: str) -> str:
    """Equal for two spellings of one label."""
    meaning = truth(label)
    return key(label) if meaning is None else ("no", "yes")[meaning]


def _alike(one: str, other: str) -> bool:
    """`M` may stand for `male`."""
    short, long = sorted((key(one), key(other)), key=len)
    return sense(one) == sense(other) or (short.isalpha() and long.startswith(short))


def _moved(own: Mapping[str, str], other: Mapping[str, str]) -> tuple[str, str] | None:
    """A code of `own`, and the different code that has its label in `other`."""
    for code, label in own.items():
        if code not in other or not _alike(label, other[code]):
            for theirs in other:
                if theirs != code and _alike(label, other[theirs]):
                    return code, theirs
    return None


def _reworded(own: Mapping[str, str], other: Mapping[str, str]) -> str | None:
    return next((c for c in own if c in other and not _alike(own[c], other[c])), None)


def check_against_study(need: Need, own: Meanings) -> None:
    declared = {key(code): label for code, label in need.variable.labels.items()}
    code, theirs = _moved(own.labels, declared) or (_reworded(own.labels, declared),) * 2
    if code is not None and theirs is not None:
        raise DataError(
            f"{own.where}: {code} has the label {shown(own.labels[code])}, but in the study "
            f"{theirs} means {shown(declared[theirs])}. Give the study's code for each of this "
            f"site's, as in `codes = {{ {toml_key(code)} = {toml_key(theirs)} }}`, under "
            f"{section(need.name)} in the data settings.",
            kind=_KIND,
            column=need.name,
        )


def check_against_codes(need: Need, where: str, words: Vocabulary, levels: Levels) -> None:
    """Settings that were written for an earlier export, in which two codes were the other way."""
    moves = {
        (levels.find(label), levels.find(words.codes[code])): code
        for code, label in words.labels.items()
        # Yes and no are swapped on purpose, to make `died` of `survived`.
        if code in words.codes and truth(label) is None and key(label) not in words.codes
    }
    for (labelled, mapped), code in moves.items():
        if None not in (labelled, mapped) and labelled != mapped and (mapped, labelled) in moves:
            raise DataError(
                f"{where}: {code} has the label {shown(words.labels[code])}, but `codes` under "
                f"{section(need.name)} in the data settings make it {shown(words.codes[code])}. "
                "Correct the codes or, if the labels are wrong, map the labels in their place.",
                kind=_KIND,
                column=need.name,
            )


def compare(name: str, columns: Sequence[Meanings]) -> list[str]:
    """Raises if a label has two codes. Another label for a code may be a mere translation."""
    distinct = list({tuple(c.labels.items()): c for c in columns if c.labels}.values())
    warnings = []
    for position, own in enumerate(distinct):
        for other in distinct[:position]:
            if moved := _moved(own.labels, other.labels):
                raise DataError(
                    f"{own.where} has the label {shown(own.labels[moved[0]])} for {moved[0]}, but "
                    f"{other.where} has it for {moved[1]}, so the codes cannot be pooled. Give "
                    f"the labels as `levels` under {section(name)} in the study, or make the "
                    "files agree.",
                    kind=_KIND,
                    column=name,
                )
            if (code := _reworded(own.labels, other.labels)) is not None:
                warnings.append(
                    f"{own.where} has the label {shown(own.labels[code])} for {code}, and "
                    f"{other.where} has {shown(other.labels[code])}. They were taken to mean "
                    "the same."
                )
    return warnings[:1]
