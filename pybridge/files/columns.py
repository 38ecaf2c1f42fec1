"""Match the headings that people type to a model's names."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence

from pybridge._errors import listing, unknown_name


def _tidied(heading: str) -> str:
    return unicodedata.normalize("NFKC", heading).strip(" \t\r\n\ufeff\u200b")


def matches(heading: str, names: Sequence[str]) -> list[str]:
    """The names a heading may mean: itself, or else but for spaces, or else but for letter case."""
    if heading in names:
        return [heading]
    tidy = _tidied(heading)
    return [name for name in names if _tidied(name) == tidy] or [
        name for name in names if _tidied(name).casefold() == tidy.casefold()
    ]


def match_columns(
    found: Iterable[object], known: Sequence[str], labels: Sequence[str] = ()
) -> list[str]:
    """The name in `known` or `labels` of each heading in `found`, in order.

    Every heading must mean exactly one name, no name may come twice, and every label must be there.
    """
    if both := [label for label in labels if label in known]:
        raise ValueError(
            f"{both[0]!r} is one of the model's names, so it cannot be a label. Rename the column."
        )
    names = list(dict.fromkeys([*known, *labels]))
    heading_of: dict[str, str] = {}
    for heading in map(str, found):
        meanings = matches(heading, names)
        if not meanings:
            raise ValueError(
                unknown_name("column", heading, names)
                + " Drop it; or, in an ensemble, carry it through as text by naming it in labels= "
                "(--label on the command line)."
            )
        if len(meanings) > 1:
            raise ValueError(
                f"Column {heading!r} could be any of {listing(meanings)}. Match the letter case."
            )
        if meanings[0] in heading_of:
            raise ValueError(
                f"Columns {heading_of[meanings[0]]!r} and {heading!r} both give {meanings[0]!r}. "
                "Remove or rename one."
            )
        heading_of[meanings[0]] = heading
    for label in labels:
        if label not in heading_of:
            raise ValueError(unknown_name("label column", label, heading_of.values()))
    return list(heading_of)
