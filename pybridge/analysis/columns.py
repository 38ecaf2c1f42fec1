"""Columns that the tables of several analyses share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pybridge._errors import listing


def check_no_clash(names: Iterable[str], columns: Sequence[str]) -> None:
    """Refuse states or varied parameters that a table's own columns would overwrite."""
    for name in names:
        if name in columns:
            raise ValueError(
                f"The name {name!r} clashes with a column of this table ({listing(columns)}). "
                "Rename it in the model."
            )


def present(states: Sequence[str], is_present: Iterable[object]) -> str:
    """The names of the states whose flag is true, as the `present` column shows them."""
    return ", ".join(name for name, flag in zip(states, is_present, strict=True) if flag) or "none"
