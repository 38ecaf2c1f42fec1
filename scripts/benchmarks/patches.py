"""How many patches are practical for an ODE: the first call, which compiles, and a later one."""

import functools
import os
import sys
import time

import numpy as np
from timing import best_of, relative_error, row

import pybridge as pb


def rates(K, x=1.0, y=1.0):
    eaten = x * y / (1 + x)
    return x * (1 - x / K) - eaten + pb.diffuse(x, 0.1), eaten - y / 2 + pb.diffuse(y, 0.3)


def run():
    # A constant that differs each time keeps heyoka's disk cache from hiding the compilation.
    model = pb.ode(functools.partial(rates, 4 + 1e-9 * os.getpid()))
    rows = []
    for patches in (10, 100, 1000):
        ring, reference = model.on(pb.ring(patches)), None
        initial = {"x": 1 + np.sin(np.arange(patches)) / 2}
        for engine in ("scipy", "taylor", "diffsol", "julia"):
            if engine == "diffsol" and patches > 100:
                continue  # compiling would take many minutes
            work = functools.partial(pb.solve, ring, 100, initial, points=101, engine=engine)
            began = time.perf_counter()
            try:
                values = work().values
            except pb.EngineUnavailableError as missing:
                print(f"Skipping {engine}: {missing}", file=sys.stderr)
                continue
            first = time.perf_counter() - began
            reference = values if reference is None else reference
            error = relative_error(values, reference)
            name = f"two-species ODE on a ring of {patches}"
            rows.append(row(name, engine, best_of(1, work)[0], error, first_call=first))
    return rows
