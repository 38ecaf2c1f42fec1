"""CSV, TSV, XLSX and Parquet files as numbered rows of text, whatever their suffix says."""

from __future__ import annotations

import csv
import functools
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from pybridge.files.text import MEGABYTE, FilePath, decode, read_bytes

MAX_TABLE_BYTES = 500 * MEGABYTE
MAX_CELLS = 50_000_000
HEAD_ROWS = 100  # a header must be among the first rows that are not empty

_TOO_LARGE = "Split it, or load it yourself and pass the table in Python."
_END = "\x01"  # a line that no decoded text holds


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]  # stripped, and without empty ones at the end


@dataclass(frozen=True, eq=False)
class Sheet:
    """One way to read a file: a worksheet, or text split at one delimiter."""

    place: str
    all_rows: Callable[[], Iterable[tuple[int, Iterable[str]]]]
    delimiter: str | None = None
    columns: list[pa.ChunkedArray] | None = None  # Parquet has them ready, under its row 0

    def rows(self) -> Iterator[Row]:
        """The rows that are not empty."""
        count = 0
        for number, raw in self.all_rows():
            cells = [cell.strip() for cell in raw]
            count += len(cells)
            check_cell_count(self.place, count)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells)

    @functools.cached_property
    def head(self) -> list[Row]:
        """The first rows, as far as they can be read: a wrong delimiter may upset the quotes."""
        found: list[Row] = []
        try:
            for row in itertools.islice(self.rows(), HEAD_ROWS):
                found.append(row)
        except _QuoteError:
            pass
        return found


class _QuoteError(ValueError):
    pass


def check_cell_count(place: str, count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"{place} is over the limit of {MAX_CELLS:,} cells. {_TOO_LARGE}")


def open_sheets(path: FilePath, expected: Collection[str] = ()) -> list[Sheet]:
    """Each reading of a file that has any rows. `expected` words help to tell a code page."""
    data = read_bytes(path, MAX_TABLE_BYTES, _TOO_LARGE)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or locked Excel file. Save it as plain .xlsx or CSV.")
    if data.startswith((b"PAR1\x15", b"PK\x03\x04")):
        kind, read = ("Parquet", _parquet) if data.startswith(b"PAR1") else ("XLSX", _workbook)
        try:
            sheets = read(data, str(path))
        except Exception as error:  # these libraries raise a dozen kinds for a damaged file
            if type(error) is ValueError and str(error).startswith(str(path)):
                raise
            raise ValueError(
                f"Cannot read {path} as {kind}: {error}. Save it again, or as CSV."
            ) from error
    else:
        sheets = _delimited(decode(data, path, expected), str(path))
    if not (filled := [sheet for sheet in sheets if sheet.head]):
        list(itertools.islice(sheets[0].rows(), 1) if sheets else ())  # an open quote raises
        raise ValueError(f"{path} is empty. Give it a header and at least one row.")
    return filled


def only_worksheet(sheets: list[Sheet]) -> Sheet:
    """The first of the sheets that fit, unless they are different tables."""
    if len(sheets) > 1 and sheets[0].delimiter is None:
        raise ValueError(
            f"Both {sheets[0].place} and {sheets[1].place} could be the table. "
            "Save the sheet that you mean in a file of its own."
        )
    return sheets[0]


def _delimited(text: str, place: str) -> list[Sheet]:
    content = f"{text}\n{_END}".encode(errors="replace")  # far smaller than a list of lines
    last = text[-MEGABYTE:].rstrip().rpartition("\n")[2]
    delimiters = "\t;,|" if any(mark in last for mark in "\t;|") else "\t;,| "
    return [Sheet(place, functools.partial(_split, content, d, place), d) for d in delimiters]


def _split(content: bytes, delimiter: str, place: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        pass
    raise _QuoteError(
        f"{place}, row {number}: a quotation mark is never closed, or a cell has over "
        f"{csv.field_size_limit():,} characters. Mend that row."
    )


def _parquet(data: bytes, place: str) -> list[Sheet]:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    layout = file.metadata
    check_cell_count(place, layout.num_rows * layout.num_columns)
    _check_unpacked(
        place, sum(layout.row_group(i).total_byte_size for i in range(layout.num_row_groups))
    )
    table = file.read()
    kept = [i for i, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    table = table.select(kept)
    # Arrow prints the shortest text that gives the same number back.
    columns = [
        pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("NA")
        for column in table.columns
    ]
    table = pa.table(columns, names=table.column_names)

    def rows() -> Iterator[tuple[int, Iterable[str]]]:
        yield 0, table.column_names
        cells = (
            row
            for batch in table.to_batches(10_000)
            for row in zip(*(column.to_pylist() for column in batch), strict=True)
        )
        yield from enumerate(cells, 1)

    return [Sheet(place, rows, columns=columns)]


def _check_unpacked(place: str, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        limit = MAX_TABLE_BYTES / MEGABYTE
        raise ValueError(f"{place} unpacks to over the limit of {limit:,g} MB. {_TOO_LARGE}")


def _workbook(data: bytes, place: str) -> list[Sheet]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_unpacked(place, sum(part.file_size for part in archive.infolist()))
    sheets = _worksheets(data, place, computed=False)
    if any(cell.startswith("=") for rows in sheets.values() for row in rows for cell in row):
        # A formula that was never calculated has no value, and must not pass for an empty cell.
        for title, rows in _worksheets(data, place, computed=True).items():
            for values, written in zip(rows, sheets[title], strict=True):
                written[:] = [
                    cell if value == _END else value
                    for value, cell in zip(values, written, strict=True)
                ]
    return [
        Sheet(f"{place} (sheet {title!r})", functools.partial(enumerate, rows, 1))
        for title, rows in sheets.items()
    ]


def _worksheets(data: bytes, place: str, computed: bool) -> dict[str, list[list[str]]]:
    import openpyxl

    def text(cell: Any) -> str:
        if cell.value is not None:
            return str(cell.value)
        return _END if computed and cell.data_type == "n" else ""

    sheets: dict[str, list[list[str]]] = {}
    count = 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # some programs record too small a size
                sheets[sheet.title] = rows = []
                for row in sheet.iter_rows():
                    count += len(row) or 1
                    check_cell_count(place, count)
                    rows.append([text(cell) for cell in row])
    return sheets
