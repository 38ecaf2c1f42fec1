"""The worker's side of the engine. `start` is the only code in pybridge that loads Julia."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pybridge.engines.julia import installation
from pybridge.engines.julia.source import Program
from pybridge.engines.protocol import Leg, Request


@dataclass(frozen=True)
class Task:
    program: Program
    method: str
    rtol: float
    atol: np.ndarray
    max_step: float
    request: Request


def environment(found: installation.Installation, current: Mapping[str, str]) -> dict[str, str]:
    """The variables under which Julia starts from this installation and downloads nothing."""
    threads = current.get("PYTHON_JULIACALL_THREADS") or current.get("JULIA_NUM_THREADS")
    return {
        # With both of these set, juliacall does not ask juliapkg to resolve.
        "PYTHON_JULIACALL_EXE": found.executable,
        "PYTHON_JULIACALL_PROJECT": str(found.project),
        "PYTHON_JULIACALL_THREADS": threads or "auto",
        # Julia's garbage collector stops its threads with signals.
        "PYTHON_JULIACALL_HANDLE_SIGNALS": "yes",
        # diffeqpy offers to download a Julia unless one is on PATH, and adds missing packages.
        "PATH": found.bindir + os.pathsep + current.get("PATH", os.defpath),
        "JULIA_PKG_OFFLINE": "true",
    }


def arguments(task: Task, leg: Leg) -> list[Any]:
    """What Julia's `advance!` takes after the four functions. The last five are views of `leg`.

    Flat, writable arrays always arrive as one Julia type, so no shape causes a new compilation.
    """
    request = task.request
    inputs = task.atol, request.start, request.end, request.state, request.params, request.times
    outputs = leg.values, leg.t, leg.state, leg.outcome, leg.steps
    return [
        task.program.in_place, task.program.roots,
        task.method, float(task.rtol), float(task.max_step), int(request.max_steps),
        *(np.array(array, np.float64).ravel() for array in inputs),
        *(array.reshape(-1) for array in outputs),
    ]  # fmt: skip


def start() -> Callable[[Task], Leg]:
    """Start Julia in this process, and give the function that serves tasks."""
    found = installation.find()
    if isinstance(found, str):
        raise RuntimeError(f"The julia engine is not available: {found}.")
    os.environ.update(environment(found, os.environ))
    importlib.import_module("diffeqpy.ode")
    main = importlib.import_module("juliacall").Main
    main.seval(f"import {installation.PACKAGE}")
    advance = main.seval(f"{installation.PACKAGE}.advance!")
    loaded: dict[Program, tuple[Any, ...]] = {}

    def serve(task: Task) -> Leg:
        program = task.program
        if program not in loaded:
            # Defining and calling are separate calls into Julia, so the call sees the definitions.
            code = main.seval(program.text)
            slopes = (code.jacobian, code.time_gradient) if program.has_derivatives else (None,) * 2
            loaded[program] = code.rates, *slopes, code.roots
        leg = Leg.blank(task.request)
        # Without the GIL, the thread that watches for the parent's death can still run.
        advance._jl_call_nogil(*loaded[program], *arguments(task, leg))
        return leg

    return serve
