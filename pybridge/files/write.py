"""Write files so that a failure leaves an earlier file whole."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pybridge._errors import listing
from pybridge.files.text import FilePath

if TYPE_CHECKING:
    import pandas as pd

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")


def check_output(path: FilePath, suffixes: Collection[str] | None = None) -> Path:
    """Refuse, before any work, a path that could not be written. Returns it with links followed."""
    if suffixes is not None and Path(path).suffix.lower() not in suffixes:
        raise ValueError(
            f"Cannot tell what format {path} is. End it in one of {listing(suffixes)}."
        )
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()):
        raise ValueError(f"Cannot write {path}: permission is denied. Choose another place.")
    return target


@contextlib.contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path to write, which replaces `path` only if the block succeeds.

    It is hidden and ends in .tmp, so that readers of a whole folder pass over one left by a crash.
    """
    target = check_output(path)
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Write CSV, TSV, Parquet or XLSX, by the suffix, without the index and losing no digit."""
    from pybridge.files import formats

    check_output(path, TABLE_SUFFIXES)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        formats.WRITERS[Path(path).suffix.lower()](frame, file)
