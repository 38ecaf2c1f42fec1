"""Read a network of patches: a list of edges under a header, or a square matrix."""

from __future__ import annotations

import unicodedata
from typing import NamedTuple

import numpy as np

from pybridge._errors import listing, unknown_name
from pybridge.files.sheets import Row, Sheet, only_worksheet, open_sheets
from pybridge.files.table import Table, below, gather, is_number
from pybridge.files.text import FilePath

_EDGE_COLUMNS = {
    "source": "source", "target": "target", "weight": "weight", "from": "source", "to": "target",
}  # fmt: skip
_SHAPES = (
    "An edge list needs the header source,target or source,target,weight. A matrix must be square, "
    "with any patch names in its first row, or in its first row and column."
)


class Edges(NamedTuple):
    sources: list[str]
    targets: list[str]
    weights: np.ndarray | None


class Matrix(NamedTuple):
    shares: np.ndarray
    labels: list[str] | None


def read_network(path: FilePath, directed: bool = False) -> Edges | Matrix:
    """Only its header makes a file an edge list; anything else must be a square matrix.

    No link may be listed twice, and unless `directed`, a-b and b-a are the same link.
    """
    sheets = open_sheets(path)
    headers = {
        sheet: row for sheet in sheets for row in sheet.head[::-1] if _names_both_ends(row.cells)
    }
    if headers:
        sheet = only_worksheet(list(headers))
        return _edges(below(sheet, headers[sheet]), directed)
    split = [sheet for sheet in sheets if any(len(row.cells) > 1 for row in sheet.head[-2:])]
    return _matrix(only_worksheet(split or sheets))


def _names_both_ends(cells: list[str]) -> bool:
    return {"source", "target"} <= {_EDGE_COLUMNS.get(cell.casefold()) for cell in cells}


def _names(cells: list[str]) -> list[str]:
    """Names that look the same must be one patch, however their accents and spaces were typed."""
    return [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells]


def _edges(table: Table, directed: bool) -> Edges:
    column_of: dict[str, int] = {}
    for column, heading in enumerate(table.headings):
        if not heading and (column == 0 or not any(table.text(column))):
            continue  # row numbers, or a gap
        role = _EDGE_COLUMNS.get(heading.casefold())
        if role is None:
            problem = unknown_name("column", heading, ["source", "target", "weight"])
            raise ValueError(f"{table.sheet.place}: {problem}")
        if column_of.setdefault(role, column) != column:
            raise ValueError(f"{table.sheet.place}: two columns give the {role}. Remove one.")
    sources, targets = (_names(table.text(column_of[end])) for end in ("source", "target"))
    first_seen: dict[tuple[str, ...], int] = {}
    for index, ends in enumerate(zip(sources, targets, strict=True)):
        if "" in ends:
            column = column_of["target" if ends[0] else "source"]
            raise table.error(column, index, "the cell is empty. Name the patch.")
        earlier = first_seen.setdefault(ends if directed else tuple(sorted(ends)), index)
        if earlier != index:
            one_way = "" if sources[earlier] == ends[0] else ", or use --directed for one-way links"
            raise table.error(
                column_of["source"],
                index,
                f"{ends[0]!r} and {ends[1]!r} are already linked in row "
                f"{table.row_numbers[earlier]}. List each link once{one_way}.",
            )
    weights = table.numbers([column_of["weight"]])[0] if "weight" in column_of else None
    return Edges(sources, targets, weights)


def _matrix(sheet: Sheet) -> Matrix:
    rows = list(sheet.rows())
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    rows = [Row(row.number, row.cells[margin:]) for row in rows]
    while len(rows) > 1 and len(rows[0].cells) == 1 and not is_number(rows[0].cells[0]):
        del rows[0]  # a title
    first, width = rows[0].cells, max(len(row.cells) for row in rows)
    # Parquet's column names, in row 0, are a header even when they are numbers.
    if rows[0].number and len(rows) == width and is_number(first[0]):
        return Matrix(_shares(gather(sheet, [""] * width, rows), 0), None)
    size = len(rows) - 1
    named = not rows[0].number or not all(map(is_number, first))
    # Without a column of names, every row under the header starts with a share.
    fits = width == size + 1 or (width == size and is_number(rows[1].cells[0]))
    if not (named and size and fits and len(first) in (size, width)):
        raise ValueError(f"{sheet.place} has {len(rows)} rows and {width} columns. {_SHAPES}")
    labels = _names(first[-size:])
    table = gather(sheet, [""] * (width - size) + labels, rows[1:])
    if width == size:
        return Matrix(_shares(table, 0), labels)
    if sorted(row_labels := _names(table.text(0))) != sorted(labels):
        raise ValueError(
            f"{sheet.place} names its columns {listing(labels)}, but its rows "
            f"{listing(row_labels)}. {_SHAPES}"
        )
    return Matrix(_shares(table, 1)[[row_labels.index(label) for label in labels]], labels)


def _shares(table: Table, first_column: int) -> np.ndarray:
    return np.column_stack(table.numbers(range(first_column, len(table.columns))))
