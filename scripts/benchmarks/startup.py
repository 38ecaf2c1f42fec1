"""A fresh process to its first table, and the memory that an ensemble takes."""

import os
import tempfile
from pathlib import Path
from unittest import mock

from timing import WATCH_MEMORY, best_of, in_fresh_process, row

WORK = "fresh process to its first table"
ON_SCIPY = f"""
import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})
import pandas as pd, peers
values = peers.scipy_dop853()([[2.0, 3.0, 1.0]], 1e-11)[0]
table = pd.DataFrame(values, columns=["x1", "x2", "x3"]).assign(t=peers.TIMES).melt("t")
print(table.value.iloc[-1])
"""
ON_PYBRIDGE = """
import pybridge as pb
print(pb.solve(pb.catalog.switching, 200, params={"n": 5}, points=201).tidy().value.iloc[-1])
"""
MEMORY = f"""
import pybridge as pb
runs = pb.sample(100_000, x1=(1, 10), x2=(1, 10), x3=(1, 10))
pb.ensemble(pb.catalog.switching, 200, runs[:64], points=201)
{WATCH_MEMORY}began = time.perf_counter()
values = pb.ensemble(pb.catalog.switching, 200, runs, points=201).values
print(time.perf_counter() - began, (max(sizes) - sizes[0]) / 1e6, values.nbytes / 1e6)
"""


def with_an_empty_cache():
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
        return in_fresh_process(ON_PYBRIDGE)


def run():
    seconds, expected = best_of(5, lambda: in_fresh_process(ON_SCIPY))
    rows = [row(WORK, "SciPy and pandas", seconds)]
    for tool, work in {
        "pybridge": lambda: in_fresh_process(ON_PYBRIDGE),
        "pybridge, model never compiled before": with_an_empty_cache,
    }.items():
        seconds, printed = best_of(5, work)
        rows.append(row(WORK, tool, seconds, abs(float(printed) / float(expected) - 1)))
    seconds, peak, array = map(float, in_fresh_process(MEMORY).split())
    return [*rows, row(f"100,000 runs held in {array:.0f} MB", "pybridge", seconds, peak_mb=peak)]
