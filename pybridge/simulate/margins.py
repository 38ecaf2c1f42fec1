"""Follow a margin such as `1 - p` as a population of its own, when it is one.

Under `p' = s p (1 - p)`, the rare type is `1 - p`, and no float near 1 can hold its digits. That is
harmless while it shrinks, but if selection reverses, the whole run hangs on them.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from pybridge.model import graph
from pybridge.model.derivative import directional
from pybridge.model.evaluate import evaluate
from pybridge.model.events import BoundEvent
from pybridge.model.graph import Expr
from pybridge.model.patches import flatten
from pybridge.simulate.derived import Derived, derive
from pybridge.simulate.job import Job
from pybridge.simulate.populations import factor_on
from pybridge.simulate.switches import magnitudes

_THIN = 1e-3  # of the margin's terms; below this it has lost three digits


def regrows_from_thin(job: Job, values: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The runs in which a thin margin may be growing. `values` is (runs, times, states)."""
    margins, growth = _margins(flatten(job.model._exprs, job.model._network))
    if not margins:
        return np.empty(0, int)
    probes = evaluate([*margins, *magnitudes(margins), *growth], job.times, values, params[:, None])
    gap, size, rate = np.split(probes, 3, axis=-1)
    # The rates hold for the parameters at the start only.
    changed = {target for event in job.model._bound_events for target in event.targets}
    growing = (rate > 0) | any(target.op == "param" for target in changed)
    return np.flatnonzero(((abs(gap) < _THIN * size) & growing).any(axis=(1, 2)))


def with_margins(job: Job) -> Derived | None:
    """The model with each margin as one more state."""
    rates = flatten(job.model._exprs, job.model._network)
    margins, states = _margins(rates)[0], [graph.state(i) for i in range(len(rates))]
    named = {margin: graph.state(len(rates) + k) for k, margin in enumerate(margins)}
    motion = dict(zip(states, graph.substitute(rates, named), strict=True))

    def translate(event: BoundEvent) -> BoundEvent:
        changes = dict(zip(event.targets, event.values, strict=True))
        for margin, after in zip(margins, graph.substitute(margins, changes), strict=True):
            if after is not margin:
                changes[named[margin]] = after
        return dataclasses.replace(event, targets=tuple(changes), values=tuple(changes.values()))

    every_rate = [*motion.values(), *directional(margins, motion)]
    return derive(job.model, every_rate, [*states, *margins], states, translate)


@functools.lru_cache(maxsize=64)
def _margins(rates: tuple[Expr, ...]) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """The terms `c - a x` whose rate is proportional to themselves, and their rates per capita."""
    found, stand_in = {}, graph.state(len(rates))
    for node in graph.walk(rates):
        if node.op == "sub" and (x := _lone_state(node)):
            (rate,) = graph.substitute([rates[x.value]], {node: stand_in})
            if growth := factor_on(directional([node], {x: rate})[0], stand_in):
                (found[node],) = graph.substitute([growth], {stand_in: node})
    return tuple(found), tuple(found.values())


def _lone_state(difference: Expr) -> Expr | None:
    """The state that a difference is linear in, if it varies with nothing else."""
    terms = [term for term in difference.args if term.varies]
    while len(terms) == 1 and terms[0].op in ("mul", "div"):
        if terms[0].op == "div" and terms[0].args[1].varies:
            return None
        terms = [factor for factor in terms[0].args if factor.varies]
    return terms[0] if len(terms) == 1 and terms[0].op == "state" else None
