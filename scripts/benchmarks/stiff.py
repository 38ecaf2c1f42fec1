"""2,000 runs of Robertson's problem, with nothing said about its stiffness."""

import numpy as np
from scipy.integrate import solve_ivp
from timing import best_of, relative_error, row

import pybridge as pb

WORK = "Robertson, 2,000 runs"
RUNS, CHECKED = 2000, 40
TIMES = np.linspace(0, 1e5, 101)


def robertson(t, y, k):
    a, b, c = y
    return [-k * a + 1e4 * b * c, k * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]


def on_scipy(rates, method, rtol, atol):
    solved = (
        solve_ivp(robertson, (0, 1e5), [1, 0, 0], method, TIMES, args=(k,), rtol=rtol, atol=atol)
        for k in rates
    )
    return np.array([solution.y.T for solution in solved])


def run():
    rates = np.random.default_rng(0).uniform(0.02, 0.06, RUNS)
    model = pb.from_function(robertson, [1, 0, 0], {"k": 0.04})
    reference = on_scipy(rates[:CHECKED], "LSODA", 1e-13, 1e-20)[:, 1:]
    tools = {
        "SciPy LSODA": (CHECKED, lambda: on_scipy(rates[:CHECKED], "LSODA", 1e-8, 1e-12)),
        "pybridge, auto": (RUNS, lambda: pb.ensemble(model, TIMES, {"k": rates}, rtol=1e-8).values),
    }
    rows = []
    for tool, (runs, work) in tools.items():
        seconds, values = best_of(3, work)
        error = relative_error(values[:CHECKED, 1:], reference)
        rows.append(row(WORK, tool, seconds * RUNS / runs, error))
    return rows
