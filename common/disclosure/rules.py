"""The disclosure rules that bear on more than one site."""

from collections.abc import Iterable

from pydantic import Field

from fedlogit.common.base.schema import Record
from fedlogit.common.errors import PolicyError


class Rules(Record):
    """The part of a site's policy that the coordinator is told, so that it can plan within it."""

    min_sites: int = Field(2, ge=1)
    min_cell: int = Field(3, ge=0)
    min_rows_per_term: float = Field(3, ge=0, allow_inf_nan=False)
    min_group: int = Field(5, ge=1)


class Pooled(Record):
    """What the pooled profile says about the rules. Counts are of rows, not of weights."""

    rows: int
    terms: int
    smallest_cell: int
    smallest_cell_name: str

    def joined(self, other: "Pooled") -> "Pooled":
        """With further rows. The smallest cell is then at least this large."""
        smallest = self.smallest_cell + other.smallest_cell
        return self.model_copy(update={"rows": self.rows + other.rows, "smallest_cell": smallest})


def strictest(rules: Iterable[Rules]) -> Rules:
    known = list(rules) or [Rules()]
    return Rules(**{name: max(getattr(r, name) for r in known) for name in Rules.model_fields})


def check_sites(rules: Rules, count: int) -> None:
    if count < rules.min_sites:
        raise PolicyError("min_sites", f"a sum must cover at least {rules.min_sites} sites")


def check_pooled(rules: Rules, pooled: Pooled) -> None:
    if pooled.smallest_cell < rules.min_cell:
        raise PolicyError(
            "min_cell",
            f"all sites together have fewer than {rules.min_cell} rows {pooled.smallest_cell_name}",
        )
    if pooled.rows < rules.min_rows_per_term * pooled.terms:
        raise PolicyError(
            "min_rows_per_term",
            f"all sites together have fewer than {rules.min_rows_per_term:g} rows "
            f"for each of {pooled.terms} terms",
        )
