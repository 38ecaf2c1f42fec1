"""Find the model and the network that the command line names."""

from __future__ import annotations

import contextlib
import inspect
import re
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pybridge as pb
from pybridge._errors import listing, unknown_name
from pybridge.cli import values

if TYPE_CHECKING:
    from pybridge.model.network import Network


def load_model(
    text: str,
    settings: Sequence[str] | None = None,
    network: str | None = None,
    directed: bool = False,
) -> pb.Model:
    """The model that MODEL names, on its --network and with its --set values."""
    model = _find_model(text)
    if network is not None:
        model = model.on(_load_network(network, directed))
    elif directed:
        raise ValueError("--directed describes the edge file of --network. Give one.")
    changes = values.settings(model, settings)
    return model.replace(initial=changes["initial"], params=changes["params"])


def catalogue() -> dict[str, Any]:
    """The catalogue's models, and the functions that build one from numbers."""
    entries = {name: getattr(pb.catalog, name) for name in pb.catalog.__all__}
    return {
        name: entry
        for name, entry in entries.items()
        if isinstance(entry, pb.Model) or "model" not in inspect.signature(entry).parameters
    }


def _find_model(text: str) -> pb.Model:
    if python := re.fullmatch(r"(.+\.py)(?::(.*))?", text, re.IGNORECASE):
        return _from_python(Path(python[1]).expanduser(), python[2])
    if re.fullmatch(r"[\w-]+(\(.*\)|:[^\\/]*)?", text):
        name, entry, arguments = _pick(text, catalogue())
        return entry if arguments is None else _built(name, entry, arguments)
    return pb.load(text)


def _pick(text: str, entries: Mapping[str, Any]) -> tuple[str, Any, list[Any] | None]:
    """Look up NAME, NAME(2) or NAME:2. The arguments are None for a model that is ready."""
    name, listed = [*re.split(r"[(:]", text.removesuffix(")"), maxsplit=1), ""][:2]
    if name not in entries:
        raise ValueError(unknown_name("model", name, entries))
    entry = entries[name]
    if isinstance(entry, pb.Model):
        if listed:
            raise ValueError(f"{name} takes no arguments. Change a value with --set NAME=VALUE.")
        return name, entry, None
    numbers = [values.number(part, text) for part in listed.split(",")] if listed else []
    signature = inspect.signature(entry)
    try:
        signature.bind(*numbers)
    except TypeError:
        raise ValueError(
            f"{name} is a function of ({listing(signature.parameters)}). To build a model with it, "
            f"give those numbers, as in {name}:2."
        ) from None
    return name, entry, [int(x) if x.is_integer() else x for x in numbers]


def _built(name: str, function: Any, arguments: list[Any]) -> pb.Model:
    if not isinstance(model := function(*arguments), pb.Model):
        raise ValueError(f"{name} is not a model. Put @pb.ode or @pb.discrete above it.")
    return model


def _from_python(path: Path, text: str | None) -> pb.Model:
    if not path.is_file():
        raise ValueError(f"Cannot read {path}: there is no such file. Check the path.")
    sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script
    with _users_code(path):
        namespace = runpy.run_path(str(path))
    models = {name: value for name, value in namespace.items() if isinstance(value, pb.Model)}
    if not text:
        if len(models) == 1:
            return next(iter(models.values()))
        remedy = f"Write {path}:NAME, with one of {listing(models)}." if models else "Use @pb.ode."
        raise ValueError(f"{path} defines {len(models)} models. {remedy}")
    functions = {name: value for name, value in namespace.items() if inspect.isfunction(value)}
    name, entry, arguments = _pick(text, models | functions)
    with _users_code(path):
        return entry if arguments is None else _built(name, entry, arguments)


@contextlib.contextmanager
def _users_code(path: Path) -> Iterator[None]:
    """Report a mistake by its line, and keep what the code prints out of the table."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == path]
        place = f", line {frames[-1].lineno} (`{frames[-1].line}`)" if frames else ""
        raise ValueError(f"{path}{place}: {type(error).__name__}: {error}") from error


def _load_network(text: str, directed: bool) -> Network:
    from pybridge.files.network import Edges, read_network
    from pybridge.model.network import from_edges, from_matrix

    shapes = {"ring": pb.ring, "complete": pb.complete}
    if shape := re.fullmatch(r"(\w{2,})(?:[:(]([^\\/]*?)\)?)?", text):
        if shape[1] not in shapes:
            raise ValueError(unknown_name("network", shape[1], shapes) + " Or name a file.")
        if directed:
            raise ValueError(
                f"--directed is for edge files. Write {shape[1]}:30 without --directed."
            )
        if not (shape[2] or "").isdecimal():
            raise ValueError(f"{text!r} needs a number of patches, as in {shape[1]}:30.")
        return shapes[shape[1]](int(shape[2]))
    content = read_network(text, directed)
    try:
        if isinstance(content, Edges):
            return from_edges(*content, directed=directed)
        return from_matrix(*content)
    except ValueError as error:
        raise ValueError(f"{text}: {error}") from None
