"""The verbs of `df.outliers`: argument handling and nothing else."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from dask_outliers.engine.partitions import Frame, check_frame
from dask_outliers.fitting import fit as fitting
from dask_outliers.imports import xr
from dask_outliers.io.decisions import read_decisions
from dask_outliers.methods import registry
from dask_outliers.methods.base import Method
from dask_outliers.model.model import Model
from dask_outliers.rules.collection import RuleSource
from dask_outliers.verbs import (
    changes,
    checks,
    comparison,
    edits,
    evaluation,
    impacts,
    influence,
    priorities,
    scores,
    sensitivity,
)
from dask_outliers.verbs.context import prepared
from dask_outliers.verbs.imputation import Imputation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names: TypeAlias = Hashable | Sequence[Hashable] | None
Codes: TypeAlias = Sequence[float] | Mapping[Any, Sequence[float]] | None
Limits: TypeAlias = tuple[float | None, float | None]
Bounds: TypeAlias = Limits | Mapping[Any, Limits] | None
UnitFactors: TypeAlias = Sequence[float] | Mapping[Any, Sequence[float]] | None
Decisions: TypeAlias = "pd.DataFrame | xr.Dataset | str | os.PathLike[str] | None"
Truth: TypeAlias = Hashable | Mapping[Any, Hashable] | ArrayLike


def _model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(
            f"expected a model from .outliers.fit() or dask_outliers.load(), "
            f"not a {type(model).__name__}."
        )
    return model


def _rounds(decisions: Decisions) -> list[pd.DataFrame]:
    if isinstance(decisions, str | os.PathLike):
        return [read_decisions(decisions)]
    if decisions is None:
        return []
    check_frame("decisions", decisions)
    return [decisions if isinstance(decisions, pd.DataFrame) else decisions.compute()]


def _seed(model: Model, seed: int | None) -> int:
    return model.seed if seed is None else fitting.check_seed(seed)


class Outliers:
    """Outlier detection, edit suggestion and imputation, as `df.outliers`.

    Importing `dask_outliers` adds `.outliers` to pandas and dask frames and to xarray Datasets.
    Editors and type checkers cannot see an attribute that is added at run time. For them, write
    `Outliers(df).fit()`, which is the same call on a frame.

    On a dask frame the verbs that return frames are lazy, though those that need figures of the
    whole file read it first. The others compute. On a pandas frame all are eager. No verb changes
    the frame that it is called on.

    Parameters
    ----------
    frame : pandas.DataFrame or dask.dataframe.DataFrame
        One row for each record.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> model = dask_outliers.Outliers(firms).fit(columns="turnover", transform="log")
    >>> model.columns
    ['turnover']
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame

    def _prepared(self, model: Model, previous: Frame | None, decisions: Decisions = None) -> Frame:
        return prepared(self._frame, _model(model), previous, _rounds(decisions))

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
        kinds: Mapping[Any, str] | None = None,
        rules: RuleSource | None = None,
        reliability: Mapping[Any, float] | None = None,
        id: Hashable | None = None,
        period: Hashable | None = None,
        previous: Frame | None = None,
        seed: int = 0,
        cache: bool | Literal["auto"] = "auto",
        progress: bool | None = None,
        **settings: Any,
    ) -> Model:
        """Estimate a model of the clean data.

        Columns that are constant, empty or tied by an exact sum need no special care: the fit
        finds them, and reports them in a warning.

        Parameters
        ----------
        method : str or settings object
            Such as "bacon-eem" or `BaconEEM(alpha=0.001)`. "auto" is the method that this release
            recommends, and `model.method` names it.
        columns : label or list of labels, optional
            The variables to check. Default: the numeric columns that have no other role.
            "mixture" also takes text, categories and truth values, but no dates, ids or free text.
        weights : label, optional
            A column of sampling weights. Only their ratios matter to the fit. Rows of weight 0 are
            scored but not fitted. A test's level, the choice of transforms, the search for
            relations and the mixture of "cellwise" count each row once.
        by : label or list of labels, optional
            One model for each group of these columns. A group that is too small, degenerate or
            new, and a row whose key is missing, use the model of all rows pooled.
        covariates : label or list of labels, optional
            Trusted columns, numeric or categorical. They predict, and are never changed. A missing
            value or a new category is integrated out.
        transform : str or mapping, optional
            "log", "log1p", "asinh" or "auto" for variables and numeric covariates, or a mapping by
            column. Values that the transform cannot take count as not applicable.
        missing_values : list or mapping, optional
            Codes that mean missing, for all variables and numeric covariates or by column.
        not_applicable : list or mapping, optional
            Codes that are true answers outside the model, for all variables or by column. They
            are never filled.
        kinds : mapping, optional
            For some variables, the kind that the fit is to take them for: "measure" (any real
            number), "amount" (never negative), "share" (from 0 to 1, or to 100), "count",
            "ordinal" (only the values seen) or, for "mixture", "category". New values keep to it.
        rules : Rules, str, list of str or path, optional
            Edit rules. A record that fails one is flagged, its cells in that rule stay out of the
            fit, and new values keep to them. A column that is no variable may be in a rule, and
            is never changed.
        reliability : mapping, optional
            A weight for some variables; the others have 1. A heavier cell is changed less readily
            to mend a rule, and one of weight `inf` is never changed.
        id : label, optional
            A column that names each record. It is carried into edits and keys random draws.
            A record whose id is missing has its draws keyed on its values.
        period : label, optional
            For a frame with one row for each `id` and period. A unit's other periods then inform
            its flags and fills.
        previous : DataFrame, optional
            Last period's records, matched on `id`, to the same end. The model does not hold them:
            give each verb the frame that comes before its own.
        seed : int
            Seeds the sample that large fits start from, and by default the draws of `impute`.
        cache : bool or "auto"
            Whether to keep converted data in memory between passes. "auto" does so if it needs
            under a quarter of the free memory of the machine, container or cluster.
        progress : bool, optional
            Whether to show passes and partitions. Default: only on a terminal or in a notebook.
        **settings
            The method's own settings, such as `alpha`.

        Returns
        -------
        Model
            What the other verbs take.

        Raises
        ------
        DataError
            If the data cannot be fitted. The message names the cause and the way out.
        ValueError
            For an unknown method, or a setting out of range.
        TypeError
            For an unknown keyword. The message lists the method's settings.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> model = firms.outliers.fit(
        ...     "bacon-eem",
        ...     columns=["turnover", "purchases"],
        ...     covariates="register_turnover",
        ...     weights="weight",
        ...     transform="log",
        ...     alpha=0.001,
        ... )
        >>> model.method, model.converged
        ('bacon-eem', True)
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
            kinds=kinds,
            rules=rules,
            reliability=reliability,
            id=id,
            period=period,
            previous=previous,
            seed=seed,
            cache=cache,
            progress=progress,
        )

    def check(self, rules: RuleSource, *, prefix: str = "") -> Frame:
        """Find the edit rules that each record fails. It needs no model.

        A rule that a missing cell leaves open does not fail.

        Parameters
        ----------
        rules : Rules, str, list of str or path
            As in `fit`.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.

        Returns
        -------
        DataFrame
            The input with `n_failed`, and `failed`: the names of those rules joined by ", ".

        Raises
        ------
        DataError
            If a rule cannot be read or names no column of the frame, or if no record could pass.

        Examples
        --------
        >>> import pandas as pd
        >>> import dask_outliers
        >>> forms = pd.DataFrame({"a": [1, 2, None], "b": [2, 2, 2], "total": [3, 3, 3]})
        >>> forms.outliers.check("parts: a + b = total")["failed"].tolist()
        ['', 'parts', '']
        """
        return checks.check(self._frame, rules, prefix)

    def score(
        self,
        model: Model,
        *,
        cells: bool = False,
        populations: bool = False,
        prefix: str = "",
        previous: Frame | None = None,
        decisions: Decisions = None,
    ) -> Frame:
        """Flag and score every row.

        An infinite value, or one of size 1e100 or more, gets its row flagged.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        cells : bool
            For "mixture" and "cellwise", add `<column>_posterior`: the probability that the cell
            is wrong.
        populations : bool
            For "mixture", add `outlier_population`: a row label of `model.populations`.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.
        decisions : DataFrame or path, optional
            A table of edits with a reviewer's `decision`, `new_value` and `note`.

        Returns
        -------
        DataFrame
            The input with these columns added. Where `n_observed` is 0, the others are missing.

            - `outlier`: whether the score is above `model.threshold`; a nullable boolean.
            - `outlier_score`: higher is more outlying, on the method's own scale.
            - `n_observed`: how many variables the row was judged on.
            - `distance2`: the squared Mahalanobis distance of those cells, given the covariates.
            - `p_value`: its tail probability, not adjusted for the number of rows.
            - `posterior`, for "mixture", "cellwise" and "contaminated-normal": the probability of
              an error.
            - `n_failed`, if the fit was given rules: how many of those the record fails. It is
              flagged for that, and also if no values for its gaps would let it pass.
            - `robust_weight`, for "contaminated-normal", "student-t" and "waid".

            In place of `distance2` and `p_value`, "epidemic" gives `infection_time`, "waid" gives
            `node`, and "hidiroglou-berthelot" gives `ratio` and `effect`.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> firms.loc[1, "purchases"] *= 1000
        >>> scored = firms.outliers.score(model)
        >>> scored["outlier"].head(3).tolist()
        [False, True, False]
        """
        frame = self._prepared(model, previous, decisions)
        return scores.score(frame, model, prefix, cells=cells, populations=populations)

    def detect(
        self,
        method: str | Method = "auto",
        *,
        cells: bool = False,
        prefix: str = "",
        **options: Any,
    ) -> Frame:
        """`fit`, then `score`.

        Parameters
        ----------
        method : str or settings object
            As in `fit`.
        cells : bool
            As in `score`.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.
        **options
            The other arguments of `fit`.

        Returns
        -------
        DataFrame
            What `score` returns.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> firms.loc[1, "purchases"] *= 1000
        >>> scored = firms.outliers.detect("bacon-eem", transform="log", **roles)
        >>> scored["outlier"].head(3).tolist()
        [False, True, False]
        """
        model = self.fit(method, **options)
        return self.score(model, cells=cells, prefix=prefix, previous=options.get("previous"))

    def suggest_edits(
        self,
        model: Model,
        *,
        bounds: Bounds = None,
        factors: UnitFactors = None,
        prefix: str = "",
        previous: Frame | None = None,
        decisions: Decisions = None,
    ) -> Frame:
        """Name the suspect cells of each outlier, and suggest values for them.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        bounds : (low, high) or mapping, optional
            Limits for new values, as in `impute`.
        factors : list or mapping, optional
            Unit factors to try besides the powers of ten, as in `impute`.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.
        decisions : DataFrame or path, optional
            A table of edits with a reviewer's `decision`, `new_value` and `note`.

        Returns
        -------
        DataFrame
            One row for each suspect cell, under its record's index, with the model's `id` and
            `period` if it has them, and these columns.

            - `variable`, `value`: the cell and what it holds.
            - `suggested`, `lower`, `upper`: the median and central 95% of its prediction from the
              trusted cells, in the column's own units. Where a slip or a broken relation explains
              the record, `suggested` is the exact repair.
            - `rank`: 1 for the most suspect cell of the record.
            - `reason`: a slip ("power of ten: ...", "unit factor: ...", "sign", "swapped with
              ...", "transposed digits"), a rule ("breaks parts"), "far from its
              prediction", or "ambiguous: ...".
            - `alternative`: another variable that would explain the record about as well, if any.
            - `distance2`, `p_value`: the record as it stands.
            - `distance2_after`, `p_value_after`: the record with its exact repairs, and without
              its other suspect cells.
            - `posterior`, for "mixture" and "cellwise": the probability that the cell is wrong.
            - `label`, `suggested_label`, if the model has text or categories: what such a cell
              holds and its likeliest value, as text. Its four numbers are missing.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> firms.loc[1, "purchases"] *= 1000
        >>> edits = firms.outliers.suggest_edits(model)
        >>> print(edits.loc[[1], ["variable", "value", "suggested"]])
            variable      value  suggested
        1  purchases  6730000.0     6730.0
        """
        frame = self._prepared(model, previous, decisions)
        return edits.suggest_edits(frame, model, bounds, factors, prefix)

    def impute(
        self,
        model: Model,
        method: str = "mean",
        outliers: str = "keep",
        *,
        bounds: Bounds = None,
        factors: UnitFactors = None,
        donors: Frame | None = None,
        pool_size: int | None = None,
        max_uses: int | None = None,
        seed: int | None = None,
        prefix: str = "",
        previous: Frame | None = None,
        decisions: Decisions = None,
    ) -> Frame:
        """Fill the missing cells, and record what became of each cell.

        Columns keep their dtypes, so new values in an integer column are rounded. New values keep
        to the column's range and to the model's inequalities, and a skipped question stays blank.
        Draws, donors and edits are whole in a count, and one of the levels of an ordinal.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        method : {"mean", "draw", "donor", "poem", "epidemic"}
            "mean" for the conditional mean, or a category's likeliest level; "draw" for a draw.
            "donor", "poem" and "epidemic" copy from a near record, and name it in `donor`. They
            read the frame once when called, to gather the donors.
        outliers : {"keep", "edit", "winsorize", "replace"}
            "keep" changes no observed value; "edit" replaces the suspect cells; "winsorize" pulls
            the record in to the cutoff; "replace" predicts all of it from its group and
            covariates. In every mode, a suspect value is not used to predict another.
        bounds : (low, high) or mapping, optional
            Limits for new values, for all variables or by column; None is an open end. The
            prediction is cut off there, so that new values do not pile up on a bound.
            A new value is never one of the column's codes.
        factors : list or mapping, optional
            Unit factors by which a value may be wrong, such as 2.54, for all variables or by
            column. Powers of ten are always tried.
        donors : DataFrame, optional
            Another frame to take the donors from. A model holds none. Where no donor is found,
            the draw of a "mixture" stands in, with a warning; other models leave the cell unfilled.
        pool_size : int, optional
            The most donors kept for each group, as a seeded sample. Default: 10,000.
        max_uses : int, optional
            The most records that one donor may serve. It costs one more pass.
        seed : int, optional
            Seeds the draws. Default: the seed of the fit. Draws do not depend on the partitions,
            nor, if the model has an `id`, on the order of the rows.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.
        decisions : DataFrame or path, optional
            A table of edits with a reviewer's `decision`, `new_value` and `note`.

        Returns
        -------
        DataFrame
            The completed input, with a categorical `<column>_status` for each variable:
            "observed", "imputed", "edited", "winsorized", "not_applicable", "unfilled" or
            "reviewed".
            If the fit was given rules, `unsolved` marks the records that could not be made to pass
            them. Unless outliers are kept, all others pass.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> firms.loc[0, "purchases"] = float("nan")
        >>> firms.loc[1, "purchases"] *= 1000
        >>> filled = firms.outliers.impute(model, outliers="edit")
        >>> filled["purchases_status"].head(3).tolist()
        ['imputed', 'edited', 'observed']
        """
        frame = self._prepared(model, previous, decisions)
        imputation = Imputation.of(frame, model, outliers, bounds, factors, prefix)
        return imputation.by_method(method, _seed(model, seed), pool_size, max_uses, donors)

    def winsorize(
        self,
        model: Model,
        *,
        bounds: Bounds = None,
        prefix: str = "",
        previous: Frame | None = None,
        decisions: Decisions = None,
    ) -> Frame:
        """Pull each outlier towards the centre until it sits on the cutoff.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        bounds : (low, high) or mapping, optional
            Limits for new values, as in `impute`.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.
        decisions : DataFrame or path, optional
            A table of edits with a reviewer's `decision`, `new_value` and `note`.

        Returns
        -------
        DataFrame
            The treated input, with the statuses of `impute`. Missing cells stay "unfilled".

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> firms.loc[1, "purchases"] *= 1000
        >>> firms.outliers.winsorize(model).loc[1, "purchases_status"]
        'winsorized'
        """
        frame = self._prepared(model, previous, decisions)
        imputation = Imputation.of(frame, model, "winsorize", bounds, None, prefix)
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
        previous: Frame | None = None,
        decisions: Decisions = None,
    ) -> list[Frame]:
        """Complete the frame `m` times by draws, each under its own redrawn estimates.

        Analyse each copy, and combine the results with `dask_outliers.pool`.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        m : int
            The number of copies.
        outliers : {"keep", "edit", "winsorize", "replace"}
            As in `impute`.
        bounds : (low, high) or mapping, optional
            Limits for new values, as in `impute`.
        seed : int, optional
            Seeds the draws. Default: the seed of the fit.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.
        decisions : DataFrame or path, optional
            A table of edits with a reviewer's `decision`, `new_value` and `note`.

        Returns
        -------
        list of DataFrame
            Each as `impute` returns it.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> copies = firms.outliers.impute_multiple(model, m=3)
        >>> [int(copy["turnover"].isna().sum()) for copy in copies]
        [0, 0, 0]
        """
        frame = self._prepared(model, previous, decisions)
        imputation = Imputation.of(frame, model, outliers, bounds, None, prefix)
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
        previous: Frame | None = None,
        decisions: Decisions = None,
    ) -> Frame:
        """Mark the records whose errors matter most to the weighted totals.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        tolerance : float
            `review` marks the fewest top records that leave at most this share of error in each
            weighted total, within each of the model's groups.
        budget : int, optional
            Mark at most this many records of the whole file instead.
        columns : label or list of labels, optional
            The totals to protect. Default: those of all the model's variables.
        predictions : mapping, optional
            For some variables, a column to take as the right value in place of the model's.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.
        decisions : DataFrame or path, optional
            A table of edits with a reviewer's `decision`, `new_value` and `note`.

        Returns
        -------
        DataFrame
            The input with `priority`, a record's largest share of error in a total, and `review`.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> ranked = firms.outliers.prioritize(model, budget=5)
        >>> int(ranked["review"].sum())
        5
        """
        frame = self._prepared(model, previous, decisions)
        options: dict[str, Any] = {"budget": budget, "columns": columns, "predictions": predictions}
        return priorities.prioritize(frame, model, tolerance, prefix, **options)

    def review_curve(
        self,
        model: Model,
        *,
        columns: Names = None,
        predictions: Mapping[Any, Hashable] | None = None,
        previous: Frame | None = None,
        decisions: Decisions = None,
    ) -> xr.Dataset:
        """The error left in each total against the number of records reviewed.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        columns : label or list of labels, optional
            The totals to protect. Default: those of all the model's variables.
        predictions : mapping, optional
            For some variables, a column to take as the right value in place of the model's.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.
        decisions : DataFrame or path, optional
            A table of edits with a reviewer's `decision`, `new_value` and `note`.

        Returns
        -------
        xarray.Dataset
            The signed `error_left`, as a share of each `total`, after each number `reviewed`;
            and the `priority` of the last record reviewed.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> firms.outliers.review_curve(model)["error_left"].dims
        ('reviewed', 'variable')
        """
        frame = self._prepared(model, previous, decisions)
        return priorities.review_curve(frame, model, columns=columns, predictions=predictions)

    def compare(self, treated: Frame, model: Model, *, prefix: str = "") -> xr.Dataset:
        """Weighted totals, means and correlations before and after treatment, by group.

        Parameters
        ----------
        treated : DataFrame
            Such as the result of `impute`. It need not share this frame's index or partitions.
        model : Model
            Supplies the variables, weights, groups and codes.
        prefix : str
            That of the status columns in `treated`.

        Returns
        -------
        xarray.Dataset
            `total`, `mean`, `n_values` and `correlation` over `stage`, which is "raw" or
            "treated"; and the `imputed_share` and `edited_share` of each treated total. With
            groups, `overall_<name>` has each for the whole file.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> figures = firms.outliers.compare(firms.outliers.impute(model), model)
        >>> figures["n_values"].sel(variable="turnover").to_series().to_dict()
        {'raw': 490, 'treated': 500}
        """
        return comparison.compare(self._frame, treated, _model(model), prefix)

    def changes(self, treated: Frame, model: Model, *, prefix: str = "") -> Frame:
        """List every cell that a treatment changed or filled: the audit trail.

        Writing each `old` value back gives this frame again.

        Parameters
        ----------
        treated : DataFrame
            The result of `impute` or `winsorize` on this frame. It need not share its partitions
            nor, if the model has an `id`, the order of its rows.
        model : Model
            Supplies the variables, the id and the period.
        prefix : str
            That of the status columns in `treated`. It goes before the new columns' names too.

        Returns
        -------
        DataFrame
            One row for each cell, under its record's index, with the model's `id` and `period` if
            it has them, and `variable`, `old`, `new` and `status`. The values are floats, or
            objects if a variable holds labels or decimals.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500).dropna()
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> firms.loc[1, "purchases"] *= 1000
        >>> treated = firms.outliers.impute(model, outliers="edit")
        >>> print(firms.outliers.changes(treated, model).loc[[1]])
            variable        old     new  status
        1  purchases  6730000.0  6730.0  edited
        """
        return changes.changes(self._frame, treated, _model(model), prefix)

    def impact(
        self,
        column: Names,
        statistic: str | Callable[..., Any] = "total",
        weights: Hashable | None = None,
        *,
        by: Names = None,
        prefix: str = "",
    ) -> Frame:
        """Measure n times the change in a statistic that is due to each row.

        Parameters
        ----------
        column : label or list of labels
            The columns that the statistic takes. Codes must first be replaced by NaN.
        statistic : str or callable
            "total", "mean", "robust-total" or "robust-log-total" of one column, "ratio" or
            "correlation" of two, or a function that takes the weighted total of each column.
        weights : label, optional
            A column of sampling weights.
        by : label or list of labels, optional
            Columns whose groups each stand alone, however small.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.

        Returns
        -------
        DataFrame
            The input with `impact`, which is positive if the row raises the statistic.

        References
        ----------
        Hulliger, B. Multivariate outlier detection and treatment in business surveys.

        Examples
        --------
        >>> import pandas as pd
        >>> import dask_outliers
        >>> sales = pd.DataFrame({"amount": [1.0, 2.0, 3.0, 10.0]})
        >>> sales.outliers.impact("amount", "mean")["impact"].round(1).tolist()
        [-4.0, -2.7, -1.3, 8.0]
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
        """The sensitivity curve: the impact that one more row would have at each of `values`.

        Parameters
        ----------
        column : label or list of labels
            The columns that the statistic takes. Codes must first be replaced by NaN.
        statistic : str or callable
            "total", "mean", "robust-total" or "robust-log-total" of one column, "ratio" or
            "correlation" of two, or a function that takes the weighted total of each column.
        weights : label, optional
            A column of sampling weights.
        by : label or list of labels, optional
            Columns whose groups each stand alone, however small.
        values : array-like, optional
            Values of the first column. Default: 101 points over its range.

        Returns
        -------
        xarray.DataArray
            The impact at each value, for each group.

        Examples
        --------
        >>> import pandas as pd
        >>> import dask_outliers
        >>> sales = pd.DataFrame({"amount": [1.0, 2.0, 3.0, 10.0]})
        >>> curve = sales.outliers.impact_curve("amount", "mean", values=[0, 100])
        >>> curve.values.round(1).tolist()
        [-4.0, 96.0]
        """
        return impacts.impact_curve(self._frame, column, statistic, weights, by=by, values=values)

    def influence(
        self,
        columns: Names = None,
        *,
        model: Model | None = None,
        by: Names = None,
        prefix: str = "",
        previous: Frame | None = None,
    ) -> Frame:
        """Measure how much each complete row moves the normal likelihood.

        Parameters
        ----------
        columns : label or list of labels, optional
            Default: the model's variables, or else the numeric columns.
        model : Model, optional
            Supplies the groups, codes, transforms and weights, and the estimates for `ecif`.
        by : label or list of labels, optional
            Columns whose groups each stand alone, however small.
        prefix : str
            Goes before each new column's name. A name that is already taken is refused.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.

        Returns
        -------
        DataFrame
            The input with these columns, which are NaN for a row with a missing cell.

            - `scif`: the share of the likelihood lost when the estimates leave the row out.
            - `ecif`: the influence at the estimates of `model`; 0 without one.
            - `dcif`: the influence at the estimates without the row. Rank by this.

        References
        ----------
        Kim, M. G. (2008). Outlier detection based on a change of likelihood.

        Examples
        --------
        >>> import pandas as pd
        >>> import dask_outliers
        >>> sales = pd.DataFrame({"amount": [1.0, 2.0, 3.0, 10.0]})
        >>> int(sales.outliers.influence()["dcif"].idxmax())
        3
        """
        robust = None if model is None else _model(model)
        frame = self._frame if robust is None else self._prepared(robust, previous)
        return influence.influence(frame, columns, model=robust, by=by, prefix=prefix)

    def sensitivity(
        self,
        delta: Sequence[float] = (0.01, 0.04, 0.10),
        lam: Sequence[float] = (0.5, 0.25, 0.01),
        **options: Any,
    ) -> xr.Dataset:
        """Count what "contaminated-normal" finds over a grid of its settings.

        The whole grid is fitted in the same passes.

        Parameters
        ----------
        delta : list of float
            Shares of contaminated rows.
        lam : list of float
            Ratios of the clean variance to the contaminated one.
        **options
            The arguments of `fit`.

        Returns
        -------
        xarray.Dataset
            `n_outliers`, `n_edits` and `converged` over `delta` and `lam`.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> grid = firms.outliers.sensitivity([0.01, 0.04], [0.5, 0.1], transform="log", **roles)
        >>> grid["n_outliers"].dims
        ('delta', 'lam')
        """
        return sensitivity.sensitivity(self._frame, delta, lam, **options)

    def evaluate(self, model: Model, truth: Truth, *, previous: Frame | None = None) -> xr.Dataset:
        """Measure how well the model's flags match the known errors, in one pass.

        Rows are counted without weights.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        truth : label, mapping or array-like
            The name of a column that is True or 1 in erroneous rows; on pandas, also such an array
            or a Series with the frame's index. Or a mapping from variables to the columns of their
            true values: a row is then erroneous if one differs. A missing answer is not an error.
            The true values of a category are labels, and a wrong one is never significant.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.

        Returns
        -------
        xarray.Dataset
            The rates and counts at the model's threshold, and at every other.

            - `R1`: `n_found / n_errors`, the share of erroneous rows flagged. NaN if none is wrong.
            - `R2`: the share of the `n_flagged` rows that have no error. 0 if none is flagged.
            - `score`: R1(1 - R2).
            - `R_significant`, with true values: `n_significant_found / n_significant`. An error is
              significant above 100% of the true value, so a positive value too small never is.
            - `n_rows`, `n_unlabelled`: the rows counted, and those left out for a missing truth.
            - `n_unjudged`: counted rows that the model cannot judge. They count as not flagged.
            - `<name>_curve`: each rate, and each count of flagged rows, over `threshold`.
            - `best_threshold`, `best_score`: the top of `score_curve`; among equals, the highest.

        Notes
        -----
        The curve has a threshold midway between each two neighbouring scores. Past 65,536 distinct
        scores it skips those between the closest neighbours. The figures at the rest are exact.

        References
        ----------
        Chambers, R., Hentges, A. and Zhao, X. (2004). Robust automatic methods for outlier and
        error detection. Journal of the Royal Statistical Society A, 167, 323-339.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> truth = {"turnover": "true_turnover", "purchases": "true_purchases"}
        >>> rates = firms.outliers.evaluate(model, truth)
        >>> rates["R_significant"].item() > 0.9
        True
        """
        frame = self._prepared(model, previous)
        return evaluation.evaluate(frame, model, truth)

    def tune(self, model: Model, truth: Truth, *, previous: Frame | None = None) -> Model:
        """Set the threshold that gives the highest `score` in `evaluate`.

        Tune on a file whose errors are known, and carry the model, or only its threshold, to the
        next one.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        truth : label, mapping or array-like
            The known errors, as in `evaluate`.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.

        Returns
        -------
        Model
            The same estimates, at `best_threshold`.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> tuned = firms.outliers.tune(model, "error")
        >>> tuned.threshold == firms.outliers.evaluate(model, "error")["best_threshold"].item()
        True
        >>> next_year = dask_outliers.datasets.business_survey(500, seed=1)
        >>> scored = next_year.outliers.score(tuned)
        """
        frame = self._prepared(model, previous)
        return evaluation.tune(frame, model, truth)

    def plot(
        self,
        model: Model,
        kind: str = "distances",
        *,
        previous: Frame | None = None,
        **options: Any,
    ) -> Figure:
        """Draw a figure from bounded aggregates of the frame.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        kind : str
            For any model: "distances", "scatter", "cells", "missing", "threshold", "review",
            "impact" or "influence". For some: "posterior", "sensitivity", "trajectory", "tree"
            or "infection".
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.
        **options
            Those of the kind, such as `columns` for "scatter" or `truth` for "threshold".

        Returns
        -------
        matplotlib.figure.Figure
            Made without pyplot, so no window opens and nothing needs closing.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> firms.outliers.plot(model, "scatter").savefig("scatter.png")
        """
        from dask_outliers.report import plots

        frame = self._prepared(model, previous)
        return plots.plot(frame, model, kind, **options)

    def report(
        self,
        model: Model,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        previous: Frame | None = None,
        decisions: Decisions = None,
    ) -> None:
        """Write one HTML file that needs no network: findings, records, plots and settings.

        It holds values of individual records, so share it as you would the data.

        Parameters
        ----------
        model : Model
            From `fit` or `dask_outliers.load`.
        path : str or path-like
            The file to write. An earlier one is replaced only by a whole page.
        title : str, optional
            The page's heading.
        previous : DataFrame, optional
            Last period's records, for a model that was fitted with periods.
        decisions : DataFrame or path, optional
            A table of edits with a reviewer's `decision`, `new_value` and `note`.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> firms.outliers.report(model, "report.html", title="Business survey")
        """
        from dask_outliers.report import page

        frame = self._prepared(model, previous, decisions)
        page.report(frame, model, path, title=title)
