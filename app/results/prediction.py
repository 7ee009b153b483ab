"""Applying a model to new rows."""

import warnings
from collections.abc import Callable, Iterator, Sequence, Sized
from functools import partial
from statistics import NormalDist

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import DataError, InputError
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.saved_model import model_covariance, model_design, model_order
from fedlogit.report import age
from fedlogit.results.risks import RisksAt
from fedlogit.worker.reading.dataset import Dataset
from fedlogit.worker.reading.formats.frames import is_frame
from fedlogit.worker.reading.sources import open_dataset
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.source import Batch
from fedlogit.worker.reading.tables.table import Cells, Ints, as_series

VERSION_COLUMN = "model_version"
#: Cells of the design matrix that are built at a time.
_CELLS = 2**21


def predict(
    model: Model,
    data: object,
    settings: DataSettings | None = None,
    keep: Sequence[str] = (),
    warn: Callable[[str], None] = warnings.warn,
    time: float | None = None,
    *,
    link: bool = False,
) -> pl.DataFrame:
    """A row for each row of the data, null where a predictor is missing, after the kept columns."""
    predictor = _Predictor(model, time, link=link)
    keep = list(dict.fromkeys(keep))
    for name in keep:
        if name in predictor.columns:
            raise InputError(f"cannot keep {quoted(name)}, as the output has a column of that name")
    try:
        dataset = open_dataset(data, settings)
        frames = list(_frames(dataset, predictor, keep))
    except DataError as error:
        raise _for_a_model(error) from None
    for warning in dataset.warnings():
        warn(warning)
    schema = dict.fromkeys(keep, pl.String()) | dict.fromkeys(predictor.columns, pl.Float64())
    frame = pl.concat(frames) if frames else pl.DataFrame(schema=schema)
    if is_frame(data) and isinstance(data, Sized):  # Its last rows may have been left out.
        return pl.concat([frame, frame.clear(len(data) - frame.height)])
    return frame


def with_version(frame: pl.DataFrame, found: StudyResult | None) -> pl.DataFrame:
    """The column comes last, and only on request, so that programs find theirs where they were."""
    if not (found and found.posterior):
        raise InputError("only the saved result of a live model has a version")
    if VERSION_COLUMN in frame.columns:
        raise InputError(f"cannot keep `{VERSION_COLUMN}`, as the output has a column of that name")
    return frame.with_columns(pl.lit(age.version_name(found)).alias(VERSION_COLUMN))


def _frames(
    dataset: Dataset, predictor: "_Predictor", keep: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """Predictors and kept text come from the same pass, so they cannot slip against each other."""
    needs = [*predictor.needs, *(Need(name, "categorical", Variable()) for name in keep)]
    settings = dataset.settings
    for part in dataset.parts():
        with dataset.table(part, needs) as table:
            coders = dataset.coders(part, table, predictor.needs)
            places = {name: table.index(name, settings) for name in keep}
            line = table.first_line
            for chunk in dataset.chunks(part, table, needs, keep=False):
                columns = {name: code(chunk) for name, code in coders.items()}
                batch = Batch(columns, partial(_locate, table.title, chunk.rows))
                kept = [_text(chunk.columns[at]).alias(name) for name, at in places.items()]
                frame = pl.DataFrame([*kept, *predictor.apply(batch, len(chunk.rows))])
                if line is not None and frame.height:
                    frame = _with_blank_lines(frame, chunk.rows, line)
                    line += frame.height
                yield frame


def _locate(title: str, rows: range | Ints, position: int) -> str:
    return f"{title}, row {rows[position]}"


def _text(cells: Cells) -> pl.Series:
    """Spreadsheets and statistics packages hold the id 1001 as 1001.0."""
    series = as_series(cells)
    text = series.cast(pl.String)
    return text.str.strip_suffix(".0") if series.dtype.is_float() else text


def _with_blank_lines(frame: pl.DataFrame, rows: range | Ints, first: int) -> pl.DataFrame:
    """A spreadsheet shows a blank line as a row. Without it, risks would go to other patients."""
    height = int(rows[-1]) - first + 1
    if height == frame.height:
        return frame
    places = pl.repeat(None, height, dtype=pl.Int64, eager=True)
    places.scatter(np.asarray(rows) - first, np.arange(frame.height))
    return frame.select(pl.all().gather(places))


def _for_a_model(error: DataError) -> DataError:
    """The reader advises changing the study, but a fitted model cannot take a new level."""
    message = str(error).replace(
        "Add it to `levels` in the study, or list",
        "The model cannot predict for it. Correct it, or list",
    )
    return DataError(message, kind=error.kind, column=error.column)


class _Predictor:
    """Wald intervals on the linear predictor, so that a probability's stay within 0 and 1."""

    def __init__(self, model: Model, time: float | None, *, link: bool) -> None:
        self._design, self._beta = model_design(model)
        self._covariance = model_covariance(model)
        family = self._design.family
        self._quantile = NormalDist().inv_cdf(0.975)
        dfs = [model.estimates[i].df for i in model_order(model)[1]]
        #: After imputation, each coefficient has its own.
        self._dfs = np.array(dfs) if all(dfs) and set(dfs) != {model.df_residual} else None
        if family.linear and model.df_residual:
            from scipy.special import stdtrit

            self._quantile = float(stdtrit(model.df_residual, 0.975))
        self.needs = self._design.predictor_needs
        self.columns = family.predicted_names()
        self._link = link
        if link:
            if time is not None or family.classes:
                other = "--time" if time is not None else "a model of an outcome's levels"
                raise InputError(f"--link does not go with {other}")
            self.columns = ["link", "lower", "upper", "std_error"]
        self._risks = None if time is None else RisksAt(model, time, self._covariance)
        if self._risks:
            self.needs = list({n.name: n for n in (*self.needs, *self._risks.needs)}.values())
            self.columns = list(self._risks.columns)

    def apply(self, batch: Batch, size: int) -> list[pl.Series]:
        complete = np.ones(size, bool)
        for values in batch.columns.values():
            complete &= ~np.isnan(values)
        rows, step = np.flatnonzero(complete), _CELLS // max(len(self._beta), 1)
        out = np.full((len(self.columns), size), np.nan)
        for start in range(0, len(rows), step):
            out[:, rows[start : start + step]] = self._complete(batch, rows[start : start + step])
        return [pl.Series(n, v, nan_to_null=True) for n, v in zip(self.columns, out, strict=True)]

    def _quantiles(self, x: Floats, covariance: Floats) -> Floats | float:
        """A row's degrees of freedom are the terms' harmonic mean, weighted by their variances."""
        if self._dfs is None:
            return self._quantile
        from scipy.special import stdtrit

        variances = np.abs(covariance.diagonal())[:, None] * x**2 + np.finfo(float).tiny
        return np.asarray(stdtrit(variances.sum(axis=0) / (1 / self._dfs @ variances), 0.975))

    def _complete(self, batch: Batch, rows: Ints) -> Floats:
        def locate(i: int) -> str:
            return batch.locate(int(rows[i]))

        columns = {name: values[rows] for name, values in batch.columns.items()}
        x = self._design.matrix(columns, len(rows), locate=locate)
        offset = self._design.offset(columns, locate)
        offset = np.zeros(len(rows)) if offset is None else offset
        with np.errstate(all="ignore"):
            each = self._design.family.predictors(x, offset, self._beta)
            if self._risks:
                return self._risks.of(*next(each), columns)
            return np.vstack([self._bounds(eta, gradient, locate) for eta, gradient in each])

    def _bounds(self, eta: Floats, x: Floats, locate: Callable[[int], str]) -> Floats:
        """A prediction and its bounds. `x` is the gradient of `eta` in the parameters."""
        margin, finite = np.full(len(eta), np.nan), np.isfinite(eta)
        error = margin
        if self._covariance is not None:
            variance = np.einsum("ij,ij->j", self._covariance @ x, x)
            # Less than rounding can explain would pass for an interval of no width.
            scale = np.sqrt(np.abs(self._covariance.diagonal())) @ np.abs(x)
            if (negative := variance < -1e-12 * scale**2).any():
                raise InputError(
                    f"{locate(int(negative.argmax()))}: the model's `covariance` gives a "
                    "negative variance; give it with more digits, or leave it out"
                )
            error = np.sqrt(np.maximum(variance, 0))
            margin = self._quantiles(x, self._covariance) * error
            finite &= np.isfinite(variance)
        linear = np.array([eta, eta - margin, eta + margin])
        bounds = np.vstack([linear, error]) if self._link else self._design.family.mean(linear)
        finite &= ~np.isinf(bounds).any(axis=0)
        if not finite.all():
            message = f"{locate(int(finite.argmin()))}: the values are too large to predict from"
            raise DataError(message, kind="an infinite or undefined prediction")
        return bounds
