"""A fitted model as input: saved by fedlogit, or typed from a publication."""

from typing import Literal

from fedlogit.common.dictionary import Variable
from fedlogit.common.schema import Record

Family = Literal["binomial", "gaussian"]


class Estimate(Record):
    term: str
    estimate: float


class Model(Record):
    formula: str
    coefficients: tuple[Estimate, ...]
    family: Family | None = None
    variables: dict[str, Variable] = {}
    covariance: tuple[tuple[float, ...], ...] | None = None
    residual_sd: float | None = None
    df_residual: float | None = None
    #: The size of the study that the model came from.
    n: int | None = None
