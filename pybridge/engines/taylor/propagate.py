"""Advance runs with one compiled kernel, singly or in SIMD batches."""

from __future__ import annotations

from typing import Any

import heyoka as hy
import numpy as np

from pybridge.engines.protocol import Leg, Outcome, Request
from pybridge.engines.taylor.kernel import Kernel

_FEWEST_STEPS = 32
_FINISHED, _NOT_FINITE = hy.taylor_outcome.time_limit, hy.taylor_outcome.err_nf_state


def propagate(kernel: Kernel, request: Request, max_step: float) -> Leg:
    leg = Leg.blank(request, by_state=True)
    # Where a solution starts as flat as t^20, every coefficient is 0 and heyoka sets no limit.
    max_step = min(max_step, float((request.end - request.start).max()) / _FEWEST_STEPS)
    with kernel.integrator() as integrator:
        (_batches if kernel.lanes > 1 else _singly)(kernel, integrator, request, max_step, leg)
    return leg


def _grid(start: Any, end: Any, times: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The start, the outputs between, and the end; then where the outputs lie in `times`."""
    first, before_end = times.searchsorted(start, "right"), times.searchsorted(end)
    grid = np.concatenate([[start], times[first:before_end], [end]])
    return grid, first, before_end + int(before_end < len(times) and times[before_end] == end)


def _singly(kernel: Kernel, integrator: Any, request: Request, max_step: float, leg: Leg) -> None:
    precision = kernel.precision
    start, end, states, params, times = map(
        precision.inward, (request.start, request.end, request.state, request.params, request.times)
    )

    def run(row: int, grid: np.ndarray, max_steps: int) -> tuple[Any, ...]:
        integrator.time = start[row]
        integrator.state[:] = states[row]
        integrator.pars[:] = params[row, : len(integrator.pars)]
        if integrator.with_events:
            integrator.reset_cooldowns()
        return integrator.propagate_grid(
            grid, max_steps=max_steps, max_delta_t=precision.number(max_step)
        )

    for row in range(len(start)):
        grid, first, last = _grid(start[row], end[row], times)
        result, _, _, steps, _, values = run(row, grid, request.max_steps)
        leg.steps[row] = steps
        if result == _NOT_FINITE:
            leg.outcome[row] = Outcome.BROKE
            if not steps:
                continue
            values = run(row, grid, steps)[-1]  # again, stopping at the last finite point
        elif result != hy.taylor_outcome.step_limit:
            leg.outcome[row] = Outcome.FINISHED if result == _FINISHED else Outcome.ROOT
        values = values[1 : 1 + last - first]
        leg.values[row, first : first + len(values)] = precision.outward(values)
        leg.state[row] = precision.outward(integrator.state)
        leg.t[row] = request.end[row] if result == _FINISHED else precision.outward(integrator.time)
        if result == hy.taylor_outcome.step_limit and leg.t[row] == request.end[row]:
            leg.outcome[row] = Outcome.FINISHED


def _batches(kernel: Kernel, integrator: Any, request: Request, max_step: float, leg: Leg) -> None:
    lanes, runs = kernel.lanes, len(request.start)
    aligned = np.ptp(request.start) == 0 and np.ptp(request.end) == 0
    shared = _grid(request.start[0], request.end[0], request.times)
    shared_grid = np.repeat(shared[0][:, None], lanes, axis=1)
    state, pars = integrator.state, integrator.pars

    def run(rows: np.ndarray, grid: np.ndarray, max_steps: int) -> tuple[np.ndarray, list[Any]]:
        filled = np.resize(rows, lanes) if len(rows) < lanes else rows
        integrator.set_time(grid[0])
        state[:] = request.state[filled].T
        pars[:] = request.params[filled, : len(pars)].T
        values = integrator.propagate_grid(grid, max_steps=max_steps, max_delta_t=max_step)[1]
        return values, integrator.propagate_res[: len(rows)]

    waiting = [np.arange(first, min(first + lanes, runs)) for first in range(0, runs, lanes)]
    while waiting:
        rows = waiting.pop()
        grid, places = (shared_grid, []) if aligned else _ragged(request, rows, lanes)
        if grid is None:
            waiting += np.split(rows, len(rows))
            continue
        values, results = run(rows, grid, request.max_steps)
        steps = [result[3] for result in results]
        broke = np.array([result[0] == _NOT_FINITE for result in results])
        if broke.any():
            if len(rows) > 1:
                # One NaN stops every lane: do the sound runs together again, and each other alone.
                waiting += [rows[~broke]] * (not broke.all()) + list(rows[broke, None])
                continue
            leg.outcome[rows] = Outcome.BROKE
            if not steps[0]:
                continue
            values, _ = run(rows, grid, steps[0])
        count = len(rows)
        reached = integrator.time
        leg.t[rows], leg.state[rows], leg.steps[rows] = reached[:count], state.T[:count], steps
        if aligned:
            _, first, last = shared
            leg.values[rows, first:last] = values[1 : 1 + last - first, :, :count].transpose(
                2, 0, 1
            )
        for lane, (first, place) in enumerate(places):
            leg.values[rows[lane], first : first + len(place)] = values[place, :, lane]
    leg.outcome[(leg.t == request.end) & (leg.outcome != Outcome.BROKE)] = Outcome.FINISHED


def _ragged(
    request: Request, rows: np.ndarray, lanes: int
) -> tuple[np.ndarray | None, list[tuple[int, np.ndarray]]]:
    """Pad the lanes' own grids to one length, and say where each lane's outputs lie.

    The grid is None if a lane is too short to hold that many distinct times.
    """
    own = [_grid(request.start[row], request.end[row], request.times) for row in rows]
    length = max(len(grid) for grid, _, _ in own)
    columns, places = [], []
    for grid, first, last in own:
        widest, extra = np.argmax(np.diff(grid)), length - len(grid)
        padding = np.linspace(grid[widest], grid[widest + 1], extra + 2)[1:-1]
        columns.append(np.insert(grid, widest + 1, padding))
        place = np.arange(1, 1 + last - first)
        places.append((first, place + extra * (place > widest)))
    padded = np.stack([columns[lane % len(rows)] for lane in range(lanes)], axis=1)
    return (padded if (np.diff(padded, axis=0) > 0).all() else None), places
