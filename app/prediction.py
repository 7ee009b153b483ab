"""Applying a model to new rows."""

from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist

import numpy as np
import polars as pl

from fedlogit.common.dictionary import Need, Variable
from fedlogit.common.errors import DataError, InputError
from fedlogit.common.model import Model
from fedlogit.common.saved_model import model_covariance, model_design
from fedlogit.common.schema import Floats
from fedlogit.common.spelling import quoted
from fedlogit.worker.reading.coding import coder
from fedlogit.worker.reading.dataset import Dataset
from fedlogit.worker.reading.settings import DataSettings
from fedlogit.worker.reading.source import Batch
from fedlogit.worker.reading.sources import open_dataset
from fedlogit.worker.reading.table import Ints, as_series

#: Cells of the design matrix that are built at a time.
_CELLS = 2**21


def predict(
    model: Model, data: object, settings: DataSettings | None = None, keep: Sequence[str] = ()
) -> pl.DataFrame:
    """A row for each row of the data, null where a predictor is missing, after the kept columns."""
    predictor = _Predictor(model)
    keep = list(dict.fromkeys(keep))
    for name in keep:
        if name in predictor.columns:
            raise InputError(f"cannot keep {quoted(name)}, as the output has a column of that name")
    frames = [
        pl.DataFrame([*kept, *predictor.apply(batch, size)])
        for batch, size, kept in _read(open_dataset(data, settings), predictor.needs, keep)
    ]
    schema = dict.fromkeys(keep, pl.String()) | dict.fromkeys(predictor.columns, pl.Float64())
    return pl.concat(frames) if frames else pl.DataFrame(schema=schema)


def _read(
    dataset: Dataset, needs: Sequence[Need], keep: Sequence[str]
) -> Iterator[tuple[Batch, int, list[pl.Series]]]:
    """Predictors and kept text come from the same pass, so they cannot slip against each other."""
    kept = [Need(name, "categorical", Variable()) for name in keep]
    for part in dataset.parts():
        with dataset.table(part, [*needs, *kept]) as table:
            coders = {n.name: coder(dataset.place(table, n), n, dataset.settings) for n in needs}
            places = {need.name: table.index(need.name, dataset.settings) for need in kept}
            for chunk in dataset.chunks(part, table, [*needs, *kept], keep=False):
                columns = {name: code(chunk) for name, code in coders.items()}
                texts = [as_series(chunk.columns[at]).cast(pl.String) for at in places.values()]
                yield (
                    Batch(columns, _locator(table.title, chunk.rows)),
                    len(chunk.rows),
                    [text.alias(name) for name, text in zip(places, texts, strict=True)],
                )


def _locator(title: str, rows: range | Ints) -> Callable[[int], str]:
    return lambda i: f"{title}, row {rows[i]}"


class _Predictor:
    """Wald intervals on the linear predictor, so that a probability's stay within 0 and 1."""

    def __init__(self, model: Model) -> None:
        self._design, self._beta = model_design(model)
        self._covariance = model_covariance(model)
        self._binomial = self._design.family == "binomial"
        self._quantile = NormalDist().inv_cdf(0.975)
        if not self._binomial and model.df_residual:
            from scipy.special import stdtrit

            self._quantile = float(stdtrit(model.df_residual, 0.975))
        self.needs = self._design.predictor_needs
        self.columns = ["probability" if self._binomial else "prediction", "lower", "upper"]

    def apply(self, batch: Batch, size: int) -> list[pl.Series]:
        complete = np.ones(size, bool)
        for values in batch.columns.values():
            complete &= ~np.isnan(values)
        rows, step = np.flatnonzero(complete), _CELLS // max(len(self._beta), 1)
        out = np.full((3, size), np.nan)
        for start in range(0, len(rows), step):
            out[:, rows[start : start + step]] = self._complete(batch, rows[start : start + step])
        return [pl.Series(n, v, nan_to_null=True) for n, v in zip(self.columns, out, strict=True)]

    def _complete(self, batch: Batch, rows: Ints) -> Floats:
        def locate(i: int) -> str:
            return batch.locate(int(rows[i]))

        columns = {name: values[rows] for name, values in batch.columns.items()}
        x = self._design.matrix(columns, len(rows), locate=locate)
        offset = self._design.offset(columns, locate)
        with np.errstate(all="ignore"):
            eta = self._beta @ x + (0 if offset is None else offset)
            margin, finite = np.full(len(rows), np.nan), np.isfinite(eta)
            if self._covariance is not None:
                variance = np.einsum("ij,ij->j", self._covariance @ x, x)
                margin = self._quantile * np.sqrt(np.maximum(variance, 0))
                finite &= np.isfinite(variance)
            if not finite.all():
                message = (
                    f"{locate(int(finite.argmin()))}: the values are too large to predict from"
                )
                raise DataError(message, kind="an infinite or undefined prediction")
            bounds: Floats = np.array([eta, eta - margin, eta + margin])
            return 1 / (1 + np.exp(-bounds)) if self._binomial else bounds
