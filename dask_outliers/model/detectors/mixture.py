"""The mixture's detector: kinds of error, weighed against a density with many classes."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.errors import whole_percent
from dask_outliers.imports import xr
from dask_outliers.model.detectors.base import LEADS, Detector, Scores
from dask_outliers.model.detectors.cellwise import ranked_by_blame
from dask_outliers.model.estimates import labelled
from dask_outliers.model.model import Model
from dask_outliers.model.reading import Reading
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import Array, last_inside, logistic
from dask_outliers.numerics.distributions import chi2_tail
from dask_outliers.numerics.mixture import weighing
from dask_outliers.numerics.mixture.classes import Classes
from dask_outliers.numerics.mixture.evidence import FACTORS, LEVEL, SIZE, UNITS, Evidence, Rows
from dask_outliers.numerics.mixture.margins import Coding
from dask_outliers.numerics.mixture.populations import Populations
from dask_outliers.numerics.mixture.rates import KINDS, Odds, Rates, blame, form_share, sure_powers
from dask_outliers.numerics.slips import KNOWN_UNITS

storable("error rates")(Rates)
storable("populations")(Populations)

_SEEN_ROWS = 3  # a unit counts as mixed up in a column once so many rows show it
_FURTHER_ODDS = 2.0  # log odds: a record that has lost a cell loses another only on clear evidence
_PULL_STEPS = 14  # halvings: a winsorized value ends within 1e-4 of the way from the cutoff


def _scores(evidence: Evidence, odds: Odds) -> Scores:
    return {
        "outlier_score": odds.log_odds,
        "n_observed": evidence.seen.sum(axis=1),
        "distance2": evidence.distance2,
        "p_value": chi2_tail(evidence.distance2, evidence.degrees)[0],
        "posterior": logistic(odds.log_odds),
    }


def _leads(evidence: Evidence, odds: Odds, wanted: Array) -> Array:
    """A record for each row, filled in for those `wanted`.

    It has each cell's share of the blame, -1 for a gap; each cell's probability of error; and the
    chance that the row, if it is wrong, is a form in the wrong unit. Where it surely has a
    power of ten in some `cells`, it has that `factor`.
    """
    n, p = evidence.away.shape
    by_cell = [("shares", float, (p,)), ("posteriors", float, (p,)), ("cells", bool, (p,))]
    leads = np.zeros(n, np.dtype([*by_cell, ("form", float), ("factor", float)], align=True))
    rows = np.flatnonzero(wanted)
    seen = evidence.seen[rows]
    shares = blame(evidence, odds, wanted).T
    # Where no few cells explain a row, the one that is furthest off goes first.
    leads["shares"][rows] = np.where(
        seen, shares[:, :-1] + 1e-6 * np.log1p(evidence.away[rows]), -1
    )
    posteriors = np.minimum(shares[:, :-1] + shares[:, -1:], 1) * logistic(
        odds.log_odds[rows, None]
    )
    leads["posteriors"][rows] = np.where(seen, posteriors, np.nan)
    leads["form"] = form_share(evidence, odds)
    rows, factor, cells = sure_powers(evidence, odds)
    leads["factor"][rows] = factor
    leads["cells"][rows] = cells
    return leads


@storable("mixture detector")
@dataclass(frozen=True, eq=False, kw_only=True)
class MixtureDetector(Detector):
    """Judges a record among records like it: its classes count every row once."""

    reading: Reading
    coding: Coding
    classes: Classes
    mixture: Rates
    separate: Populations
    weighs_cells = True

    def _orders(self, model: Model) -> list[tuple[int, int]]:
        """The model's inequalities, by the mixture's columns."""
        layout = model.layout
        p = len(model.columns)
        column = {j: self.coding.n_trusted + place for place, j in enumerate(layout.modelled)}
        column |= {p + place: place for place in range(len(layout.roles.covariates))}
        return [(column[order.lesser], column[order.greater]) for order in model.ruleset.orders]

    def _rows(self, values: Any, groups: Array) -> Rows:
        return Rows.of(self.coding, self.classes, self.reading.amounts(values), groups)

    def _weigh(self, model: Model, values: Any, groups: Array) -> tuple[Evidence, Odds]:
        rows = self._rows(values, groups)
        evidence = weighing.weigh(rows, self.mixture, screen=self.classes.steady)
        evidence = weighing.with_orders(evidence, rows.values, self._orders(model))
        if len(knotted := self.separate.in_knot(self.coding, rows.coded)):
            evidence = weighing.with_knot(evidence, knotted)
        return evidence, self.mixture.odds(evidence, groups)

    def scores(self, model: Model, values: Any, groups: Array) -> Scores:
        return _scores(*self._weigh(model, values, groups))

    def with_leads(self, model: Model, values: Any, groups: Array) -> Scores:
        evidence, odds = self._weigh(model, values, groups)
        scores = _scores(evidence, odds)
        return scores | {LEADS: _leads(evidence, odds, model.flags(scores))}

    def measured(self, model: Model, values: Any, groups: Array) -> Scores:
        distance2, degrees = weighing.measure(self._rows(values, groups), self.mixture)
        return {"distance2": distance2, "p_value": chi2_tail(distance2, degrees)[0]}

    def _all_leads(self, model: Model, values: Any, groups: Array) -> Array:
        return _leads(*self._weigh(model, values, groups), np.ones(len(groups), bool))

    def cell_posteriors(
        self, model: Model, values: Any, groups: Array, leads: Array | None = None
    ) -> Array:
        leads = self._all_leads(model, values, groups) if leads is None else leads
        return leads["posteriors"].T

    def suspect_cells(
        self, model: Model, values: Array, groups: Array, leads: Array | None = None
    ) -> tuple[Array, Array]:
        """The cells to blame; then, while the rest of a row is outlying, those of the rest."""
        leads = self._all_leads(model, values, groups) if leads is None else leads
        values = values.copy()
        own = values[len(values) - len(model.layout.modelled) :]
        rank = np.zeros(own.shape, np.int64)
        rival = np.full(len(groups), -1)
        rows = np.arange(len(groups))
        for turn in range(len(own)):
            going = leads["shares"].max(axis=1) >= 0
            rows, leads = rows[going], leads[going]
            found, close = ranked_by_blame(leads["shares"].T)
            rank[:, rows] += (found > 0) * (found + rank[:, rows].max(axis=0))
            rival[rows] = -1 if turn else close
            own[rank > 0] = np.nan
            # What a wrong unit spares was judged beside the repair, and would look odd alone.
            if not len(rows := rows[leads["form"] < 0.5]):
                break
            evidence, odds = self._weigh(model, values[:, rows], groups[rows])
            outlying = odds.log_odds > max(model.threshold, _FURTHER_ODDS)
            rows, leads = rows[outlying], _leads(evidence, odds, outlying)[outlying]
        return rank, rival

    def sure_slips(self, leads: Array | None) -> tuple[Array, Array] | None:
        """Only from so many rows are the rates of the slips known well enough."""
        if leads is None or not self.classes.steady:
            return None
        return leads["cells"].T, leads["factor"]

    def inward(
        self, model: Model, values: Array, groups: Array, edited: Callable[[], Array]
    ) -> tuple[Array, Array]:
        """Only the suspect cells move, from their edited values as far back as the row passes."""
        repaired = edited()
        k = len(values) - len(repaired)
        away = values[k:] - repaired
        away[[not margin.open for margin in self.coding.margins[self.coding.n_trusted :]]] *= 0

        def is_out(share: Array) -> Array:
            trial = np.vstack([values[:k], repaired + np.expm1(share) * unit * away])
            return model.flags(self.scores(model, trial, groups))

        # The search runs over the log of the distance, which may be absurd.
        spread = model.estimate.spread[groups, k:].T
        unit = 1 / np.maximum(np.fmax.reduce(np.abs(away) / spread, axis=0), 1e-9)
        share = last_inside(is_out, np.zeros(len(groups)), np.log1p(1 / unit), steps=_PULL_STEPS)
        return repaired, np.expm1(share) * unit * away

    def mixed_units(self, model: Model) -> dict[int, tuple[float, ...]]:
        rows = self.mixture.forms * self.mixture.single[-1] * model.n_rows / len(self.mixture.forms)
        units = np.array(KNOWN_UNITS)
        seen = rows[:, UNITS].reshape(len(rows), 2, -1).sum(axis=1) >= _SEEN_ROWS
        return {
            j: tuple(units[own].tolist())
            for j, own in zip(model.layout.modelled, seen, strict=True)
        }

    def slip_odds(self) -> dict[float, float]:
        forms = self.mixture.shared_forms
        return dict(zip((1 / FACTORS).tolist(), forms / forms[SIZE:LEVEL].sum(), strict=False))

    def population_of(self, model: Model, values: Any) -> Array:
        return self.separate.of(self.coding, self.reading.amounts(values))

    def _table(self, model: Model) -> pd.DataFrame:
        roles = model.layout.roles
        typical = np.full((len(roles.numeric), len(self.separate.share)), np.nan)
        typical[model.layout.modelled] = self.separate.typical[self.coding.n_trusted :]
        typical[len(roles.variables) :] = self.separate.typical[: len(roles.covariates)]
        typical = model.ruleset.deduce(typical, np.isnan(typical))
        table: dict[Hashable, Any] = {"share": self.separate.share}
        for variable, values in zip(roles.variables, typical, strict=False):
            shown = [variable.label(value) for value in values] if variable.labels else values
            table["typical_share" if variable.name == "share" else variable.name] = shown
        return pd.DataFrame(table).rename_axis("population")

    def members(self, model: Model) -> dict[str, Any]:
        return {"mixture": self.mixture, "populations": self._table(model)}

    def parameters(self) -> dict[str, Array]:
        rates = self.mixture.by_kind.sum(axis=1)
        return {
            "df": np.full(len(rates), self.classes.df),
            "scale": np.ones(len(rates)),
            "error_rate": rates,
            "n_classes": self.classes.sizes,
        }

    def estimates(self, model: Model) -> dict[str, xr.DataArray]:
        layout = model.layout
        dims = {"variable": layout.modelled_names, "side": ["low", "high"]}
        return {
            "error_rates": labelled(layout, self.mixture.by_kind, kind=list(KINDS)),
            "extreme_rates": labelled(layout, self.mixture.extremes, **dims),
        }

    def facts(self, model: Model) -> dict[str, str]:
        shares = ", ".join(map(whole_percent, self.separate.share))
        return {
            "parameters": f"mixtures={self.classes.n_members}, classes={self.classes.sizes[-1]}, "
            f"error_rate={self.mixture.by_kind[-1].sum():.4g}",
            "populations": f"{len(self.separate.share)}, with {shares} of the rows"
            * ("," in shares),
        }

    def verify(self, model: Model) -> None:
        self.reading.verify(model.layout, self.coding, self.classes)
        self.mixture.verify(model.layout.n_groups, len(model.layout.modelled))
        self.separate.verify(self.coding)
