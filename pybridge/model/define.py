"""Make a `Model` from a Python function."""

from __future__ import annotations

import functools
import inspect
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pybridge._errors import PybridgeWarning, unknown_name
from pybridge.model import graph
from pybridge.model.arrays import with_traceable_arrays
from pybridge.model.evaluate import evaluate
from pybridge.model.graph import Expr
from pybridge.model.model import Kind, Model, check_number
from pybridge.model.python_rates import PythonRates, one_per_state
from pybridge.model.tracing import Traced, TracedArray, UntraceableError, to_expr

_HERE = Path(__file__).parent
_NUMPY_FOLDER = Path(np.__file__).parent


def ode(function: Callable[..., Any]) -> Model:
    """Turn a function that returns each state's rate of change into a model.

    Positional arguments are the states, with their initial values as defaults; keyword-only
    arguments are the parameters. A first argument named `t` is time. The function is traced once,
    now, so it must use NumPy's functions (`np.exp`, `np.where`). One that cannot be traced still
    runs, slowly, with a warning that names the line to rewrite.

    Examples
    --------
    >>> @ode
    ... def logistic(x=0.1, *, r=1.0, K=10.0):
    ...     return r * x * (1 - x / K)
    """
    return _from_signature("ode", function)


def discrete(function: Callable[..., Any]) -> Model:
    """Turn a function that returns the next generation into a model.

    Arguments are read as in `ode`; `t` is the generation being left. Statements run in order, so
    they set the order of events within a generation, and a loop gives sub-steps.

    Examples
    --------
    >>> @discrete
    ... def ricker(x=0.3, *, r=2.2):
    ...     return x * np.exp(r * (1 - x))
    """
    return _from_signature("discrete", function)


def from_function(
    f: Callable[..., Any],
    initial: Sequence[float] | Mapping[str, float],
    params: Sequence[float] | Mapping[str, float] = (),
    style: Literal["scipy", "diffeqpy"] = "scipy",
) -> Model:
    """Make an ODE model from a function written for SciPy or diffeqpy.

    Parameters
    ----------
    f
        `f(t, y, *params)` in the "scipy" style; `f(u, p, t)` or the in-place `f(du, u, p, t)` in
        the "diffeqpy" style.
    initial, params
        Values in the order that `f` expects. Mappings give them names; otherwise the states are
        `y0, y1, ...` and the parameters `p0, p1, ...`.
    """
    if style not in ("scipy", "diffeqpy"):
        raise ValueError(unknown_name("style", style, ["scipy", "diffeqpy"]))
    lone_state = style == "diffeqpy" and np.isscalar(initial)
    lone_param = np.isscalar(params)
    in_place = style == "diffeqpy" and len(inspect.signature(f).parameters) == 4

    def rates(f: Callable[..., Any], t: Any, y: Any, p: Sequence[Any]) -> Any:
        if style == "scipy":
            return f(t, y, *p)
        arguments = (y[0] if lone_state else y, p[0] if lone_param else _vector(p), t)
        if not in_place:
            return f(*arguments)
        du = np.zeros_like(y)
        f(du, *arguments)
        return du

    return _build("ode", f, rates, _named(initial, "y"), _named(params, "p"), uses_time=True)


def _named(values: Any, prefix: str) -> dict[str, Any]:
    if hasattr(values, "items"):
        return dict(values.items())
    listed = [] if values is None else [values] if np.isscalar(values) else values
    return {f"{prefix}{index}": value for index, value in enumerate(listed)}


def _vector(values: Sequence[Any]) -> np.ndarray:
    array = np.array(values)
    return array.view(TracedArray) if array.dtype == object else array


def _from_signature(kind: Kind, function: Callable[..., Any]) -> Model:
    if not callable(function):
        raise TypeError(f"Expected a function to make a model from, got {function!r}.")
    arguments = list(inspect.signature(function).parameters.values())
    uses_time = bool(arguments) and arguments[0].name == "t"
    initial: dict[str, Any] = {}
    params: dict[str, Any] = {}
    for argument in arguments[uses_time:]:
        if argument.default is argument.empty:
            raise TypeError(
                f"Argument {argument.name!r} has no value. Every state and parameter needs its own "
                "name and a default, as in `def model(x=1.0, *, r=0.5)`. For a function of the "
                "form f(t, y), use pb.from_function."
            )
        is_param = argument.kind is argument.KEYWORD_ONLY
        (params if is_param else initial)[argument.name] = argument.default

    def rates(f: Callable[..., Any], t: Any, y: Any, p: Sequence[Any]) -> Any:
        return f(*[t] * uses_time, *y, **dict(zip(params, p, strict=True)))

    return _build(kind, function, rates, initial, params, uses_time)


def _build(
    kind: Kind,
    function: Callable[..., Any],
    rates: Callable[..., Any],  # (function, t, states, params)
    initial: dict[str, Any],
    params: dict[str, Any],
    uses_time: bool,
) -> Model:
    y, p = ([check_number(*item) for item in values.items()] for values in (initial, params))
    name = getattr(function, "__name__", "model").strip("<>")
    whole = [isinstance(value, int) for value in params.values()]
    opaque = PythonRates(functools.partial(rates, function), tuple(initial), whole)
    states = [graph.state(index) for index in range(len(initial))]
    parameters = [graph.param(index) for index in range(len(params))]

    def trace(f: Callable[..., Any]) -> tuple[Expr, ...]:
        stand_ins = _vector([Traced(leaf) for leaf in states]), list(map(Traced, parameters))
        returned = one_per_state(rates(f, Traced(graph.TIME), *stand_ins), tuple(initial))
        return tuple(to_expr(value) for value in returned)

    try:
        try:
            exprs = trace(function)
        except Exception:
            exprs = trace(with_traceable_arrays(function))
        _check_trace(exprs, opaque, np.array(y, float), np.array(p, float))
    except Exception as error:
        if isinstance(error, ValueError) and _raised_here(error):
            raise
        opaque.once(0.0, y, p)  # a plain mistake in the function surfaces here, as itself
        warnings.warn(_advice(name, kind, error), PybridgeWarning, stacklevel=4)
        time = graph.TIME if uses_time else graph.ZERO
        call = graph.apply("call", time, *states, *parameters, value=opaque)
        exprs = tuple(graph.apply("item", call, value=index) for index in range(len(states)))
    return Model(name, kind, initial, params, exprs, description=inspect.getdoc(function) or "")


def _raised_here(error: Exception) -> bool:
    return Path(traceback.extract_tb(error.__traceback__)[-1].filename).parent == _HERE


def _check_trace(
    exprs: tuple[Expr, ...], opaque: PythonRates, y: np.ndarray, p: np.ndarray
) -> None:
    """Catch functions that act differently on stand-ins, such as those that draw random numbers."""
    for t, states in ((0.0, y), (0.37, y * 1.07 + 0.013)):
        direct, traced = opaque(t, *states, *p), evaluate(exprs, t, states, p)
        comparable = np.isfinite(direct)
        if not np.allclose(direct[comparable], traced[comparable], rtol=1e-9, atol=1e-12):
            raise UntraceableError(
                "make its result depend on its arguments alone (no random numbers, counters or "
                "type checks), and join comparisons with | rather than +"
            )


def _advice(name: str, kind: Kind, error: Exception) -> str:
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not {_HERE, _NUMPY_FOLDER} & set(Path(frame.filename).parents)
    ]
    place = ""
    if frames:
        place = f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}"
        place += f" (`{frames[-1].line}`)" if frames[-1].line else ""
    cause = error.__cause__ if isinstance(error.__cause__, UntraceableError) else error
    rewrite = (
        str(cause)
        if isinstance(cause, UntraceableError)
        else "use only arithmetic and NumPy's elementary functions on the states and parameters"
    )
    how = "on the scipy engine, with its switches unseen" if kind == "ode" else "one run at a time"
    return (
        f"Model {name!r} cannot be traced{place}, so it will run slowly, {how}. "
        f"To make it fast, {rewrite}."
    )
