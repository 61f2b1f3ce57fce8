"""Which column plays which part, checked against the frame before anything is computed."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dask_outliers.data import annex
from dask_outliers.data.domains import KINDS, Domain
from dask_outliers.data.dtypes import (
    check_numbers,
    holds_numbers,
    matches,
    to_floats,
    with_labels,
    with_values,
)
from dask_outliers.data.labels import Label, factorize, plain
from dask_outliers.data.transforms import NAMES, Transform
from dask_outliers.errors import DataError, check_choice, listing, nearest
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.histories import LEAST_GROSS

#: The most columns that a model may have: variables, covariates and category dummies together.
MAX_TERMS = 1000
_NEXT_TO_NOTHING = 1e-30


@dataclass(frozen=True)
class Variable:
    """A column that is modelled, with its codes and its transform.

    `auto` says that the transform is for the fit to choose; it is "none" until then. `set_aside`
    is the code in `not_applicable`, if any, that the fit put there because most rows share it.
    `amount` says that the fit chose an asinh for zeros among positive values, so that no negative
    value is written unless the user's bounds allow it.

    `kind` is what the user said it is, and `domain` what the fit found. A column of text, truth
    values or categories has `labels`, and its values are their places; one more stands for any
    other label. `routed` says that a skip explains some of its blanks.
    """

    name: Hashable
    transform: Transform = field(default_factory=Transform)
    missing_values: tuple[float, ...] = ()
    not_applicable: tuple[float, ...] = ()
    auto: bool = False
    set_aside: float | None = None
    amount: bool = False
    kind: str | None = None
    domain: Domain = field(default_factory=Domain)
    labels: tuple[Label, ...] | None = None
    routed: bool = False

    def floats(self, column: pd.Series) -> Array:
        """The column's values as numbers, with NaN for a blank."""
        if self.labels is None:
            return to_floats(column)
        codes, keys = factorize(column.to_frame(0), [0])
        return np.array([*(self.code(key[0]) for key in keys), np.nan])[codes]

    @cached_property
    def _places(self) -> dict[Label, int]:
        return {label: place for place, label in enumerate(self.labels or ())}

    def code(self, label: Label) -> float:
        """The number that stands for a value."""
        return float(label if self.labels is None else self._places.get(label, len(self.labels)))

    def label(self, code: float) -> Any:
        """The value that a number stands for; None for a label that the fit did not see."""
        if self.labels is None:
            return plain(code)
        return self.labels[int(code)] if code < len(self.labels) else None

    def rewritten(self, column: pd.Series, rows: Array, values: Array) -> Any:
        """A copy of the column's array with other values, as `floats` gives them, in some rows."""
        if (blank := np.isnan(values)).any():
            column = column.mask(np.isin(np.arange(len(column)), rows[blank]))
            return self.rewritten(column, rows[~blank], values[~blank])
        if self.labels is None:
            return with_values(column, rows, values)
        own = getattr(column.dtype, "categories", None)
        native = {plain(each): each for each in ([] if own is None else own)}
        labels = np.array([native.get(label, label) for label in self.labels], object)
        return with_labels(column, rows, labels[values.astype(int)].tolist())

    def check(self, column: pd.Series) -> None:
        if self.labels is None:
            check_numbers(column)

    def read(self, frame: pd.DataFrame) -> tuple[Array, Array | None, int]:
        """Read the column on the user's scale.

        Returns its values, with NaN for all that the model does not see; which of those are
        not applicable, if any can be; and how many others the transform cannot take.
        """
        column = frame[self.name]
        return self.interpret(self.floats(column), column.dtype)

    def amounts(self, values: Array, dtype: Any) -> Array:
        """Values with NaN for each code but a 0 that is not applicable, which counts in a sum."""
        codes = (*self.missing_values, *filter(None, self.not_applicable))
        return np.where(matches(values, codes, dtype), np.nan, values) if codes else values

    def interpret(self, values: Array, dtype: Any) -> tuple[Array, Array | None, int]:
        """`read`, for the values of a column of that dtype."""
        floor = self.transform.floor
        if self.missing_values:
            values = np.where(matches(values, self.missing_values, dtype), np.nan, values)
        if not self.not_applicable and floor == -np.inf:
            return values, None, 0
        outside = matches(values, self.not_applicable, dtype)
        n_below = 0
        if floor > -np.inf:
            below = (values <= floor) & (values > -np.inf) & ~outside
            n_below = int(np.count_nonzero(below))
            if not self.auto:
                outside |= below
            elif n_below:  # the fit chose a log because it saw no such value, so this is suspect
                values = np.where(below, _NEXT_TO_NOTHING, values)
        if outside.any():
            values = np.where(outside, np.nan, values)
        return values, outside, n_below


@dataclass(frozen=True)
class Trend:
    """How a variable moves within a unit. The defaults are those of a category.

    Attributes
    ----------
    bend
        Steps are taken on asinh(value / bend), or on the value itself if this is infinite.
    gain
        The weight of the nearest period against those beyond it.
    gross
        A larger step is more like an error than a change.
    drift
        The usual shift of all units from one period to the next.
    """

    name: Hashable
    bend: float = math.inf
    gain: float = 1.0
    gross: float = LEAST_GROSS
    drift: float = 0.0

    def __post_init__(self) -> None:
        if not (self.bend > 0 and 0 < self.gain <= 1 and self.gross > 0 and abs(self.drift) < HUGE):
            raise ValueError("a trend is out of range")


@dataclass(frozen=True)
class Roles:
    """The columns of a fit. `covariates` are the numeric ones, and `categorical` the others.

    `consulted` are the columns that only rules read. The variables with `trends` are predicted
    from their unit's other periods too.
    """

    variables: tuple[Variable, ...]
    covariates: tuple[Variable, ...] = ()
    categorical: tuple[Hashable, ...] = ()
    by: tuple[Hashable, ...] = ()
    weights: Hashable | None = None
    id: Hashable | None = None
    consulted: tuple[Hashable, ...] = ()
    period: Hashable | None = None
    trends: tuple[Trend, ...] = ()

    @property
    def columns(self) -> list[Hashable]:
        return [variable.name for variable in self.variables]

    @property
    def numeric(self) -> tuple[Variable, ...]:
        """The variables, then the numeric covariates."""
        return (*self.variables, *self.covariates)

    @property
    def identity(self) -> list[Hashable]:
        """The columns that name a record: the id and the period, as far as there are any."""
        return [name for name in (self.id, self.period) if name is not None]

    @cached_property
    def history(self) -> tuple[Variable, ...]:
        """For each trend, the covariate that holds what the other periods expect."""
        own = (self.variables[self.position(trend.name)] for trend in self.trends)
        return tuple(
            Variable(annex.name(v.name, annex.HISTORY), v.transform, domain=v.domain) for v in own
        )

    @property
    def predictors(self) -> tuple[Variable, ...]:
        """The numeric covariates, then the history, which no rule reads."""
        return (*self.covariates, *self.history)

    @property
    def categories(self) -> list[int]:
        """The positions of the variables that have no order, and so no total."""
        return [
            j for j, variable in enumerate(self.variables) if variable.domain.kind == "category"
        ]

    def position(self, name: Hashable) -> int:
        """A column's place among the numeric ones."""
        return [variable.name for variable in self.numeric].index(name)

    @property
    def floors(self) -> list[float]:
        """For each numeric column, the value that its transform needs exceeded."""
        return [variable.transform.floor for variable in self.numeric]

    @property
    def covariate_names(self) -> list[Hashable]:
        return [*(covariate.name for covariate in self.covariates), *self.categorical]

    @property
    def scored(self) -> list[Hashable]:
        """The columns that scoring reads."""
        return list(
            dict.fromkeys([*self.columns, *self.covariate_names, *self.by, *self.consulted])
        )

    @property
    def fitted(self) -> list[Hashable]:
        """The columns that fitting reads."""
        return list(dict.fromkeys([*self.scored, *as_names(self.weights)]))

    def check(self, frame: pd.DataFrame, *, with_id: bool = False) -> None:
        """Refuse a frame that cannot be scored."""
        check_present(frame, [*self.scored, *(self.identity if with_id else ())])
        for variable in self.numeric:
            variable.check(frame[variable.name])


def as_names(names: Any) -> list[Hashable]:
    """No name, one name or several, as a list."""
    if names is None:
        return []
    several = names if types.is_list_like(names) else [names]
    return [name.item() if isinstance(name, np.generic) else name for name in several]


def check_present(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    """Refuse a name that the frame lacks, or has twice."""
    if frame.columns.nlevels > 1:
        raise DataError("the frame's columns have several levels. Flatten them to plain names.")
    twice = set(frame.columns[frame.columns.duplicated()])
    for name in names:
        if name in twice:
            raise DataError(f"the frame has more than one column named {name!r}. Rename one.")
        if name not in frame.columns:
            in_index = name is not None and name in frame.index.names
            hint = "It is in the index: call reset_index()." if in_index else ""
            raise DataError(f"the frame has no column {name!r}. {hint or nearest(name, frame)}")


def per_column(option: str, value: Any, default_for: Sequence, allowed: Sequence) -> dict:
    """An option given once for all columns, or as a mapping by column, as a mapping."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(default_for, value)
    for name in value:
        if name not in allowed:
            raise DataError(
                f"{option}= names {name!r}, which is not among the numeric columns that it "
                f"applies to. {nearest(name, allowed)}"
            )
    return dict(value)


def _codes(option: str, codes: Any) -> tuple[float, ...]:
    codes = as_names(codes)
    for code in codes:
        if not isinstance(code, Real | Decimal):
            raise DataError(f"{option}= takes numbers, not {code!r}. Convert text columns first.")
    return tuple(float(code) for code in codes if code == code)


def _is_categorical(column: pd.Series) -> bool:
    dtype = column.dtype
    if types.is_object_dtype(dtype):
        return not holds_numbers(column)
    return (
        isinstance(dtype, pd.CategoricalDtype)
        or types.is_bool_dtype(dtype)
        or types.is_string_dtype(dtype)
        or str(dtype).startswith("dictionary")
    )


def _holds_labels(column: pd.Series) -> bool:
    """Whether a column is text, truth values or categories. An untyped one must show some."""
    if types.is_object_dtype(column.dtype):
        return types.infer_dtype(column.dropna()) in ("string", "boolean") and column.notna().any()
    return _is_categorical(column)


def _kinds(kinds: Any, checked: list[Hashable], texts: list[Hashable], categories: bool) -> dict:
    if not isinstance(kinds, Mapping | None):
        raise TypeError("kinds= must map columns to kinds, such as {'rooms': 'count'}.")
    told = per_column("kinds", kinds or {}, checked, checked)
    for name, kind in told.items():
        check_choice(f"kinds[{name!r}]", kind, KINDS)
        if name in texts and kind != "category":
            raise DataError(
                f"column {name!r} does not hold numbers, so it cannot be of kind {kind!r}. "
                "Convert it, or leave it out of kinds=."
            )
        if kind == "category" and not categories:
            raise DataError(
                f"only the method 'mixture' takes a category such as {name!r}. Use that, or pass "
                "the column as a covariate."
            )
    return told


def _are_values(names: Any, frame: pd.DataFrame) -> bool:
    """Whether a column's data was passed for its name. A lazy one is not looked into."""
    if not (hasattr(names, "dtype") and np.ndim(names)):
        return False
    if hasattr(names, "__dask_graph__") or np.ndim(names) > 1:
        return True
    return len(names) > frame.shape[1] or (len(names) > 0 and not frame.columns.isin(names).any())


def _check_distinct(given: Mapping[str, list[Hashable]]) -> None:
    for option, names in given.items():
        if len(set(names)) < len(names):
            twice = [name for name in dict.fromkeys(names) if names.count(name) > 1]
            raise DataError(f"{option}= lists {listing(twice)} more than once. List each once.")
        if option in ("weights", "id", "period") and len(names) > 1:
            raise DataError(f"{option}= takes the name of one column, not {listing(names)}.")
        shared = [name for name in names if name in given["columns"]]
        if option != "columns" and shared:
            raise DataError(
                f"{listing(shared)} is given both in columns= and in {option}=. A column that "
                "is checked can have no other role: drop it from one."
            )


def assign_roles(
    frame: pd.DataFrame,
    *,
    columns: Any = None,
    weights: Any = None,
    by: Any = None,
    covariates: Any = None,
    transform: Any = None,
    missing_values: Any = None,
    not_applicable: Any = None,
    id: Any = None,
    period: Any = None,
    kinds: Any = None,
    categories: bool = False,
) -> Roles:
    """Turn the arguments of `fit` into roles, using only the frame's names and dtypes.

    Only a method that takes `categories` can check a column that holds no numbers.
    """
    options = {"weights": weights, "by": by, "covariates": covariates, "id": id, "period": period}
    for option, names in {"columns": columns, **options}.items():
        if _are_values(names, frame):
            raise DataError(f"{option}= takes a column's name, not values. Add them as a column.")
    given = {option: as_names(names) for option, names in options.items()}
    others = [name for names in given.values() for name in names]
    check_present(frame, others)
    if columns is None:
        columns = [n for n, column in frame.items() if n not in others and holds_numbers(column)]
    checked = given["columns"] = as_names(columns)
    check_present(frame, checked)
    if not checked:
        raise DataError("there is no numeric column to check. Name some with columns=.")
    _check_distinct(given)

    categorical = [name for name in given["covariates"] if _is_categorical(frame[name])]
    trusted = [name for name in given["covariates"] if name not in categorical]
    numeric = [*checked, *trusted]
    texts = [name for name in checked if _holds_labels(frame[name])]
    if texts and not categories:
        raise DataError(
            f"column {texts[0]!r} has dtype {frame[texts[0]].dtype} and does not hold real "
            "numbers. Convert it (pandas.to_numeric), leave it out, or use the method 'mixture'."
        )
    for name in [*numeric, *given["weights"]]:
        if name not in texts:
            check_numbers(frame[name])
    told = _kinds(kinds, checked, texts, categories)
    check_width(len(numeric))
    numeric = [name for name in numeric if name not in texts]
    transforms = per_column("transform", transform, numeric, numeric)
    missing = per_column("missing_values", missing_values, numeric, numeric)
    outside = per_column("not_applicable", not_applicable, checked, numeric)

    def variable(name: Hashable) -> Variable:
        if name in texts:
            return Variable(name, kind="category", labels=())
        absent = _codes("missing_values", missing.get(name))
        inapplicable = _codes("not_applicable", outside.get(name))
        if both := set(absent) & set(inapplicable):
            raise DataError(
                f"code {listing(both)} of column {name!r} is in both missing_values= and "
                "not_applicable=. Drop it from one."
            )
        scale = transforms.get(name) or "none"
        check_choice("transform", scale, (*NAMES, "auto"))
        if told.get(name) == "category":
            scale = "none"
        transform = Transform() if scale == "auto" else Transform(scale)
        return Variable(name, transform, absent, inapplicable, scale == "auto", kind=told.get(name))

    return Roles(
        variables=tuple(map(variable, checked)),
        covariates=tuple(map(variable, trusted)),
        categorical=tuple(categorical),
        by=tuple(given["by"]),
        weights=next(iter(given["weights"]), None),
        id=next(iter(given["id"]), None),
        period=next(iter(given["period"]), None),
    )


def check_width(n_terms: int) -> None:
    """Refuse a model too wide to estimate."""
    if n_terms > MAX_TERMS:
        raise DataError(
            f"the model would have {n_terms:,} variables, covariates and categories, and the "
            f"limit is {MAX_TERMS:,}. Name fewer, or pass a column of many categories as by=."
        )
