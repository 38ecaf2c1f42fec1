"""Tables as CSV, TSV, Parquet and XLSX, with exact numbers and with text that stays text."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pybridge.files.table import is_number

EXCEL_ROWS, EXCEL_COLUMNS = 1_048_576, 16_384

# A spreadsheet that expects another delimiter starts a cell after a semicolon, tab or line break.
_FORMULA_START = re.compile(r'(^|[;,\t\r\n])(?=[\s"]*[-+=@＝＋－＠])')
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    columns = [_column(series) for _, series in frame.items()]
    return pa.table(columns, names=[str(name) for name in frame.columns])


def _column(series: pd.Series) -> pa.Array:
    """Arrow's own type where it has one, and otherwise text."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        labels = _column(series.cat.categories.to_series())
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), labels)
    try:
        column = pa.array(series, from_pandas=True)
        if not pa.types.is_nested(column.type):
            return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    except (pa.ArrowException, OverflowError):
        pass
    return pa.array(as_texts(series.tolist()), pa.string())


def as_texts(values: list[Any]) -> list[str | None]:
    """Each value as text with all its digits, or None if it is missing."""
    bits = max([53] + [value._mpf_[3] for value in values if hasattr(value, "_mpf_")])
    return [_as_text(value, bits) for value in values]


def _as_text(value: Any, bits: int) -> str | None:
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + " ".join(_as_text(item, bits) or "nan" for item in value) + "]"
    if value is None or value is pd.NA or value != value:
        return None
    return _all_digits(value, bits) if hasattr(value, "_mpf_") else str(value)


def _all_digits(value: Any, bits: int) -> str:
    """The shortest text that gives an mpmath number back, whatever mpmath's precision is now."""
    import mpmath

    digits = int(bits * math.log10(2)) - 1
    while mpmath.mpf(text := mpmath.nstr(value, digits), prec=bits) != value:
        digits += 1
    return text


def _defused(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    return text if is_number(text) else _FORMULA_START.sub(r"\1'", text)


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def write_delimited(frame: pd.DataFrame, file: IO[bytes], delimiter: str = ",") -> None:
    from pyarrow import csv

    table = _to_arrow(frame)
    quoted = False
    for index, name in enumerate(table.column_names):
        column = table.column(index)
        if not _is_text(getattr(column.type, "value_type", column.type)):
            continue
        coded = column.combine_chunks().dictionary_encode()
        words = [_defused(word) for word in coded.dictionary.to_pylist()]
        quoted = quoted or any(map(_NEEDS_QUOTES.search, words))
        safe = pa.DictionaryArray.from_arrays(coded.indices, pa.array(words, pa.string()))
        table = table.set_column(index, name, safe)
    headings = [
        '"' + name.replace('"', '""') + '"' if _NEEDS_QUOTES.search(name) else name
        for name in map(_defused, table.column_names)
    ]
    file.write((delimiter.join(headings) + "\n").encode())
    options = csv.WriteOptions(
        include_header=False,
        batch_size=16_384,
        delimiter=delimiter,
        quoting_style="needed" if quoted else "none",  # to Arrow, all text needs quotes
    )
    csv.write_csv(table, file, options)


def write_parquet(frame: pd.DataFrame, file: IO[bytes]) -> None:
    from pyarrow import parquet

    parquet.write_table(_to_arrow(frame), file)


def write_workbook(frame: pd.DataFrame, file: IO[bytes]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    check_fits_worksheet(*frame.shape)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("pybridge")

    def cell(value: Any) -> Any:
        if not isinstance(value, str | float):
            return value
        # Left alone, openpyxl rounds to 16 digits, and takes text that starts with = for a formula.
        made = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        made.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
        return made

    table = _to_arrow(frame)
    sheet.append([cell(name) for name in table.column_names])
    for batch in table.to_batches(10_000):
        for row in zip(*(column.to_pylist() for column in batch), strict=True):
            sheet.append([cell(value) for value in row])
    book.save(file)


def check_fits_worksheet(rows: int, columns: int = 1) -> None:
    if rows >= EXCEL_ROWS or columns > EXCEL_COLUMNS:
        raise ValueError(
            f"A table of {rows:,} rows does not fit a worksheet, which holds {EXCEL_ROWS - 1:,} "
            f"rows of {EXCEL_COLUMNS:,} columns. Write .parquet or .csv instead."
        )


WRITERS: dict[str, Callable[[pd.DataFrame, IO[bytes]], None]] = {
    ".csv": write_delimited,
    ".tsv": functools.partial(write_delimited, delimiter="\t"),
    ".parquet": write_parquet,
    ".xlsx": write_workbook,
}
