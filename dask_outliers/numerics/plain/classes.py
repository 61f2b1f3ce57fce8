"""Rows under every class of their group, in batches. Arrays have the rows first, classes last."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array, by_gap_count, stretches
from dask_outliers.numerics.class_tables import FAINT, LEAST_PIVOT, NEGLIGIBLE, Factors, Tables

_BATCH_CELLS = 1 << 19  # bounds a batch's largest array


class _Group(NamedTuple):
    """A group's classes, and their factors with the classes last.

    The `maps` take a row's observed points, and a 1 for each of them, to its whitened residuals,
    to Q r, and to the scores' own Q r.
    """

    classes: slice
    own: Factors
    maps: tuple[Array, Array, Array]


class _Gaps(NamedTuple):
    """For the rows `at` of a batch, which have equally many: their places, root and solved part."""

    at: slice
    places: Array
    root: Array
    solved: Array


class _Batch(NamedTuple):
    rows: Array
    group: _Group
    parts: list[_Gaps]
    q: Array
    pulled: Array
    distance2: Array
    weight: Array
    log_densities: Array


_groups: weakref.WeakKeyDictionary[Tables, dict[int, _Group]] = weakref.WeakKeyDictionary()


def _group(tables: Tables, g: int) -> _Group:
    known = _groups.setdefault(tables, {})
    if g not in known:
        classes = slice(*tables.first[g : g + 2])
        own = Factors(*(np.moveaxis(array[classes], 0, -1).copy() for array in tables.factors))

        def mapping(matrix: Array) -> Array:
            return np.concatenate([matrix, -matrix * own.center[: len(matrix), None]])

        matrices = (own.whitening.transpose(1, 0, 2), own.precision, own.score_precision)
        one, two, three = map(mapping, matrices)
        known[g] = _Group(classes, own, (one, two, three))
    return known[g]


def _mapped(matrix: Array, x: Array, blank: Array) -> Array:
    return np.tensordot(np.hstack([np.where(blank, 0, x), ~blank]), matrix, 1)


def _forward(root: Array, columns: Array) -> Array:
    """Solve for (n, m, any, classes) columns with (n, m, m, classes) lower roots, in place."""
    for j in range(root.shape[1]):
        if j:
            columns[:, j] -= np.einsum("nkc,nkac->nac", root[:, j, :j], columns[:, :j])
        columns[:, j] /= root[:, j, j, None]
    return columns


def _eliminate(precision: Array, pulled: Array, places: Array) -> tuple[Array, Array, Array]:
    """The gaps' root and solved part, and half their log determinant."""
    n, m = places.shape
    lower = np.empty((n, m + 1, m, precision.shape[-1]))
    lower[:, :m] = precision[places[:, :, None], places[:, None]]
    lower[:, m] = pulled[np.arange(n)[:, None], places]
    pivots = np.empty(lower[:, m].shape)
    for j in range(m):
        if j:
            lower[:, j:, j] -= np.einsum("nikc,nkc->nic", lower[:, j:, :j], lower[:, j, :j])
        pivots[:, j] = lower[:, j, j] = np.sqrt(np.maximum(lower[:, j, j], LEAST_PIVOT))
        lower[:, j + 1 :, j] /= pivots[:, j, None]
    return lower[:, :m], lower[:, m], np.log(pivots).sum(axis=1)


def _squares(vectors: Array) -> Array:
    return np.einsum("nac,nac->nc", vectors, vectors)


def _score_gaps(group: _Group, x: Array, blank: Array, distance2: Array, volume: Array) -> None:
    """Undo what the gaps among the scores do to the scores' own density."""
    for at, places in by_gap_count(blank):
        pulled = _mapped(group.maps[2], x[at], blank[at])
        _, solved, own = _eliminate(group.own.score_precision, pulled, places)
        distance2[at] += _squares(solved)
        volume[at] -= own


def _weighed(tables: Tables, coded: Any, rows: Array, last: Array | None) -> _Batch:
    """Some rows of one group, by their numbers of gaps. Those marked `last` are eliminated last."""
    x, states, groups = (array[rows] for array in coded)
    group = _group(tables, groups[0])
    e = tables.n_scores
    blank = np.isnan(x)
    counts = blank.sum(axis=1)
    distance2 = _squares(_mapped(group.maps[0], x, blank))
    pulled = _mapped(group.maps[1], x, blank)
    volume = np.zeros(distance2.shape)
    _score_gaps(group, x[:, :e], blank[:, :e], distance2, volume)
    order = np.argsort(2 * ~blank + (0 if last is None else last[rows]), axis=1, kind="stable")
    parts = []
    for at in stretches(counts):
        places = order[at, : counts[at.start]]
        root, solved, own = _eliminate(group.own.precision, pulled[at], places)
        distance2[at] -= _squares(solved)
        volume[at] += own
        parts.append(_Gaps(at, places, root, solved))
    np.maximum(distance2, 0, out=distance2)
    q = (~blank[:, e:]).sum(axis=1)[:, None]
    logs = group.own.log_base - volume - (tables.df + q) / 2 * np.log1p(distance2 / tables.df)
    if states.size:
        logs += np.vstack([group.own.log_chances, 0 * logs[:1]])[states].sum(axis=1)
    logs = logs.reshape(len(rows), tables.n_members, -1)
    top = logs.max(axis=2, keepdims=True)
    logs -= top
    weight = np.exp(np.maximum(logs, NEGLIGIBLE)) * (logs > NEGLIGIBLE)
    total = weight.sum(axis=2, keepdims=True)
    weight = (weight / total).reshape(distance2.shape)
    log_densities = (top + np.log(total))[..., 0] + tables.log_t[q]
    return _Batch(rows, group, parts, q, pulled, distance2, weight, log_densities)


def _batches(coded: Any, tables: Tables, last: Array | None = None) -> Iterator[_Batch]:
    points, _, groups = coded
    counts = np.isnan(points).sum(axis=1)
    order = np.lexsort((counts, groups))
    cells = ((counts + 1) * points.shape[1] * np.diff(tables.first)[groups])[order]
    batch = cells.cumsum() // _BATCH_CELLS + groups[order]
    return (_weighed(tables, coded, order[at], last) for at in stretches(batch))


def _completed(batch: _Batch, x: Array, weight: Array) -> tuple[Array, Array]:
    """The residuals with their gaps' means; and the weighted sum of the gaps' covariances."""
    center = batch.group.own.center
    d, n_classes = center.shape
    residual = x[..., None] - center
    covariance = np.zeros(d * d * n_classes)
    for at, places, root, solved in batch.parts:
        if not (m := places.shape[1]):
            continue
        inverse = _forward(root, np.eye(m)[..., None] + np.zeros(root.shape))
        means = -np.einsum("nkjc,nkc->njc", inverse, solved)
        residual[np.arange(at.start, at.stop)[:, None], places] = means
        own = np.einsum("nkic,nkjc->nijc", inverse, inverse) * weight[at, None, None]
        cells = (places[:, :, None] * d + places[:, None])[..., None] * n_classes
        np.add.at(covariance, (cells + np.arange(n_classes)).ravel(), own.ravel())
    return residual, covariance.reshape(d, d, n_classes)


def expect(rows: Any, weights: Array, tables: Tables) -> tuple[Array, ...]:
    points, states, _ = rows
    n_classes, d = tables.factors.center.shape
    likelihood = np.zeros(tables.n_members)
    count, mass = np.zeros((2, n_classes))
    sums = np.zeros((d, n_classes))
    cross = np.zeros((d, d, n_classes))
    by_level = np.zeros(tables.factors.log_chances.T.shape)
    for batch in _batches(rows, tables):
        own = batch.group.classes
        given = weights[batch.rows]
        likelihood += (given * batch.log_densities).sum(axis=0)
        weight = batch.weight * np.repeat(given, batch.weight.shape[1] // given.shape[1], axis=1)
        robust = weight * (tables.df + batch.q) / (tables.df + batch.distance2)
        residual, covariance = _completed(batch, points[batch.rows], weight)
        residual = residual.transpose(2, 1, 0).copy()
        weighted = residual * robust.T[:, None]
        count[own] += weight.sum(axis=0)
        mass[own] += robust.sum(axis=0)
        sums[:, own] += weighted.sum(axis=2).T
        cross[..., own] += (weighted @ residual.transpose(0, 2, 1)).T + covariance
        levels = np.zeros((len(by_level) + 1, len(weight)))
        levels[states[batch.rows], np.arange(len(weight))[:, None]] = 1
        by_level[:, own] += levels[:-1] @ weight
    return likelihood, count, mass, sums, cross * np.tri(d)[..., None], by_level


def _away(batch: _Batch, tables: Tables) -> Array:
    e = tables.n_scores
    precision = batch.group.own.precision
    pulled = batch.pulled[:, e:]
    pivot = np.empty(pulled.shape)
    pivot[:] = np.einsum("aac->ac", precision)[e:]
    for at, places, root, solved in batch.parts:
        if places.shape[1]:
            entries = _forward(root, precision[places, e:])
            pulled[at] -= np.einsum("nkac,nkc->nac", entries, solved)
            pivot[at] -= np.einsum("nkac,nkac->nac", entries, entries)
    gain = pulled**2 / np.maximum(pivot, LEAST_PIVOT)
    gain /= tables.df + np.maximum(batch.distance2[:, None] - gain, 0)
    return np.einsum("nac,nc->na", gain, batch.weight) * (tables.df + batch.q - 1)


def survey(rows: Any, tables: Tables, want_cells: bool) -> tuple[Array, ...]:
    points, states, _ = rows
    n, d = points.shape
    e = tables.n_scores
    log_densities = np.empty((n, tables.n_members))
    distances = np.empty(n)
    away = np.empty((n, (d - e) * want_cells))
    rarity = np.empty((n, states.shape[1] * want_cells))
    for batch in _batches(rows, tables):
        at = batch.rows
        log_densities[at] = batch.log_densities
        distances[at] = (batch.weight * batch.distance2).sum(axis=1) / tables.n_members
        if want_cells:
            away[at] = np.where(np.isnan(points[at, e:]), 0, _away(batch, tables))
            rare = (batch.weight * (batch.weight > FAINT)) @ np.exp(-batch.group.own.log_chances.T)
            rarity[at] = np.take_along_axis(rare, states[at], axis=1) * (states[at] >= 0)
    return log_densities, distances, away / tables.n_members, rarity / tables.n_members


def condition(rows: Any, targets: Array, tables: Tables, width: int) -> list[Array]:
    points = rows[0]
    shape = (len(points), tables.n_members, tables.sizes.max())
    weights = np.zeros(shape)
    widening = np.ones(shape)
    offsets = np.zeros((width, *shape))
    roots = np.ones((width, width, *shape))
    beyond = np.arange(points.shape[1]) - targets[:, None]
    for batch in _batches(rows, tables, (beyond >= 0) & (beyond < width)):
        size = batch.weight.shape[1] // tables.n_members

        def by_member(array: Array, size: int = size) -> Array:
            return array.reshape(*array.shape[:-1], tables.n_members, size)

        wider = (tables.df + batch.distance2) / (tables.df + batch.q)
        weights[batch.rows, :, :size] = by_member(batch.weight / tables.n_members)
        widening[batch.rows, :, :size] = by_member(wider)
        for at, _, root, solved in batch.parts if width else ():
            own = batch.rows[at]
            offsets[:, own, :, :size] = by_member(solved[:, -width:].transpose(1, 0, 2))
            corner = root[:, -width:, -width:].transpose(1, 2, 0, 3)
            roots[:, :, own, :, :size] = by_member(corner)
    return [weights, widening, offsets, roots]


def predict(rows: Any, targets: Array, tables: Tables) -> tuple[Array, Array, Array]:
    weights, widening, offsets, roots = condition(rows, targets, tables, 1)
    center = tables.factors.center[tables.of_rows(rows[2]), targets[:, None, None]]
    return weights, center - offsets[0] / roots[0, 0], np.sqrt(widening) / roots[0, 0]


def densities(laws: Any, df: Array, points: Array, wanted: Array) -> Array:
    weight, center, scale = laws
    i, k = np.nonzero(wanted)
    height = np.full(weight.shape, -np.inf)
    np.log(weight / scale * weight.shape[1], where=weight > 0, out=height)
    nu = df[i, None, None]
    away2 = ((points[i, k, None, None] - center[i]) / scale[i]) ** 2
    logs = height[i] - (nu + 1) / 2 * np.log1p(away2 / nu)
    top = logs.max(axis=2, initial=-np.inf)
    sums = np.exp(np.maximum(logs - top[..., None], -100)).sum(axis=2)
    out = np.zeros(points.shape)
    out[i, k] = (top + np.log(sums)).mean(axis=1)
    return out


def k_means(points: Array, bounds: Array, seeds: Array, sizes: Array, n_steps: int) -> Array:
    labels = np.zeros(len(points), np.int64)
    for g in np.flatnonzero(sizes > 1):
        own = points[bounds[g] : bounds[g + 1]]
        centers = points[seeds[g, : sizes[g]]]
        for _ in range(n_steps if len(own) else 0):
            distance2 = _squares(own[:, :, None] - centers.T)
            nearest = (distance2 * (1 - 1e-9) <= distance2.min(axis=1)[:, None]).argmax(axis=1)
            members = nearest == np.arange(sizes[g])[:, None]
            counts = members.sum(axis=1)[:, None]
            centers = np.where(counts, members @ own / np.maximum(counts, 1), centers)
            labels[bounds[g] : bounds[g + 1]] = nearest
    return labels
