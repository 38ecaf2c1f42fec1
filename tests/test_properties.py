"""Random communities keep their signs and invariants, and every engine agrees on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import pybridge as pb

SPECIES = 4


def community(t, x, *coefficients):
    r, A = np.array(coefficients[:SPECIES]), np.reshape(coefficients[SPECIES:], (SPECIES, SPECIES))
    return x * (r + A @ x)


COMMUNITY = pb.from_function(community, np.ones(SPECIES), np.zeros(SPECIES * (SPECIES + 1)))


def solve(start, r, A, end, engine):
    initial = dict(zip(COMMUNITY.states, start, strict=True))
    params = dict(zip(COMMUNITY.params, [*r, *A.ravel()], strict=True))
    return pb.solve(COMMUNITY, end, initial, params, points=101, engine=engine)


@pytest.mark.parametrize("seed", range(5))
def test_conservative_lotka_volterra_keeps_its_invariant(seed, engine):
    rng = np.random.default_rng(seed)
    B, centre = rng.normal(size=(SPECIES, SPECIES)), rng.uniform(0.5, 2, SPECIES)
    A = B - B.T
    x = solve(centre * rng.lognormal(0, 1.5, SPECIES), -A @ centre, A, 20, engine).values
    assert (x > 0).all()
    invariant = (x - centre * np.log(x / centre)).sum(axis=1)
    assert_allclose(invariant, invariant[0], rtol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_competition_matches_an_independent_solution(seed, engine):
    rng = np.random.default_rng(seed)
    r, A = rng.uniform(0.2, 3, SPECIES), -rng.uniform(0.1, 2, (SPECIES, SPECIES))
    start = 10 ** rng.uniform(-12, 1, SPECIES) * (np.arange(SPECIES) != seed)
    sol = solve(start, r, A, 100, engine)
    exact = solve_ivp(
        lambda t, x: x * (r + A @ x), (0, 100), start, "DOP853", sol.t, rtol=1e-13, atol=1e-300
    )
    assert_array_equal(np.sign(sol.values), np.tile(np.sign(start), (101, 1)))
    assert_allclose(sol.values, exact.y.T, rtol=1e-6)
