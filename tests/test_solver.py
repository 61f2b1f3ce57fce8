"""The solver against brute force, and the rows that it gets against the rules as written."""

import itertools

import numpy as np
import pytest
from scipy import optimize

from dask_outliers import Rules
from dask_outliers.data.roles import Variable
from dask_outliers.data.table import Numbers
from dask_outliers.numerics import solver
from dask_outliers.numerics.solver import AT_MOST, EQUAL, Option, Problem, Row, System
from dask_outliers.rules.collection import as_rules
from dask_outliers.rules.evaluation import evaluate
from dask_outliers.rules.normal_form import Translator

P = 6


def row(factors, constant, kind):
    return Row({((j, 1),): float(x) for j, x in enumerate(factors) if x} | {(): constant}, kind)


def random_rules(rng, point, n_choices):
    """Rows that hold at `point`, and choices between two of which the first does."""

    def some(kind, room):
        factors = rng.integers(1, 4, P) * rng.choice([-1, 1], P) * (rng.permutation(P) < 3)
        return row(factors, float(-factors @ point - room), kind)

    rows = [some(EQUAL, 0), some(EQUAL, 0), *(some(AT_MOST, rng.integers(6)) for _ in range(5))]
    choices = [(some(AT_MOST, 2), some(rng.choice([EQUAL, AT_MOST]), -9)) for _ in range(n_choices)]
    return rows, choices


def problem(rows, choices, values, free, per_unit=0.0):
    rule = Option(tuple(rows), tuple(tuple(Option((x,)) for x in pair) for pair in choices))
    limits = np.array([-np.inf, np.inf, per_unit])[:, None] * np.ones(P)
    return Problem(System.of([rule], P), values[:, None], free[:, None], np.zeros((1, 1)), limits)


def dense(rows):
    factors = np.array([[x.terms.get(((j, 1),), 0) for j in range(P)] for x in rows])
    high = np.array([-x.terms[()] for x in rows])
    return optimize.LinearConstraint(
        factors, np.where([x.kind == EQUAL for x in rows], high, -np.inf), high
    )


def optimum(rows, values, free, whole=False, cost=None):
    bounds = optimize.Bounds(np.where(free, -np.inf, values), np.where(free, np.inf, values))
    cost = np.zeros(P) if cost is None else cost
    options = {"presolve": False}  # that of scipy 1.12 takes some of these for feasible
    return optimize.milp(
        cost, constraints=dense(rows), bounds=bounds, integrality=free * whole, options=options
    )


def feasible(rows, choices, values, free, whole=False):
    branches = itertools.product(*choices)
    return any(optimum([*rows, *own], values, free, whole).status == 0 for own in branches)


@pytest.mark.parametrize("seed", range(36))
def test_the_sets_are_all_the_minimal_ones_near_the_least_weight(seed):
    rng = np.random.default_rng(seed)
    point = rng.integers(0, 30, P)
    rows, choices = random_rules(rng, point, n_choices=seed % 3)
    gaps = rng.random(P) < 0.12
    values = point + rng.integers(-20, 20, P) * (rng.random(P) < 0.4) * 1.0
    weights = rng.choice([1, 1, 1.5, 4, np.inf], P)
    whole = seed % 4 == 0
    own = problem(rows, choices, np.where(gaps, np.nan, values), gaps, float(whole))
    found = {frozenset(np.flatnonzero(cells)) for cells in own.sets(weights[:, None], 1.0)[1].T}

    minimal = []
    changeable = np.flatnonzero(~gaps & (weights < np.inf))
    for size in range(len(changeable) + 1):
        for cells in map(frozenset, itertools.combinations(changeable, size)):
            free = gaps | np.isin(np.arange(P), list(cells))
            if not any(x <= cells for x in minimal) and feasible(
                rows, choices, values, free, whole
            ):
                minimal.append(cells)
    totals = [weights[list(cells)].sum() for cells in minimal]
    assert found == {
        x for x, total in zip(minimal, totals, strict=True) if total <= min(totals) + 1
    }


@pytest.mark.parametrize("scale", [1e-6, 1e6, 1e12])
def test_the_sets_do_not_depend_on_the_size_of_the_amounts(scale):
    for seed in range(30):
        found = []
        for factor in (1.0, scale):
            rng = np.random.default_rng(seed)
            point = rng.integers(1, 30, P)
            rows = [
                Row(x.terms | {(): x.terms[()] * factor}, x.kind)
                for x in random_rules(rng, point, 0)[0]
            ]
            values = (point + rng.integers(-20, 20, P) * (rng.random(P) < 0.4)) * factor
            sets = problem(rows, [], values, np.zeros(P, bool)).sets(np.ones((P, 1)), 0)[1]
            found.append({tuple(cells) for cells in sets.T})
        assert found[0] == found[1]


@pytest.mark.parametrize("seed", range(20))
def test_the_nearest_point_is_that_of_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    point = rng.integers(0, 30, P)
    rows, choices = random_rules(rng, point, n_choices=seed % 2)
    target = point + rng.normal(0, 10, P)
    scales = rng.lognormal(0, 1, P)
    found = problem(rows, choices, target, np.ones(P, bool)).nearest(scales[:, None])

    def distance2(x):
        return (((x - target) / scales) ** 2).sum()

    tries = (
        optimize.minimize(
            distance2,
            point,
            method="SLSQP",
            constraints=[dense(rows[:2]), *map(dense, ([x] for x in [*rows[2:], *own]))],
            tol=1e-10,
        )
        for own in itertools.product(*choices)
        if optimum([*rows, *own], target, np.ones(P, bool)).status == 0
    )
    assert distance2(found.values[:, 0]) == pytest.approx(min(x.fun for x in tries), rel=1e-4)
    assert feasible(rows, choices, found.values[:, 0], np.zeros(P, bool))


@pytest.mark.parametrize("seed", range(20))
def test_a_cell_is_deduced_just_if_its_interval_is_a_point(seed):
    rng = np.random.default_rng(seed)
    point = rng.integers(0, 3, P) * 1.0
    rows = [row(rng.permutation([1, 1, 1, 0, 0, 0]), 0.0, EQUAL) for _ in range(2)]
    rows = [Row(x.terms | {(): -dense([x]).A[0] @ point}, EQUAL) for x in rows]
    rows += [row(-np.eye(P)[j], 0.0, AT_MOST) for j in range(P)]
    free = rng.random(P) < 0.6
    found = problem(rows, [], np.where(free, np.nan, point), free).deduced().values[:, 0]
    for j in range(P):
        low, high = (optimum(rows, point, free, cost=side * np.eye(P)[j]).fun for side in (1, -1))
        settled = high is not None and abs(low + high) < 1e-9
        assert found[j] == point[j] if settled else np.isnan(found[j])


def test_a_record_past_the_limit_gets_no_set(monkeypatch):
    rows = [row(np.eye(P)[j], -1.0, AT_MOST) for j in range(P)]
    own = problem(rows, [], np.full(P, 5.0), np.zeros(P, bool))
    assert own.sets(np.ones((P, 1)), 0)[1].all()
    monkeypatch.setattr(solver, "MAX_STEPS", P - 1)
    assert not len(own.sets(np.ones((P, 1)), 0)[0])


@pytest.mark.parametrize(
    "rule",
    [
        "a / b <= 2",
        "a / b > 0.5",
        "!(a / (b - c) < 1)",
        "a / b == 2 | a / c != 1",
        "abs(a - b) <= c",
        "abs(a) + abs(b - 1) > 2",
        "pmax(a, b) - pmin(b, c) < 2",
        "if (a %in% c(-1, 2)) b != c else xor(b > 0, c > 0)",
        "(a > 0) + (b > 0) + (c > 0) <= 1",
        "ifelse(a > 0, b, 2 * c) >= 1",
        "a * b == c",
        "(a - b) ^ 2 < c ^ 2",
    ],
)
def test_the_solver_and_the_check_agree_on_every_record(rule):
    values = np.array(list(itertools.product(range(-2, 4), repeat=3)), float).T
    condition = as_rules(Rules(rule))[0].condition(list("abc"))
    table = {name: Numbers(own, 1e-12, 0) for name, own in zip("abc", values, strict=True)}
    system = System.of([Translator([Variable(x) for x in "abc"], 3).translate(condition)], 3)
    n = values.shape[1]
    own = Problem(system, values, np.zeros((3, n), bool), np.zeros((1, n)), np.zeros((3, 3)))
    assert (own.deduced().feasible == (evaluate(condition, table, n) != 0)).all()
