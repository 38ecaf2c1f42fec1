"""How far rounding can move an expression: the yardstick for "zero" in any units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pybridge.model import graph
from pybridge.model.derivative import derivative
from pybridge.model.graph import ZERO, Expr, apply

EPSILON = float(np.finfo(float).eps)


def error_bounds(exprs: Sequence[Expr], of_states: Sequence[Expr]) -> tuple[Expr, ...]:
    """First-order bounds on the error of each expression, in units of `EPSILON`.

    `of_states` holds the states' own errors. Each parameter and operation adds one rounding.
    """
    bound: dict[Expr, Expr] = {}
    for node in graph.walk(exprs):
        inner = [bound[arg] for arg in node.args]
        if node.op == "state":
            bound[node] = of_states[node.value]
        elif node.op == "where":
            bound[node] = graph.where(node.args[0], inner[1], inner[2])
        elif node.op in ("neg", "migrate"):
            bound[node] = inner[0]
        elif node.op == "const":
            bound[node] = ZERO if node.value.is_integer() else graph.const(abs(node.value))
        elif node.op in ("lt", "le", "and", "or", "not", "diffuse"):
            bound[node] = ZERO
        else:
            carried = (_size(slope) * e for slope, e in zip(_slopes(node), inner, strict=True))
            bound[node] = _size(node) + graph.total(carried)
    return tuple(bound[expr] for expr in exprs)


def _size(expr: Expr) -> Expr:
    return graph.const(abs(expr.value)) if expr.op == "const" else apply("abs", expr)


def _slopes(node: Expr) -> tuple[Expr, ...]:
    """The derivative of one operation with respect to each of its arguments."""
    if not node.args:
        return ()
    stand_ins = [graph.state(index) for index in range(len(node.args))]
    alone = graph.with_args(node, stand_ins)
    slopes = [derivative([alone], stand_in)[0] for stand_in in stand_ins]
    return graph.substitute(slopes, dict(zip(stand_ins, node.args, strict=True)))
