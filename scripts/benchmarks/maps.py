"""A large ensemble of a map, and how the cost of a map grows with its network."""

import functools
import tracemalloc

import numpy as np
from timing import best_of, relative_error, row

import pybridge as pb

WORK = "neubert_kot, 100,000 runs x 1,000 generations"


def by_hand(h, p):
    for _ in range(1000):
        h, p = h * np.exp(1.8 * (1 - h - p)), 0.9 * p + 0.11 * h * p
    return np.stack([h, p], axis=1)


def on_network(network, patches):
    model = pb.catalog.fast_prey(2).on(network(patches))
    initial = {"h": np.linspace(0.1, 1, patches)}
    return pb.solve(model, 200, initial, {"mu_h": 0.3, "mu_p": 0.2}, points=2)


def run():
    runs = pb.sample(100_000, h=(0.1, 1), p=(0.1, 1))
    seconds, expected = best_of(3, lambda: by_hand(runs.h.to_numpy(), runs.p.to_numpy()))
    rows = [row(WORK, "NumPy, hand-written", seconds)]
    for tool, workers in {"pybridge": None, "pybridge, 1 thread": 1}.items():
        work = functools.partial(pb.ensemble, pb.catalog.neubert_kot, 1000, runs, points=2)
        seconds, result = best_of(3, functools.partial(work, workers=workers))
        rows.append(row(WORK, tool, seconds, relative_error(result.values[:, -1], expected)))
    for network in (pb.ring, pb.complete):
        for patches in (10_000, 100_000):
            seconds, _ = best_of(3, functools.partial(on_network, network, patches))
            tracemalloc.start()
            on_network(network, patches)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            work = f"fast_prey(2) on {network.__name__}, 200 generations"
            rows.append(row(work, f"{patches:,} patches", seconds, peak_mb=peak))
    return rows
