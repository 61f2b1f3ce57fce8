"""The model for whole files: populations, zeros, counts and categories, with errors in cells."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from dask_outliers.data.layout import Layout
from dask_outliers.engine.partitions import side_by_side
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
from dask_outliers.numerics.mixture.populations import Clusters, Populations, find_clusters
from dask_outliers.numerics.shuffling import shuffled

_CLUSTER_ROWS = 3000  # show a population of 4%, and the larger classes of the fit find rarer ones
_FINISHING = 4  # samples' worth of rows in the pass over a large file; more add no accuracy
_AMPLE_ROWS = 150_000  # in each group: the pass then has all the rows that it takes
_THINNING_STREAM = -4  # apart from those of the sample and of the donors
_LEAST_VALUES = 3  # of each variable, for a group to have a model of its own
_NOTABLE = 0.05  # a smaller cluster of slips is just some errors, and the edits show it
_OVERSAMPLED = 3.0  # a population that the design samples at such a rate is known to the user
_LEAST_OBSERVED = 0.2  # so that one rare column does not make the redrawn classes wild in all
_RIDGE = 1e-7  # keeps the scatter of a whole file regular, however wide that is


def _coding(layout: Layout, reading: Reading, amounts: Array) -> Coding:
    """The margins, from the rows of the pooled sample."""
    roles = layout.roles
    numeric = (*roles.variables, *roles.predictors)
    shapes = [(v.domain.points, v.domain.step, v.domain.kind) for v in numeric]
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
    coding = Coding.of(margins, reading.n_trusted, amounts, ordinal)
    echoed = [reading.n_trusted + roles.position(trend.name) for trend in roles.trends]
    echoes = tuple(enumerate(echoed, len(roles.covariates)))
    margins = list(coding.margins)
    for echo, variable in echoes:  # on one scale, a unit that stays the same lies on a line
        margins[echo] = margins[variable]
    return Coding(tuple(margins), coding.n_trusted, echoes)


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


def _doubts(clusters: Clusters, separate: Populations, names: list[Hashable]) -> Iterator[str]:
    pairs = zip(clusters.real, separate.share, strict=False)
    unexplained = [
        each.share
        for each, share in pairs
        if each.verdict == "unexplained" and each.share < _OVERSAMPLED * share
    ]
    if shares := [f"{share:.0%}" for share in unexplained]:
        form = "form a separate population" if len(shares) == 1 else "form separate populations"
        yield (
            f"{' and '.join(shares)} of the rows {form} that no category or covariate explains. "
            "They are not flagged for that: see model.populations, and check that they belong in "
            "the file."
        )
    for cluster in clusters.clusters:
        if cluster.verdict == "slip" and cluster.share >= _NOTABLE:
            size = max(cluster.factor, 1 / cluster.factor)
            fault = f"{size:.7g} times too {'large' if cluster.factor > 1 else 'small'}"
            yield (
                f"in {cluster.share:.0%} of the rows, {listing(names[j] for j in cluster.columns)} "
                f"seem to be {'swapped' if size == 1 else fault}. They are flagged as errors."
            )


def _strata(rows: Array, groups: Array) -> Array:
    """For the rows of the last, pooled group, their own group if they are sampled in it; or -1."""
    pooled = groups == groups[-1]
    own = pd.Series(groups[~pooled], rows[~pooled])
    return own.reindex(rows[pooled], fill_value=-1).to_numpy()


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
        failures = {
            g: f"column {layout.roles.columns[counts[:, g].argmin()]!r} has too few values."
            for g in np.flatnonzero(counts[:, :-1].min(axis=0) < _LEAST_VALUES).tolist()
        }
        healthy = ~np.isin(np.arange(layout.n_groups), list(failures))
        places = np.where(healthy, healthy.cumsum() - 1, -1)

        reading = Reading.of(layout)
        order = shuffled(sample, source.seed)
        order = order[healthy[sample.groups[order]]]
        amounts = reading.amounts(sample.values[:, order])
        groups = places[sample.groups[order]]
        weights = sample.weights[order]
        pooled = groups == groups[-1]
        coding = _coding(layout, reading, amounts[:, pooled])
        strata = _strata(sample.rows[order], groups)[:_CLUSTER_ROWS]
        clusters = find_clusters(coding, amounts[:, pooled][:, :_CLUSTER_ROWS], strata, source.seed)
        ample = bool(source.n_rows[healthy].min() > _AMPLE_ROWS)
        fit, trust = fit_sample(
            coding, clusters, amounts, groups, source.seed, self.max_iter, side_by_side, ample=ample
        )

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
        nominal = [False] * reading.n_trusted + [v.domain.kind == "category" for v in variables]
        separate = clusters.populations(amounts[:, pooled], (weights * trust)[pooled], nominal)
        names = [None] * reading.n_trusted + layout.roles.columns
        fields, _ = model_fields(
            self,
            source,
            converged=np.full(layout.n_groups, self.max_iter >= sum(ROUNDS)),
            n_iter=min(sum(ROUNDS), self.max_iter),
            failures=failures,
            doubts=list(_doubts(clusters, separate, names)),
        )
        detector = MixtureDetector(
            reading=reading,
            coding=fit.coding,
            classes=judging,
            mixture=fit.rates,
            separate=separate,
        )
        asked = [j for j, variable in enumerate(variables) if not variable.routed]
        observed = counts[asked].min(axis=0, initial=np.inf) / sample.sizes
        predictor = MixturePredictor(
            estimate=whole.take(np.flatnonzero(healthy)),
            reading=reading,
            coding=fit.coding,
            classes=filling,
            observed=np.clip(observed, _LEAST_OBSERVED, 1)[healthy],
        )
        threshold = float(special.logit(self.cutoff))
        return Model(**fields, threshold=threshold, detector=detector, predictor=predictor)
