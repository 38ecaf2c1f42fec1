"""Apply everything that falls due between two legs of an ODE run."""

from __future__ import annotations

import numpy as np

from pybridge.model import graph
from pybridge.model.evaluate import evaluate
from pybridge.model.events import BoundEvent
from pybridge.model.patches import flatten
from pybridge.simulate import diagnose
from pybridge.simulate.crossings import Crossings, Snapshot
from pybridge.simulate.job import Job, Status
from pybridge.simulate.lowering import PatchEvent
from pybridge.simulate.recorder import Recorder
from pybridge.simulate.run_state import RunState, finite

_CAPS = ("min", "max")


def _resets(event: BoundEvent, action: PatchEvent) -> list[int]:
    """The states that an event caps or sets to a fixed value, of those its condition reads."""
    assert event.condition is not None
    read = set(graph.walk([event.condition]))
    return [
        flat.value
        for flat, target, value in zip(action.targets, event.targets, event.values, strict=True)
        if target.op == "state" and target in read and (not value.varies or value.op in _CAPS)
    ]


class Events:
    def __init__(self, job: Job, state: RunState, crossings: Crossings, recorder: Recorder) -> None:
        self._job, self._state, self._crossings, self._recorder = job, state, crossings, recorder
        self._lowered, self._events = state.lowered, job.model._bound_events
        self._idle = not (self._events or self._lowered.timed)
        if self._idle:
            return
        schedule = sorted((t, k) for k, event in enumerate(self._events) for t in event.times)
        self._times = job.numbers([*(t for t, _ in schedule), np.inf])
        self._scheduled = np.array([k for _, k in schedule], int)
        start = job.times[0]
        self._next = np.full(len(state.t), np.searchsorted(self._times, start - state.slack(start)))
        self._was_true = np.zeros((len(state.t), len(self._lowered.conditions)), bool)
        self._resets = [_resets(self._events[t.event], t) for t in self._lowered.triggers]

    def begin(self, rows: np.ndarray) -> None:
        self._crossings.reread(rows, None)
        if not self._idle:
            self._was_true[rows] = self._state.evaluate(self._lowered.conditions, rows) != 0
            self.settle(rows)

    def next_time(self, rows: np.ndarray) -> np.ndarray | float:
        if self._idle:
            return np.inf
        scheduled = self._times[self._next[rows]]
        if not self._lowered.timed:
            return scheduled
        return np.minimum(scheduled, self._crossings.next_time(rows))

    def settle(self, rows: np.ndarray) -> None:
        """Act until nothing more is due at each run's present time."""
        if self._idle:
            return
        for _ in range(diagnose.LONGEST_CASCADE + len(self._times)):
            if not (rows := rows[self._recorder.is_running(rows)]).size:
                return
            # Conditions are judged only once all the switches in time have settled.
            acted = np.zeros(len(rows), bool)
            if self._lowered.timed:
                acted = self._crossings.cross_timed(rows)
            for act in (self._fire_triggered, self._fire_scheduled):
                if not acted.all():
                    acted[~acted] = act(rows[~acted])
            rows = rows[acted]
        self._recorder.end(rows[self._recorder.is_running(rows)], Status.failed, diagnose.CHATTER)

    def _fire_triggered(self, rows: np.ndarray) -> np.ndarray:
        now = self._state.evaluate(self._lowered.conditions, rows) != 0
        turned = now & ~self._was_true[rows]
        self._was_true[rows] = now
        for index in np.flatnonzero(turned.any(axis=0)).tolist():
            trigger, fired = self._lowered.triggers[index], rows[turned[:, index]]
            before = self._motion(fired) if self._resets[index] else None
            self._apply((trigger,), fired)
            if before is not None:
                self._end_clamps(index, fired, before)
        return turned.any(axis=1)

    def _motion(self, rows: np.ndarray) -> np.ndarray:
        """The model's states and their rates, as (2, rows, states)."""
        state, model = self._state, self._job.model
        x, rates = state.current(rows), flatten(model._exprs, model._network)
        return np.array([x, evaluate(rates, state.t[rows], x, state.inputs[rows], state.digits)])

    def _end_clamps(self, index: int, rows: np.ndarray, before: np.ndarray) -> None:
        """A state that is set to its own threshold would else slip past it, as if unwatched."""
        job, after = self._job, self._motion(rows)
        name = self._events[self._lowered.triggers[index].event].name
        for state in self._resets[index]:
            (x, rate), (new_x, new_rate) = before[..., state], after[..., state]
            unmoved = abs(new_x - x) <= 1e-9 * abs(x) + job.atol * (new_x == 0)
            clamped = unmoved & (rate * new_rate > 0) & self._recorder.is_running(rows)
            if clamped.any():
                text = diagnose.flat_names(job.model, job.model.states)[state]
                self._recorder.end(rows[clamped], Status.failed, diagnose.clamping(name, text))

    def _fire_scheduled(self, rows: np.ndarray) -> np.ndarray:
        t = self._state.t[rows]
        due = self._times[self._next[rows]] <= t + self._state.slack(t)
        rows = rows[due]
        events = self._scheduled[self._next[rows]]
        self._next[rows] += 1
        for event in np.unique(events):
            self._apply(self._lowered.actions[event], rows[events == event])
        return due

    def _apply(self, actions: tuple[PatchEvent, ...], rows: np.ndarray) -> None:
        state, event = self._state, self._events[actions[0].event]
        if event.targets:
            before = self._crossings.snapshot(rows)
            targets = [target for action in actions for target in action.targets]
            exprs = [value for action in actions for value in action.values]
            values = evaluate(
                exprs, state.t[rows], state.current(rows), state.inputs[rows], state.digits
            )
            sound = finite(values).all(axis=1)
            self._recorder.end(rows[~sound], Status.failed, diagnose.bad_event(event.name))
            rows, before = rows[sound], Snapshot(*(part[sound] for part in before))
            state.change(rows, targets, exprs, values[sound])
            self._crossings.reread(rows, before)
        for action in actions:
            self._recorder.fire(action.event, action.patch, rows)
        if event.stop:
            self._recorder.end(rows, Status.stopped)
