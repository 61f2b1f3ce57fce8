"""WAID: the robust regression trees of Chambers, Hentges and Zhao (2004, section 3)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.errors import check_choice, listing
from dask_outliers.methods.base import Method, check_between, check_count, model_fields
from dask_outliers.model.detectors.tree import TreeDetector
from dask_outliers.model.model import Model
from dask_outliers.model.predictors import NodePredictor
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.quantiles import quantile
from dask_outliers.numerics.tree_growth import Grower, Grown, Points
from dask_outliers.numerics.tree_histograms import Binning
from dask_outliers.numerics.trees import Weighting, classify

#: A MAD of n rows is as uncertain as a standard deviation of 0.37 n. Student's t then puts a
#: point 3.5 scales out further by a factor of about 1 + 9/n.
_SMALL_NODE = 9


def _percentiles(sample: Block, n_numeric: int, classes: int, min_rows: int) -> Array:
    """The limits between classes, (groups, covariates, limits).

    They count rows: by weight, the large firms of a take-all stratum would share one class.
    An outermost class spans a whole tail, which no constant predicts, so it is halved again and
    again while `min_rows` remain. A group that runs out of rows repeats its last limit.
    """
    sample = replace(sample, weights=np.ones(len(sample)))
    covariates = sample.values[:n_numeric]
    edges = [quantile(sample, covariates, k / classes) for k in range(1, classes)]
    rows = sample.sizes[:, None]
    parts = 2 * classes
    while (enough := rows >= parts * min_rows).any():
        lowest = np.where(enough, quantile(sample, covariates, 1 / parts), edges[0])
        highest = np.where(enough, quantile(sample, covariates, 1 - 1 / parts), edges[-1])
        edges = [lowest, *edges, highest]
        parts *= 2
    return np.nan_to_num(np.stack(edges, axis=-1))


@dataclass(frozen=True, kw_only=True)
class WAID(Method):
    """A robust regression tree, in which an outlier keeps a low weight from stage to stage.

    Pass it to `fit`, or pass the name "waid" and the settings as keywords.

    Parameters
    ----------
    leaves
        The most leaves of a tree.
    min_rows
        The fewest rows of a node.
    classes
        The number of percentile classes into which a numeric covariate is cut. The outermost
        two are then halved repeatedly, down to `min_rows` rows.
    non_monotone
        Numeric covariates whose classes may be split in any order, as categories are.
    psi
        The weight function.
    option
        With several variables, 1 weights each cell, 2 gives a row the mean of its cells'
        weights, and 3 weights a row by its distance.
    cutoff
        A row is an outlier if its mean weight is below that of a value this many scales out.
    max_iter
        The most reweighting steps for a node's centre.

    References
    ----------
    Chambers, R., Hentges, A. and Zhao, X. (2004). Robust automatic methods for outlier and
    error detection. Journal of the Royal Statistical Society A, 167, 323-339.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.WAID(leaves=10)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name: ClassVar[str] = "waid"

    leaves: int = 50
    min_rows: int = 5
    classes: int = 100
    non_monotone: tuple[Hashable, ...] = ()
    psi: Literal["bisquare", "huber"] = "bisquare"
    option: Literal[1, 2, 3] = 1
    cutoff: float = 3.5
    max_iter: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("leaves", self.leaves)
        check_count("min_rows", self.min_rows, 2)
        check_count("classes", self.classes, 2)
        check_choice("psi", self.psi, ("bisquare", "huber"))
        check_choice("option", self.option, (1, 2, 3))
        check_between("cutoff", self.cutoff, 0, np.inf)
        names = self.non_monotone
        object.__setattr__(
            self, "non_monotone", tuple(names) if isinstance(names, list | tuple) else (names,)
        )

    def _grower(self, source: Source, edges: Array) -> Grower:
        roles, levels = source.layout.roles, source.layout.levels
        numeric = [covariate.name for covariate in roles.predictors]
        if unknown := [c for c in self.non_monotone if c not in (*numeric, *roles.categorical)]:
            raise ValueError(f"non_monotone= names {listing(unknown)}. Add it to covariates=.")
        return Grower(
            Weighting(self.psi, int(self.option)),
            self.leaves,
            self.min_rows,
            self.max_iter,
            monotone=(*(name not in self.non_monotone for name in numeric), *[False] * len(levels)),
            n_classes=(*[edges.shape[-1] + 1] * len(numeric), *map(len, levels)),
        )

    def _grow(self, source: Source, grower: Grower, edges: Array) -> Grown:
        """Grow on the sample, then again on the file's histograms where those can serve."""
        sample, n_levels = source.sample, [len(levels) for levels in source.layout.levels]
        codes = classify(sample.values, sample.groups, edges, n_levels)
        values = sample.values[sample.n_covariates :]
        rows = Points(codes, values, sample.weights, np.ones(len(sample)), sample.groups)
        first = grower.grow(rows, sample.n_groups)
        binning = Binning(edges, n_levels, grower.n_classes, first.tree, first.nodes)
        needs_rows = self.option != 1 and len(values) > 1
        if source.exhaustive or needs_rows or not binning.affordable:
            return first
        bins = binning.points(source.reduce(binning.count), rows)
        return grower.grow(bins, sample.n_groups, None if binning.by_class else first.tree)

    def fit(self, source: Source) -> Model:
        roles = source.layout.roles
        edges = _percentiles(source.sample, len(roles.predictors), self.classes, self.min_rows)
        grower = self._grower(source, edges)
        tree, nodes, converged = self._grow(source, grower, edges)
        flat, p = ~(nodes.scale[:, 0] > 0), len(roles.columns)
        failures = {
            int(g): f"column {listing(roles.columns[j] for j in np.flatnonzero(flat[g]))} does "
            "not vary, or has too few values. Leave it out of columns=."
            for g in np.flatnonzero(flat.any(axis=1))
        }
        fields, healthy = model_fields(
            self,
            source,
            converged=converged,
            n_iter=int(tree.n_leaves.max()) if converged.all() else self.max_iter,
            failures=failures,
        )
        center, scale, size = (field[healthy].reshape(-1, p) for field in nodes)
        scale = scale * (1 + _SMALL_NODE / np.maximum(size, self.min_rows))
        tree = tree.take(healthy)
        grown = np.arange(tree.n_nodes) < 2 * tree.n_leaves[:, None] - 1
        estimate = Estimate.of(center, scale[:, :, None] ** 2 * np.eye(p))
        predictor = NodePredictor(estimate=estimate, n_nodes=tree.n_nodes)
        detector = TreeDetector(
            tree=tree,
            weighting=grower.weighting,
            edges=edges[healthy],
            node_rows=nodes.size[healthy].max(axis=2).astype(np.int64) * grown,
        )
        return Model(**fields, threshold=float(self.cutoff), detector=detector, predictor=predictor)
