"""10,000 runs of the switching model, at several tolerances, and one warm solve of it."""

import functools
import sys

import numpy as np
import peers
from timing import best_of, relative_error, row, without_heyoka

import pybridge as pb

WORK = "switching, 10,000 runs"
RUNS, CHECKED = 10_000, 32
MODEL = pb.catalog.switching.replace(params={"n": 5})
STARTS = np.random.default_rng(0).uniform(1, 10, (RUNS, 3))
SWEEP = (1e-6, 1e-8, 1e-10, 1e-12)

# Tool: how to make it, how many runs to time, and the tolerance that it is quoted at.
PEERS = {
    "SciPy DOP853": (peers.scipy_dop853, CHECKED, 1e-11),
    "odeint + Numba": (peers.odeint_numba, 128, 1e-12),
    "CyRK DOP853": (peers.cyrk, 1000, 1e-12),
    "diffrax Dopri8, vmap": (peers.diffrax_vmap, 1000, 1e-12),
    "pydiffsol tsit45": (peers.pydiffsol_tsit45, 500, 1e-10),
    "heyoka, hand-written, 1 thread": (peers.heyoka_batches, RUNS, 1e-10),
}


def on_pybridge(starts, tol, **options):
    runs = dict(zip(MODEL.states, starts.T, strict=True))
    return pb.ensemble(MODEL, peers.TIMES, runs, rtol=tol, progress=False, **options).values


def run():
    reference = peers.scipy_dop853()(STARTS[:CHECKED], 2.3e-14)

    def sweep(tool, solve, runs, quoted, tolerances=SWEEP):
        for tol in sorted({quoted, *tolerances}):
            repeats = 3 if tol == quoted else 1
            seconds, values = best_of(repeats, functools.partial(solve, STARTS[:runs], tol))
            error = relative_error(values[:CHECKED], reference)
            yield row(WORK, tool, seconds * RUNS / runs, error, tolerance=tol, quoted=tol == quoted)

    rows = []
    for tool, (make, runs, quoted) in PEERS.items():
        try:
            rows += sweep(tool, make(), runs, quoted)
        except ImportError as missing:
            print(f"Skipping {tool}: {missing}", file=sys.stderr)
    for engine in ("julia", "taylor"):
        try:
            solve = functools.partial(on_pybridge, engine=engine)
            rows += sweep(f"pybridge, {engine}", solve, RUNS, 1e-10)
            if engine == "taylor":
                alone = functools.partial(solve, workers=1)
                rows += sweep("pybridge, taylor, 1 thread", alone, RUNS, 1e-10, ())
        except pb.EngineUnavailableError as missing:
            print(f"Skipping {engine}: {missing}", file=sys.stderr)
    with without_heyoka():
        solve = functools.partial(on_pybridge, engine="diffsol")
        rows += sweep("pybridge, heyoka absent", solve, RUNS, 1e-10, (1e-6, 1e-8))

    initial = dict(zip(MODEL.states, STARTS[0], strict=True))
    singly = {
        "SciPy DOP853": (10, lambda: peers.scipy_dop853()(STARTS[:1], 1e-11)[0]),
        "pybridge": (200, lambda: pb.solve(MODEL, 200, initial, points=201).values),
    }
    for tool, (repeats, solve) in singly.items():
        seconds, values = best_of(repeats, solve)
        rows.append(
            row("switching, one warm solve", tool, seconds, relative_error(values, reference[0]))
        )
    return rows
