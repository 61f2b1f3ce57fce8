"""The columns that describe how a sample was drawn, other than its weights."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from dask_outliers.cli.clues import weights
from dask_outliers.cli.clues.names import DESIGN, letters, words
from dask_outliers.cli.clues.values import ROWS_PER_VALUE, observed
from dask_outliers.data.dtypes import holds_numbers, to_floats

STRATA = "part of the sample's design: if it should count, pass it as --by or --covariates"
PROBABILITY = "an inclusion probability, part of the sample's design"
_POPULATION = "a population size, part of the sample's design"
_REPLICATE = "a replicate weight"
_ROUNDED = 0.02  # how far the product of a rounded weight and a rounded probability strays
_NAMED_PROBABILITY = re.compile(
    r"(incl|inclusion|sel|select|selection|samp|sample|sampling)(prob[a-z]*|p|frac|fraction|rate)"
    r"|(prob[a-z]*|p)(of)?(incl|inclusion|sel|select|selection|samp|sampling)|pik"
)
_ANY_PROBABILITY = re.compile(r"prob|probs|probability|pi")
_NAMED_POPULATION = re.compile(r"fpc[a-z]*|[a-z]*fpc|strat(um|a)?(size|pop|n)")
_ANY_POPULATION = re.compile(r"(pop|population|frame|universe)(size|n|count)?|n(h|pop)?|bign")


def _is_probability(column: pd.Series) -> bool:
    values = observed(column)
    return bool(len(values) and values[0] >= 0 and values[-1] <= 1 and (values % 1).any())


def _is_inverse(column: pd.Series, weight: pd.Series) -> bool:
    products = to_floats(column) * to_floats(weight)
    return bool(np.mean(np.abs(products - 1) < _ROUNDED) > 0.5)


def is_designed(rows: pd.DataFrame) -> bool:
    """Whether any column other than a weight describes a sample design."""
    return any(DESIGN.search(words(name)) for name in rows.columns) or bool(parts(rows, None))


def parts(rows: pd.DataFrame, weight: str | None) -> dict[str, str]:
    """The replicate weights, probabilities and population sizes, each with what it is."""
    found = dict.fromkeys(weights.replicates(rows, weight), _REPLICATE)
    sampled = weight is not None or any(DESIGN.search(words(name)) for name in rows.columns)
    for name, column in rows.items():
        if name == weight or not holds_numbers(column):
            continue
        short = letters(name)
        per_class = column.nunique() <= len(rows) / ROWS_PER_VALUE
        if _NAMED_POPULATION.fullmatch(short):
            found[name] = _POPULATION
        elif _is_probability(column):
            named = _NAMED_PROBABILITY.fullmatch(short)
            hinted = sampled and _ANY_PROBABILITY.fullmatch(short)
            if named or hinted or (weight and _is_inverse(column, rows[weight])):
                found[name] = PROBABILITY
        elif sampled and per_class and _ANY_POPULATION.fullmatch(short):
            found[name] = _POPULATION
    return found
