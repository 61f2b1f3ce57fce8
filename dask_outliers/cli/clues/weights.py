"""Which columns are sampling weights, and which weights are measured in kilograms."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

from dask_outliers.cli.clues import identifiers, times
from dask_outliers.cli.clues.names import DESIGN, SIZE, letters, words
from dask_outliers.cli.clues.values import (
    CLOSE,
    ROWS_PER_VALUE,
    correlations,
    described_class,
    observed,
    varied,
)
from dask_outliers.data.domains import grain
from dask_outliers.data.dtypes import holds_numbers, to_floats
from dask_outliers.numerics.arrays import Array

_LOOSE = 0.2  # a rank correlation that is enough with a height, which names its own kind
_NARROW = 3.5  # the 95% point over the 5% point, which grown bodies stay below
_FINE = 0.001  # a last decimal place that a scale seldom shows, and a division does
_SPARSE = 50  # steps of the grid between usual neighbours; readings of a scale tie only when dense
_AVERAGE_ONE = 0.03  # weights scaled to a mean of 1 keep it in a subset, to about this
_LEAST_OTHERS = 2  # measurements; to follow none of fewer says little
_LEAST_REPLICATES = 4  # fewer numbered weights are those of a few waves or forms
_SAME_MEAN = 0.2  # replicates have the total of their weight, to about this
_COVERED = 0.8  # of the rows; a weight for fewer belongs to a subsample
_STEM = "(weights?|weigh|wght|wgt|wt)"
_FINAL = "final|fin|fnl|finl|calib|calibrated|cal|raked?|post|poststrat|psp?|an|analysis|main|mec"
_WHOSE = (
    "sampl[a-z]*|samp|smp|survey|svy|design|des|person|pers|per|household|hhld|hh|hous|fam|family"
    "|tab|pop|population|strat|expansion|exp|prob|ind|indiv|resp|respondent|adult|case|unit|firm"
    "|cross|xs|long|panel|nr|adj|int|interview|asec|earn|supp|llcp|stu|student|school|nat"
)
_SURE = re.compile(
    rf"({_FINAL}|{_WHOSE})+{_STEM}[a-z]?|[a-z]*(sampl|survey|design)[a-z]*{_STEM}"
    rf"|{_STEM}({_FINAL}|{_WHOSE})+(yr|prp)?|[pdsh](weight|wght|wgt)[a-z]?|wgtp|pwt?|ipw|wfstuwt"
    r"|wt(ss[a-z]*|fa[a-z]{0,2}|saf(yr)?|drd|pfinl)"
    r"|(expansion|grossing|grossingup|raising|inflation|weighting)factor|fexp?|fac(tor)?(de)?exp\w*"
    r"|hochrechnung\w*|[ph]?hrf|gewichtung\w*|(design|personen|haushalts|stichproben)gewicht"
    r"|pond|pond[eé]r\w+|poids(de)?(sondage|final|men|ind)\w*|peso(amostral|muestral|final)"
    r"|weegfactor|ophoogfactor"
)
_SHORT = re.compile(r"wgt|wght|weights|wts")
_PLAIN = re.compile(r"weight|wt|w|gewicht|poids|peso|pesos|vikt|vekt|waga|paino")
_COMPOUND = re.compile(r"weight(?!ed)|wght|wgt|wt$|\bwt\b|gewicht|\b(poids|peso)\b")
_PHYSICAL = re.compile(
    r"birth|body|baby|loss|gain|change|diff|(over|under)weight|k[oö]rper|^bmx|^[bl]+w(ei)?g?h?t"
    r"|\b(kgs?|kilos?|g|gm|grams?|lbs?|pounds|oz|tons?|tonnes?|net|curb|dry|fresh|carcass)\b"
)
_REPLICATE = re.compile(
    rf"(rep|repl|replicate|brr|jk|jkn|jack|jackknife|boot|bootstrap|bs|r)({_STEM}|w)p?"
    rf"|({_STEM}|w)[a-z]?(rep|repl|brr|jk|bs|boot)|wfstr|wfsturwt|brr|jk"
)


class Belief(IntEnum):
    """How far a column is believed to be a sampling weight."""

    MEASURED = 0
    PERHAPS_MEASURED = 1
    UNSURE = 2
    LIKELY = 3
    SURE = 4


@dataclass(frozen=True)
class Candidate:
    """A column named like a weight. `unusable` says what in its values rules it out."""

    name: str
    belief: Belief
    why: str
    unusable: str | None = None


def _is_named(name: str) -> bool:
    short = letters(name)
    if any(pattern.fullmatch(short) for pattern in (_SURE, _SHORT)):
        return True
    if _PHYSICAL.search(words(name)) or (short == "w" and words(name) != "w"):
        return False
    return bool(_PLAIN.fullmatch(short) or _COMPOUND.search(words(name)))


def _is_narrow(values: Array) -> bool:
    low, high = np.quantile(values[values > 0], [0.05, 0.95])
    return bool(high < _NARROW * low)


def _is_fine(values: Array) -> bool:
    return grain(values) <= _FINE


def _is_by_class(values: Array) -> bool:
    """Whether many rows share each value, though the values are far from filling their grid."""
    distinct = np.unique(values)
    if len(values) < ROWS_PER_VALUE * len(distinct):
        return False
    steps = np.rint(distinct / (grain(values) or _FINE)).astype(np.int64)
    return bool(np.median(np.diff(steps)) > _SPARSE * np.gcd.reduce(steps))


def _weighable(column: pd.Series) -> bool:
    """Whether the values are numbers, mostly not negative, and more than a yes or a no."""
    if not holds_numbers(column):
        return False
    values = observed(column)
    return len(np.unique(values[values > 0])) > 1 and bool(np.mean(values >= 0) > _COVERED)


def replicates(rows: pd.DataFrame, main: str | None = None) -> list[str]:
    """The numbered columns that are named like replicates, or are like the `main` weight."""
    families = defaultdict(list)
    for name, column in rows.items():
        if name != main and re.search(r"\d", name) and holds_numbers(column):
            families[letters(name)].append(name)
    found = []
    for stem, names in families.items():
        if len(names) >= _LEAST_REPLICATES and len(values := observed(rows[names[0]])):
            weighty = _is_named(names[0]) and values[-1] > 0 and not _is_narrow(values)
            if weighty or _SURE.fullmatch(stem) or (main and _copy(rows, names, main)):
                found += names
                continue
        if len(names) > 1 and _REPLICATE.fullmatch(stem):
            found += names
    return found


def _copy(rows: pd.DataFrame, names: Sequence[str], main: str) -> bool:
    """Whether some columns add up to what the weight does, and on average follow it."""
    table = pd.DataFrame({name: to_floats(rows[name]) for name in names})
    own = pd.Series(to_floats(rows[main]))
    alike = (abs(table.mean() - own.mean()) < _SAME_MEAN * own.mean()).all()
    pair = pd.DataFrame({0: table.mean(axis=1), 1: own})
    return bool(alike and pair.corr("spearman").to_numpy()[0, 1] > CLOSE)


def _followed(rho: dict[str, float]) -> str | None:
    """The measurement that a column rises with. Sampling weights fall as units grow."""
    close = [n for n in rho if rho[n] >= (_LOOSE if SIZE.search(words(n)) else CLOSE)]
    return max(close, key=lambda name: rho[name], default=None)


def _belief(
    rows: pd.DataFrame, name: str, measures: Sequence[str], unit: str | None, *, designed: bool
) -> tuple[Belief, str]:
    values, short = observed(rows[name]), letters(name)
    rho = correlations(rows, name, measures)
    followed = _followed(rho)
    bodily = _is_narrow(values) and not _is_fine(values)
    if _SURE.fullmatch(short) and not (followed and bodily):
        return Belief.SURE, "named like a sampling weight"
    if other := described_class(rows, name, unit):
        plain = _PLAIN.fullmatch(short) or _SHORT.fullmatch(short)
        if DESIGN.search(words(other)) or (plain and not followed):
            return Belief.SURE, f"named like a weight, and constant within {other!r}"
    if followed:
        return Belief.MEASURED, f"it rises with {followed!r}"
    if abs(values.mean() - 1) < _AVERAGE_ONE:
        return Belief.SURE, "named like a weight, and 1 on average"
    sized = any(SIZE.search(words(other)) for other in rows.columns)
    plain = _PLAIN.fullmatch(short) or _SHORT.fullmatch(short)
    if bodily or (short == "w" and not designed):
        if designed and not sized:
            return Belief.UNSURE, "the file has a design, but it varies as little as a body does"
        doubted = plain and not sized and short != "w"
        belief = Belief.PERHAPS_MEASURED if doubted else Belief.MEASURED
        return belief, "it varies as little as a body does"
    if _SHORT.fullmatch(short):
        return Belief.SURE, "named like a sampling weight"
    if plain and _is_by_class(values):
        return Belief.SURE, "named like a weight, and with the few odd values of weighting classes"
    if designed:
        return Belief.SURE, "named like a weight, in a file with a sample design"
    if _is_fine(values) or len(rho) >= _LEAST_OTHERS:
        return Belief.LIKELY, "named like a weight, and rises with no measurement"
    return (Belief.UNSURE if plain else Belief.PERHAPS_MEASURED), "only its name speaks for it"


def _unusable(column: pd.Series) -> str | None:
    values = to_floats(column)
    if (values < 0).any() or np.isinf(values).any():
        return "it has negative or infinite values"
    return "it is blank or 0 in most rows" if np.mean(values > 0) < 0.5 else None


def _is_measure(rows: pd.DataFrame, name: str, unit: str | None) -> bool:
    """Whether a column could be a size of the record itself, and not of its class."""
    if identifiers.objection(rows, name) or times.objection(rows[name]):
        return False
    if DESIGN.search(words(name)) or re.search("^pop|fpc|prob", letters(name)):
        return False
    return described_class(rows, name, unit) is None


def candidates(
    rows: pd.DataFrame, free: Sequence[str], unit: str | None, *, designed: bool
) -> list[Candidate]:
    """The columns named like weights, the likeliest main weight first.

    A file is `designed` if other columns describe how its sample was drawn.
    """
    copies = replicates(rows)
    named = [n for n in free if n not in copies and _is_named(n) and _weighable(rows[n])]
    if not named:
        return []
    others = [name for name in varied(rows) if name not in (*named, *copies, unit)]
    measures = [name for name in others if _is_measure(rows, name, unit)]
    found = [
        Candidate(n, *_belief(rows, n, measures, unit, designed=designed), _unusable(rows[n]))
        for n in named
    ]

    def rank(each: Candidate) -> tuple[int, ...]:
        short = letters(each.name)
        return (
            -each.belief,
            bool(np.mean(to_floats(rows[each.name]) > 0) < _COVERED),
            not re.search(rf"^({_FINAL}){_STEM}|{_STEM}({_FINAL})|fi?na?l", short),
            bool(re.search("^(d|des|design|base)w", short)),
            bool(re.search("^h|fam", short)),
        )

    return sorted(found, key=rank)
