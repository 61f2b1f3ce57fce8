"""The verbs of `df.outliers`: argument handling and nothing else."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import xarray as xr
from numpy.typing import ArrayLike

from dask_outliers.engine.partitions import Frame
from dask_outliers.fitting import fit as fitting
from dask_outliers.methods import registry
from dask_outliers.methods.base import Method
from dask_outliers.model.model import Model
from dask_outliers.verbs import (
    comparison,
    edits,
    evaluation,
    impacts,
    influence,
    priorities,
    scores,
    sensitivity,
)
from dask_outliers.verbs.imputation import Imputation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names: TypeAlias = Hashable | Sequence[Hashable] | None
Codes: TypeAlias = Sequence[float] | Mapping[Any, Sequence[float]] | None
Limits: TypeAlias = tuple[float | None, float | None]
Bounds: TypeAlias = Limits | Mapping[Any, Limits] | None
UnitFactors: TypeAlias = Sequence[float] | Mapping[Any, Sequence[float]] | None
Truth: TypeAlias = Hashable | Mapping[Any, Hashable] | ArrayLike


def _model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(
            f"expected a model from .outliers.fit() or dask_outliers.load(), "
            f"not a {type(model).__name__}."
        )
    return model


def _seed(model: Model, seed: int | None) -> int:
    return model.seed if seed is None else fitting.check_seed(seed)


class Outliers:
    """Outlier detection, edit suggestion and imputation, as `df.outliers`.

    On a dask frame `fit` computes and the per-row verbs are lazy. On a pandas frame all are eager.
    No verb changes the frame that it is called on.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame

    def fit(
        self,
        method: str | Method = "auto",
        *,
        columns: Names = None,
        weights: Hashable | None = None,
        by: Names = None,
        covariates: Names = None,
        transform: str | Mapping[Any, str | None] | None = None,
        missing_values: Codes = None,
        not_applicable: Codes = None,
        id: Hashable | None = None,
        seed: int = 0,
        cache: bool | Literal["auto"] = "auto",
        progress: bool | None = None,
        **settings: Any,
    ) -> Model:
        """Estimate a model of the clean data.

        Parameters
        ----------
        method
            A method's name or settings object. "auto" is the one that this release recommends.
        columns
            The variables to check. Default: the numeric columns that have no other role.
        weights
            A column of sampling weights. Rows of weight 0 are scored but not fitted.
        by
            One model for each group of these columns. A group that is too small, degenerate or
            new, and a row whose key is missing, use the model of all rows pooled.
        covariates
            Trusted columns, numeric or categorical. They predict, and are never changed.
        transform
            "log", "log1p", "asinh" or "auto" for variables and numeric covariates, or a mapping by
            column. Values that the transform cannot take count as not applicable.
        missing_values
            Codes that mean missing, for all numeric columns or as a mapping by column.
        not_applicable
            Codes that are true answers outside the model, for all variables or by column.
        id
            A column that names each record. It is carried into edits and keys random draws.
            A record whose id is missing has its draws keyed on its values.
        seed
            Seeds the sample that large fits start from.
        cache
            Whether to keep converted data in memory between passes. "auto": if it fits.
        progress
            Whether to show passes and partitions. Default: only on a terminal or in a notebook.
        **settings
            The method's own settings, such as `alpha`.

        Raises
        ------
        DataError
            If the data cannot be fitted. The message names the cause and the way out.
        """
        return fitting.fit(
            self._frame,
            registry.resolve(method, settings),
            columns=columns,
            weights=weights,
            by=by,
            covariates=covariates,
            transform=transform,
            missing_values=missing_values,
            not_applicable=not_applicable,
            id=id,
            seed=seed,
            cache=cache,
            progress=progress,
        )

    def score(self, model: Model, *, cells: bool = False, prefix: str = "") -> Frame:
        """Add `outlier`, `outlier_score`, `n_observed` and the method's own columns.

        `outlier` is NA for a row with nothing observed. `prefix` goes before each new name.
        With `cells`, a cellwise model adds `<column>_posterior`, each cell's probability of error.
        """
        return scores.score(self._frame, _model(model), prefix, cells=cells)

    def detect(
        self,
        method: str | Method = "auto",
        *,
        cells: bool = False,
        prefix: str = "",
        **options: Any,
    ) -> Frame:
        """`fit`, then `score`."""
        return self.score(self.fit(method, **options), cells=cells, prefix=prefix)

    def suggest_edits(
        self, model: Model, *, bounds: Bounds = None, factors: UnitFactors = None, prefix: str = ""
    ) -> Frame:
        """One row for each suspect cell of each outlier, under the record's index.

        `suggested` is the median of the cell's prediction from the cells that are trusted, and
        `lower` and `upper` span 95% of it. Where a slip or a broken relation explains the record,
        `suggested` is the exact repair. `bounds` and `factors` are as in `impute`.
        """
        return edits.suggest_edits(self._frame, _model(model), bounds, factors, prefix)

    def impute(
        self,
        model: Model,
        method: str = "mean",
        outliers: str = "keep",
        *,
        bounds: Bounds = None,
        factors: UnitFactors = None,
        pool_size: int | None = None,
        max_uses: int | None = None,
        seed: int | None = None,
        prefix: str = "",
    ) -> Frame:
        """Fill the missing cells, and add a `<column>_status` for each variable.

        Parameters
        ----------
        method
            "mean" for the conditional mean, or "draw" for a draw from the conditional law.
            "donor", "poem" and "epidemic" copy from a near record, and name it in `donor`. They
            read the frame once when called, to gather the donors.
        outliers
            "keep" changes no observed value; "edit" replaces the suspect cells; "winsorize" pulls
            the record in to the cutoff; "replace" replaces all of it. In every mode, a suspect
            value is not used to predict another.
        bounds
            (low, high) for all variables, or a mapping by column; None is no limit. The
            prediction is cut off there, so that new values do not pile up on a bound.
            A new value is never one of the column's codes.
        factors
            Unit factors by which a value may be wrong, such as 2.54, for all variables or by
            column. Powers of ten are always tried.
        pool_size
            The most donors kept for each group, as a seeded sample. Default: 10,000.
        max_uses
            The most records that one donor may serve. It costs one more pass.
        seed
            Seeds the draws. Default: the seed of the fit.
        """
        imputation = Imputation.of(self._frame, _model(model), outliers, bounds, factors, prefix)
        return imputation.by_method(method, _seed(model, seed), pool_size, max_uses)

    def winsorize(self, model: Model, *, bounds: Bounds = None, prefix: str = "") -> Frame:
        """Pull each outlier towards the centre until it sits on the cutoff, and add statuses."""
        imputation = Imputation.of(self._frame, _model(model), "winsorize", bounds, None, prefix)
        return imputation.without_fills()

    def impute_multiple(
        self,
        model: Model,
        m: int = 5,
        outliers: str = "keep",
        *,
        bounds: Bounds = None,
        seed: int | None = None,
        prefix: str = "",
    ) -> list[Frame]:
        """`m` frames completed by draws, each under its own redrawn estimates.

        Analyse each, and combine the results with `dask_outliers.pool`.
        """
        imputation = Imputation.of(self._frame, _model(model), outliers, bounds, None, prefix)
        return imputation.multiple(m, _seed(model, seed))

    def prioritize(
        self,
        model: Model,
        tolerance: float = 0.01,
        *,
        budget: int | None = None,
        columns: Names = None,
        predictions: Mapping[Any, Hashable] | None = None,
        prefix: str = "",
    ) -> Frame:
        """Add `priority`, a record's largest share of error in a total, and `review`.

        Parameters
        ----------
        tolerance
            `review` marks the fewest top records that leave at most this share of error in each
            weighted total, within each of the model's groups.
        budget
            Mark at most this many records of the whole file instead.
        columns
            The totals to protect. Default: those of all the model's variables.
        predictions
            For some variables, a column to take as the right value in place of the model's.
        """
        options: dict[str, Any] = {"budget": budget, "columns": columns, "predictions": predictions}
        return priorities.prioritize(self._frame, _model(model), tolerance, prefix, **options)

    def review_curve(
        self,
        model: Model,
        *,
        columns: Names = None,
        predictions: Mapping[Any, Hashable] | None = None,
    ) -> xr.Dataset:
        """The error left in each total against the number of records reviewed."""
        return priorities.review_curve(
            self._frame, _model(model), columns=columns, predictions=predictions
        )

    def compare(self, treated: Frame, model: Model, *, prefix: str = "") -> xr.Dataset:
        """Weighted totals, means and correlations of this frame and of `treated`, by group.

        Gives also the share of each treated total that is imputed or edited. `prefix` is that of
        the status columns.
        """
        return comparison.compare(self._frame, treated, _model(model), prefix)

    def impact(
        self,
        column: Names,
        statistic: str | Callable[..., Any] = "total",
        weights: Hashable | None = None,
        *,
        by: Names = None,
        prefix: str = "",
    ) -> Frame:
        """Add `impact`: n times the change in a statistic that is due to each row.

        `statistic` is "total", "mean", "robust-total" or "robust-log-total" of one column, "ratio"
        or "correlation" of two, or a function that takes the weighted total of each column.
        """
        return impacts.impact(self._frame, column, statistic, weights, by=by, prefix=prefix)

    def impact_curve(
        self,
        column: Names,
        statistic: str | Callable[..., Any] = "total",
        weights: Hashable | None = None,
        *,
        by: Names = None,
        values: ArrayLike | None = None,
    ) -> xr.DataArray:
        """The sensitivity curve: the impact that a row would have at each of `values`."""
        return impacts.impact_curve(self._frame, column, statistic, weights, by=by, values=values)

    def influence(
        self,
        columns: Names = None,
        *,
        model: Model | None = None,
        by: Names = None,
        prefix: str = "",
    ) -> Frame:
        """Add Kim's likelihood influences `scif`, `ecif` and `dcif`.

        `ecif` is 0 at the normal estimates: pass a robust `model` to take it at that model's.
        """
        robust = None if model is None else _model(model)
        return influence.influence(self._frame, columns, model=robust, by=by, prefix=prefix)

    def sensitivity(
        self,
        delta: Sequence[float] = (0.01, 0.04, 0.10),
        lam: Sequence[float] = (0.5, 0.25, 0.01),
        **options: Any,
    ) -> xr.Dataset:
        """`n_outliers` and `n_edits` of the contaminated normal over a grid of its settings.

        Takes the arguments of `fit`. The whole grid is fitted in the same passes.
        """
        return sensitivity.sensitivity(self._frame, delta, lam, **options)

    def evaluate(self, model: Model, truth: Truth) -> xr.Dataset:
        """How well the model's flags match the known errors, from one pass.

        Parameters
        ----------
        truth
            The name of a column that is True or 1 in erroneous rows; on pandas, also such a
            Series or array. Or a mapping from each variable to the column of its true values.
            Rows whose truth is missing are left out.

        Returns
        -------
        xarray.Dataset
            `R1`, the share of errors that are flagged; `R2`, the share of flags that are false;
            `score`, R1(1 - R2); and the counts. With true values, `R_significant` is R1 among
            errors of more than 100% of the true value. `<name>_curve` has each over `threshold`.
        """
        return evaluation.evaluate(self._frame, _model(model), truth)

    def tune(self, model: Model, truth: Truth) -> Model:
        """The model at the threshold that gives the highest `score` in `evaluate`."""
        return evaluation.tune(self._frame, _model(model), truth)

    def plot(self, model: Model, kind: str = "distances", **options: Any) -> Figure:
        """A matplotlib figure, drawn from bounded aggregates of the frame."""
        from dask_outliers.report import plots

        return plots.plot(self._frame, _model(model), kind, **options)

    def report(
        self, model: Model, path: str | os.PathLike[str], *, title: str | None = None
    ) -> None:
        """Write one HTML file that needs no network: findings, records, plots and settings."""
        from dask_outliers.report import page

        page.report(self._frame, _model(model), path, title=title)
