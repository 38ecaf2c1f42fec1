"""The Lorenz spectrum, beside the same equations and tolerances on SciPy."""

import time

import numpy as np
from scipy.integrate import solve_ivp
from timing import best_of, row

import pybridge as pb

WORK = "Lorenz spectrum to t = 1,000"
END, TRANSIENT = 1000, 100
LONG_RUN = np.array([0.9056, 0, -14.5723])  # the error is the distance from these


@pb.ode
def lorenz(x=1.0, y=1.0, z=1.0):
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def with_frame(t, u):
    x, y, z = u[:3].tolist()
    frame = u[3:12].reshape(3, 3)
    local = frame.T @ np.array([[-10, 10, 0], [28 - z, -1, -x], [y, x, -8 / 3]]) @ frame
    (a, _, _), (p, b, _), (q, r, c) = local.tolist()
    turning = frame @ np.array([[0, -p, -q], [p, 0, -r], [q, r, 0]])
    orbit = 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z
    return np.concatenate([orbit, turning.ravel(), (a, b, c)])


def on_scipy():
    start = np.concatenate([np.ones(3), np.eye(3).ravel(), np.zeros(3)])
    solution = solve_ivp(
        with_frame, (0, END), start, "DOP853", t_eval=[TRANSIENT, END], rtol=1e-8, atol=1e-12
    )
    return np.diff(solution.y[12:]).ravel() / (END - TRANSIENT)


def error(exponents):
    worst = float(abs(exponents - LONG_RUN).max())
    if not worst < 0.03:
        raise RuntimeError(f"The spectrum {exponents} is off by {worst:g}.")
    return worst


def run():
    seconds, table = best_of(5, lambda: pb.lyapunov(lorenz, END, transient=TRANSIENT))
    rows = [row(WORK, "pybridge", seconds, error(table["exponent"].to_numpy()))]
    began = time.perf_counter()
    exponents = on_scipy()
    return [row(WORK, "SciPy DOP853", time.perf_counter() - began, error(exponents)), *rows]
