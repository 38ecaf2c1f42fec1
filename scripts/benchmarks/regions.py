"""A 200 x 200 stability map of fast_prey(2), beside a loop of fsolve and eigvals."""

import math
import warnings

import numpy as np
from scipy.optimize import fsolve
from timing import best_of, row

import pybridge as pb

WORK = "200 x 200 region map of fast_prey(2)"
GAMMA = 0.9**0.5


def generation(state, d, r):
    h, p = state
    middle = h * np.exp(r * (1 - h - p))
    prey = middle * np.exp(r * (1 - middle - GAMMA * p))
    return np.array([prey, GAMMA * p * (GAMMA + d * (h + middle) / 2)])


def by_loop(grid):
    """The prey and the spectral radius at coexistence, where one guess leads to it."""
    results = []
    with warnings.catch_warnings(action="ignore"):
        for d, r in grid.to_numpy():
            guess = [0.1 / d, 1 - 0.1 / d]
            x, _, status, _ = fsolve(
                lambda x, *p: generation(x, *p) - x, guess, (d, r), full_output=True
            )
            columns = [generation(x + step, d, r).imag * 1e30 for step in 1e-30j * np.eye(2)]
            found = status == 1 and x.min() > 1e-8
            results.append((x[0], abs(np.linalg.eigvals(columns)).max() if found else math.nan))
    return np.transpose(results)


def run():
    model = pb.catalog.fast_prey(2)
    grid = pb.grid(d=np.linspace(0.01, 1.5, 200), r=np.linspace(0.05, 5, 200))
    loop_seconds, (prey, radii) = best_of(1, lambda: by_loop(grid))
    seconds, table = best_of(5, lambda: pb.regions(model, grid))
    # Where two equilibria coexist, the loop may have found the other one.
    same = abs(table.h - prey) < 1e-6
    assert table.coexistence_stable[radii < 1].all()
    assert same[radii < 1].mean() > 0.99
    error = abs(table.leading - radii)[same & (radii < 1)].max()
    return [row(WORK, "fsolve and eigvals", loop_seconds), row(WORK, "pybridge", seconds, error)]
