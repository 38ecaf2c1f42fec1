"""Run one chunk of a job, handing each run that proves stiff or breaks down to the next method."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Iterator

import numpy as np

from pybridge.engines import registry
from pybridge.simulate.generations import Generations
from pybridge.simulate.job import Batch, Columns, Job, Pulse, Status
from pybridge.simulate.lowering import lower, populations
from pybridge.simulate.march import March
from pybridge.simulate.rarity import is_tiny_throughout, regrows_from_tiny

FEWEST_INSPECTIONS = 101
SMALLEST_ATOL = 1e-140  # solvers square errors measured in it
_GUARD_DIGITS = 10
_precision_lock = threading.RLock()  # mpmath's precision is global


@contextlib.contextmanager
def working_precision(digits: int | None) -> Iterator[None]:
    if digits is None:
        yield
        return
    import mpmath

    with _precision_lock, mpmath.workdps(digits + _GUARD_DIGITS):
        yield


def run_chunk(job: Job, columns: Columns, runs: int, pulse: Pulse | None = None) -> Batch:
    """Simulate `runs` runs, whose values differ from the model's as `columns` says."""
    with working_precision(job.digits):
        if job.model.kind == "discrete":
            batch = Generations(job, columns, runs).run(pulse)
        elif job.digits is not None or len(job.times) >= FEWEST_INSPECTIONS:
            batch = _by_pattern(job, columns, runs, pulse)
        else:
            # The checks on accuracy look at the outputs, so they need enough of them.
            extra = np.linspace(job.times[0], job.times[-1], FEWEST_INSPECTIONS)
            times = np.union1d(job.times, extra)
            batch = _by_pattern(dataclasses.replace(job, times=times), columns, runs, pulse)
            batch.values = batch.values[:, times.searchsorted(job.times)]
    if job.digits is not None:
        _drop_guard_digits(batch, job.digits)
    return batch


def _drop_guard_digits(batch: Batch, digits: int) -> None:
    import mpmath

    rounded = np.frompyfunc(lambda value: mpmath.mpf(value, dps=digits), 1, 1)
    for array in (batch.values, batch.final, *(fired.states for fired in batch.fired)):
        array[...] = rounded(array)


def _by_pattern(job: Job, columns: Columns, runs: int, pulse: Pulse | None) -> Batch:
    """Run together the runs whose parameters make the same states populations."""
    initial, params = (
        job.values_of(defaults, columns, runs).reshape(runs, -1)
        for defaults in (job.model.initial, job.model.params)
    )
    patterns = populations(job.model, params.astype(float, copy=False))
    if (patterns == patterns[0]).all():
        return _refine(job, tuple(patterns[0].tolist()), initial, params, pulse)
    batch = Batch.blank(job, runs)
    for pattern in np.unique(patterns, axis=0):
        rows = np.flatnonzero((patterns == pattern).all(axis=1))
        batch.place(rows, _refine(job, tuple(pattern.tolist()), initial[rows], params[rows], pulse))
    return batch


def _refine(
    job: Job,
    logarithmic: tuple[bool, ...],
    initial: np.ndarray,
    params: np.ndarray,
    pulse: Pulse | None,
) -> Batch:
    batch = _attempt(job, logarithmic, initial, params, pulse)
    if all(logarithmic) or job.digits is not None or job.atol <= SMALLEST_ATOL:
        return batch
    values = batch.values.reshape(len(initial), len(job.times), -1)
    regrowing = regrows_from_tiny(job, logarithmic, values, params)
    if (rows := np.union1d(regrowing, is_tiny_throughout(job, logarithmic, initial, values))).size:
        finer = dataclasses.replace(job, atol=max(job.atol * min(job.atol, 1e-12), SMALLEST_ATOL))
        again = _refine(finer, logarithmic, initial[rows], params[rows], pulse)
        # A tiny state may be mere rounding noise, which no solver can follow more closely.
        kept = np.isin(rows, regrowing) | (again.status != Status.failed)
        batch.forget(rows[kept])
        batch.place(rows[kept], again.select(kept))
    return batch


def _attempt(
    job: Job,
    logarithmic: tuple[bool, ...],
    initial: np.ndarray,
    params: np.ndarray,
    pulse: Pulse | None,
) -> Batch:
    engines = [registry.load(attempt.engine) for attempt in job.attempts]
    explicit = [a.method in e.EXPLICIT_METHODS for a, e in zip(job.attempts, engines, strict=True)]
    waiting, stiff = np.ones(len(initial), bool), np.zeros(len(initial), bool)
    batch: Batch | None = None
    for index, (attempt, engine) in enumerate(zip(job.attempts, engines, strict=True)):
        rows = np.flatnonzero(waiting & ~(stiff & explicit[index]))
        if not rows.size:
            continue
        lowered = lower(job.model, engine.FINDS_EVERY_ROOT, logarithmic)
        can_hand_over = not all(explicit[index + 1 :])
        march = March(
            job, engine, attempt.method, lowered, initial[rows], params[rows], can_hand_over
        )
        march.run(pulse)
        part = march.recorder.batch
        part.attempt[:] = index
        if batch is None:
            batch = part
        else:
            batch.forget(rows)
            batch.place(rows, part)
        waiting[rows], stiff[rows] = march.retry, stiff[rows] | march.stiff
        if not waiting.any():
            break
    assert batch is not None
    return batch
