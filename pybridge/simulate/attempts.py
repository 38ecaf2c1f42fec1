"""Run one chunk of a job, handing each run that proves stiff or breaks down to the next method."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Iterator

import numpy as np

from pybridge.engines import registry
from pybridge.simulate.derived import Derived
from pybridge.simulate.generations import Generations
from pybridge.simulate.job import Batch, Columns, Job, Pulse, Status
from pybridge.simulate.lowering import lower, populations
from pybridge.simulate.march import March
from pybridge.simulate.margins import regrows_from_thin, with_margins
from pybridge.simulate.rarity import give_up, is_tiny_throughout, lost_in_noise, regrows_from_tiny
from pybridge.simulate.stages import with_stages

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
        else:
            batch = _run_odes(job, columns, runs, pulse)
    if job.digits is not None:
        _drop_guard_digits(batch, job.digits)
    return batch


def _drop_guard_digits(batch: Batch, digits: int) -> None:
    import mpmath

    rounded = np.frompyfunc(lambda value: mpmath.mpf(value, dps=digits), 1, 1)
    for array in (batch.values, batch.final, *(fired.states for fired in batch.fired)):
        array[...] = rounded(array)


def _run_odes(job: Job, columns: Columns, runs: int, pulse: Pulse | None) -> Batch:
    initial, params = (
        job.values_of(defaults, columns, runs).reshape(runs, -1)
        for defaults in (job.model.initial, job.model.params)
    )
    widest, span = (job.times[1:] - job.times[:-1]).max(), job.times[-1] - job.times[0]
    if job.digits is not None or widest * (FEWEST_INSPECTIONS - 2) < span:
        return _by_pattern(job, initial, params, pulse)
    # The checks on accuracy look at the outputs, so those must leave no wide gap.
    times = np.union1d(job.times, np.linspace(job.times[0], job.times[-1], FEWEST_INSPECTIONS))
    batch = _by_pattern(dataclasses.replace(job, times=times), initial, params, pulse)
    batch.values = batch.values[:, times.searchsorted(job.times)]
    return batch


def _by_pattern(job: Job, initial: np.ndarray, params: np.ndarray, pulse: Pulse | None) -> Batch:
    """Run together the runs whose parameters make the same states populations."""
    patterns = populations(job.model, params.astype(float, copy=False))
    if (patterns == patterns[0]).all():
        return _refine(job, tuple(patterns[0].tolist()), initial, params, pulse)
    batch = Batch.blank(job, len(initial))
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
    """Run, and then do again more carefully each run whose result hangs on tiny values."""
    batch = _attempt(job, logarithmic, initial, params, pulse)
    if job.digits is not None:
        return batch

    def redo_as(derived: Derived, rows: np.ndarray) -> np.ndarray:
        other = dataclasses.replace(job, model=derived.model)
        starts = derived.initial(initial[rows], params[rows])
        again = derived.restored(_by_pattern(other, starts, params[rows], pulse), job.patches)
        kept = again.status < Status.diverged  # a cause would name states that the user lacks
        batch.redo(rows[kept], again.select(kept))
        return rows[kept]

    values, done = batch.values.reshape(len(initial), len(job.times), -1), np.empty(0, int)
    if (thin := regrows_from_thin(job, values, params)).size and (derived := with_margins(job)):
        done = redo_as(derived, thin)
    if all(logarithmic):
        return batch
    suspects = regrows_from_tiny(job, logarithmic, values, params)
    regrowing = np.flatnonzero(suspects.any(axis=1))
    rows = np.union1d(regrowing, is_tiny_throughout(job, logarithmic, initial, values))
    suspects |= lost_in_noise(job, logarithmic, batch.final.reshape(len(initial), -1))
    suspects[done] = False
    several = suspects[suspects.sum(axis=1) > 1]
    for pattern in np.unique(several, axis=0) if several.size else ():
        if derived := with_stages(job.model, np.flatnonzero(pattern).tolist()):
            alike = np.flatnonzero((suspects == pattern).all(axis=1))
            done = np.append(done, redo_as(derived, alike))
    if job.atol <= SMALLEST_ATOL:
        for row in np.setdiff1d(regrowing, done):
            give_up(job, batch, row, suspects[row])
    elif rows.size and (rows := np.setdiff1d(rows, done)).size:
        finer = dataclasses.replace(job, atol=max(job.atol * min(job.atol, 1e-12), SMALLEST_ATOL))
        again = _refine(finer, logarithmic, initial[rows], params[rows], pulse)
        # A tiny state may be mere rounding noise, which no solver can follow more closely.
        kept = np.isin(rows, regrowing) | (again.status != Status.failed)
        batch.redo(rows[kept], again.select(kept))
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
            batch.redo(rows, part)
        waiting[rows], stiff[rows] = march.retry, stiff[rows] | march.stiff
        if not waiting.any():
            break
    assert batch is not None
    return batch
