"""The model for whole files: populations, zeros, counts and categories, with errors in cells."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_outliers.data.layout import Layout
from dask_outliers.engine.source import Source
from dask_outliers.engine.tempering import tempered
from dask_outliers.errors import listing
from dask_outliers.methods.base import model_fields
from dask_outliers.methods.cellwise import Cellwise
from dask_outliers.model.detectors.mixture import MixtureDetector
from dask_outliers.model.mixture_predictor import MixturePredictor
from dask_outliers.model.model import Model
from dask_outliers.model.reading import Reading
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import fixed_point
from dask_outliers.numerics.gaussian import Moments, expected_moments, independent
from dask_outliers.numerics.mixture.fitting import ROUNDS, Fit, Sums, fit_sample
from dask_outliers.numerics.mixture.margins import Coding, margin_of
from dask_outliers.numerics.mixture.populations import Cluster, find_clusters

_CLUSTER_ROWS = 3000  # show a population of 4%, and the larger classes of the fit find rarer ones
_FINISHING = 4  # samples' worth of rows in the pass over a large file; more add no accuracy
_THINNING_STREAM = -4  # apart from those of the sample and of the donors
_LEAST_VALUES = 3  # of each variable, for a group to have a model of its own
_RIDGE = 1e-7  # keeps the scatter of a whole file regular, however wide that is


def _shuffled(block: Block, seed: int) -> Array:
    """The rows by group, in an order that depends on their values and not on their places."""
    keys = np.zeros(len(block), np.uint64)
    for column in np.nan_to_num(block.values, nan=np.pi) + 0.0:
        keys = keys * np.uint64(0x9E3779B97F4A7C15) + (column.view(np.uint64) >> np.uint64(12))
    order = np.lexsort((block.weights, keys, block.groups))
    keys = keys[order]
    firsts = np.flatnonzero(
        np.diff(keys, prepend=~keys[:1]) | np.diff(block.groups, prepend=-1).view(np.uint64)
    )
    copies = np.arange(len(keys)) - np.repeat(firsts, np.diff(firsts, append=len(keys)))
    draws = uniforms(keys + copies.view(np.uint64), seed, _THINNING_STREAM)
    return order[np.lexsort((draws, block.groups))]


def _coding(layout: Layout, reading: Reading, amounts: Array) -> Coding:
    """The margins, from the rows of the pooled sample."""
    roles = layout.roles
    shapes = [(v.domain.points, v.domain.step, v.domain.kind) for v in roles.numeric]
    p = len(roles.variables)
    coded = [
        (range(max(n, 1)), 1.0, "category") for n in (*reading.n_levels, *[2] * len(reading.routed))
    ]
    columns = [*shapes[p:], *coded, *shapes[:p]]
    margins = [
        margin_of(values[~np.isnan(values)], points, step, closed=kind in ("ordinal", "category"))
        for values, (points, step, kind) in zip(amounts, columns, strict=True)
    ]
    ordinal = [kind in ("ordinal", "count") for *_, kind in columns]
    return Coding.of(margins, reading.n_trusted, amounts, ordinal)


def _regular(estimate: Estimate) -> Estimate:
    variances = np.diagonal(estimate.scatter, axis1=1, axis2=2)
    added = np.where(variances > 0, _RIDGE * variances, 1e-12 * (1 + estimate.center**2))
    return replace(estimate, scatter=estimate.scatter + added[:, None] * np.eye(added.shape[1]))


def _whole(block: Block) -> Estimate:
    """The mean and covariance of each group, by EM."""

    def step(estimate: Estimate, _: Array) -> Estimate:
        return _regular(expected_moments(block, estimate).maximize(estimate))

    return fixed_point(step, _regular(independent(block)), max_iter=30, tolerance=1e-4).estimate


def _finishing_sums(
    block: Block,
    fit: Fit,
    reading: Reading,
    whole: Estimate,
    places: Array,
    rates: Array,
    seed: int,
) -> tuple[Sums, Moments]:
    """Of the rows that a draw on their place in the file keeps, so whatever the partitions."""
    kept = uniforms(block.rows, seed, _THINNING_STREAM) < block.lookup(rates * (places >= 0))
    block = block.select(kept)
    amounts = reading.amounts(block.values)
    groups = places[block.groups]
    trust = fit.trust(amounts, groups)
    moments = expected_moments(block, whole, block.weights * (trust > 0.5))
    return fit.sums(amounts, groups, trust, block.weights), moments


def _doubt(cluster: Cluster, names: list[object]) -> str | None:
    share = f"{cluster.share:.0%} of the rows"
    if cluster.verdict == "unexplained":
        return (
            f"{share} form a separate population that no category or covariate explains. They are "
            "not flagged for that: see model.populations, and check that they belong in the file."
        )
    if cluster.verdict != "slip" or cluster.share < 0.05:
        return None
    columns = listing(names[j] for j in cluster.columns)
    size = f"{max(cluster.factor, 1 / cluster.factor):.7g} times too "
    fault = (
        "swapped" if cluster.factor == 1 else size + ("large" if cluster.factor > 1 else "small")
    )
    return f"in {share}, {columns} seem to be {fault}. They are flagged as errors."


@dataclass(frozen=True, kw_only=True)
class Mixture(Cellwise):
    """Model a whole file, with its populations, zeros, counts and categories, and find its errors.

    This is the method "auto". Pass it to `fit`, or pass the name "mixture" and the settings as
    keywords. It chooses a scale for each column itself, whatever `transform` says.

    Parameters
    ----------
    cutoff
        The posterior probability of an error above which a row is an outlier.
    design_effect
        Weights more uneven than this are flattened to it, which steadies the fills and biases
        their totals. None uses them as they are. Whether a record is wrong never depends on them.
    max_iter
        The most steps of EM. The method takes 10, so fewer leave it unfinished.

    References
    ----------
    Ghosh-Dastidar, B. and Schafer, J. L. (2006). Outlier detection and editing procedures for
    continuous multivariate data.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> columns = ["turnover", "wages", "purchases", "employees", "industry"]
    >>> method = dask_outliers.Mixture(cutoff=0.9)
    >>> scored = firms.outliers.detect(method, columns=columns, transform="auto")
    >>> scored["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "mixture"
    whole_files = True
    design_effect: float | None = None

    def fit(self, source: Source) -> Model:
        if self.design_effect is not None:
            source = tempered(source, self.design_effect)
        layout = source.layout
        sample = source.sample
        counts = sample.group_sums(~np.isnan(sample.values[layout.n_covariates :]))
        sparse = np.flatnonzero(counts[:, :-1].min(axis=0) < _LEAST_VALUES).tolist()
        failures = {
            g: f"column {layout.roles.columns[counts[:, g].argmin()]!r} has too few values."
            for g in sparse
        }
        healthy = ~np.isin(np.arange(layout.n_groups), sparse)
        places = np.where(healthy, healthy.cumsum() - 1, -1)

        reading = Reading.of(layout)
        order = _shuffled(sample, source.seed)
        order = order[healthy[sample.groups[order]]]
        amounts = reading.amounts(sample.values[:, order])
        groups = places[sample.groups[order]]
        weights = sample.weights[order]
        pooled = groups == groups[-1]
        coding = _coding(layout, reading, amounts[:, pooled])
        strata = np.full(len(groups), -1)
        known, at = np.unique(sample.rows[order][~pooled], return_index=True)
        if len(known):
            place = np.minimum(np.searchsorted(known, sample.rows[order]), len(known) - 1)
            strata = np.where(known[place] == sample.rows[order], groups[at][place], -1)
        some = np.flatnonzero(pooled)[:_CLUSTER_ROWS]
        clusters = find_clusters(coding, amounts[:, some], strata[some], source.seed)
        fit, trust = fit_sample(coding, clusters, amounts, groups, source.seed, self.max_iter)

        accepted = np.zeros(len(sample), bool)
        accepted[order] = trust > 0.5
        whole = _whole(replace(sample, weights=sample.weights * accepted))
        if source.exhaustive:
            sums = fit.sums(amounts, groups, trust, weights)
        else:
            rates = _FINISHING * sample.sizes / source.n_rows
            arguments = (fit, reading, whole, places, rates, source.seed)
            sums, moments = source.reduce(_finishing_sums, *arguments)
            whole = _regular(moments.maximize(whole))
        judging, filling = fit.finished(sums)

        variables = layout.roles.variables
        names = [None] * reading.n_trusted + layout.roles.columns
        fields, _ = model_fields(
            self,
            source,
            converged=np.full(layout.n_groups, self.max_iter >= sum(ROUNDS)),
            n_iter=min(sum(ROUNDS), self.max_iter),
            failures=failures,
            doubts=list(filter(None, (_doubt(cluster, names) for cluster in clusters.clusters))),
        )
        nominal = [False] * reading.n_trusted + [v.domain.kind == "category" for v in variables]
        detector = MixtureDetector(
            reading=reading,
            coding=fit.coding,
            classes=judging,
            mixture=fit.rates,
            separate=clusters.populations(amounts[:, pooled], (weights * trust)[pooled], nominal),
        )
        asked = [j for j, variable in enumerate(variables) if not variable.routed]
        observed = counts[asked].min(axis=0, initial=np.inf) / sample.sizes
        predictor = MixturePredictor(
            estimate=whole.take(np.flatnonzero(healthy)),
            reading=reading,
            coding=fit.coding,
            classes=filling,
            observed=np.clip(observed, 0.2, 1)[healthy],
        )
        threshold = float(special.logit(self.cutoff))
        return Model(**fields, threshold=threshold, detector=detector, predictor=predictor)
