"""Cuts a text file into cells: its encoding, its line ends and its delimiter."""

import codecs
import csv
import io
import itertools
import re
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hierarchy_core.modelling.data import cells
from hierarchy_core.modelling.data.layout import ROWS_EXAMINED, Row, find_layout, typical_rows
from hierarchy_core.modelling.data.table import Report, Table, lines_named
from hierarchy_core.modelling.errors import SetupError

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(
    content: bytes, encoding: str | None, decimal: str | None, header: int | None, report: Report
) -> Table:
    """Return the table in a delimited or whitespace-separated file."""
    content = _as_utf8(content, encoding, report).rstrip(b"\x1a\0")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if re.search(rb"[\x01-\x08\x0e-\x19]", content[:4000]):
        raise SetupError("It is not text. Save the table as CSV, xlsx or Parquet.")
    content = content.replace(b"\0", b" ")  # Fixed-width exports pad with these.
    head = list(itertools.islice(io.BytesIO(content), ROWS_EXAMINED))
    lines = [line.decode() for line in head]
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        lines[0], delimiter = "\n", hint[1]
    else:
        delimiter = _delimiter(lines, decimal)
    rows, ends = _split(lines, delimiter)
    layout = find_layout(rows, header, report)
    width = layout.width
    if layout.header:
        first = layout.header[0]
        rows[first] = _names(
            rows[first], lines[ends[first] - 1], rows[layout.start :], width, delimiter
        )
        width = max(width, len(rows[first]))
    skipped = ends[layout.start - 1] if layout.start else 0
    body = content[sum(map(len, head[:skipped])) :]
    body = _single_spaces(body) if delimiter == " " else body
    columns, numbers = _cut(body, delimiter, layout.width, width, skipped, report)
    table = Table(layout.columns(rows, columns), numbers)
    unused = pc.equal(columns[0], "").to_numpy(zero_copy_only=False)
    if width > 1 and unused.any():
        # Unlike a row of bare delimiters, a blank line is no sample.
        breaks = np.flatnonzero(np.frombuffer(body, dtype=np.uint8) == ord("\n"))
        blank = skipped + 2 + np.flatnonzero(np.diff(breaks) == 1)
        table.keep(~(np.isin(numbers, blank) & unused))
    return table


def _as_utf8(content: bytes, encoding: str | None, report: Report) -> bytes:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding, start = encoding or marked, content[:400]
    for name, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if encoding is None and zeros.count(0) > len(start) / 4:
            encoding = name
    if encoding is None and content.isascii():
        return content
    try:
        # Files that were joined together have a byte-order mark each.
        return content.decode(encoding or "utf-8").replace("\ufeff", "").encode()
    except LookupError:
        raise SetupError(f"encoding={encoding!r} is unknown. Try 'cp1252' or 'utf-16'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding or content.startswith(codecs.BOM_UTF8):
            raise SetupError(
                f"Line {line} is not valid {encoding or 'UTF-8'}. Mend it, or give encoding=."
            ) from None
    report.note(
        f"Line {line} is not UTF-8, so the file was read as Windows-1252. "
        "If names or units look wrong, give encoding=.",
        doubt=True,
    )
    return content.decode("cp1252", errors="replace").encode()


def _delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """Return the delimiter that cuts the data into the highest share of values."""

    def merit(delimiter: str) -> tuple[bool, float]:
        rows = typical_rows(_split(lines, delimiter)[0])
        if not rows:
            return False, 0.0
        filled = [cell for row in rows for cell in row if not cells.is_absent(cell)]
        several = statistics.mode(map(len, rows)) > 1
        whole = sum(len(cell) for cell in filled if cells.is_value(cell))
        return several, whole / sum(map(len, filled)) if several else 0.0

    last = [line for line in lines if line.strip()]
    last = last[len(last) // 2 :]
    # These three appear in no number or date, so if they cut the rows at all, they are meant to.
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line for line in last) > len(last) and merit(delimiter)[0]:
            return delimiter
    comma, space = merit(","), merit(" ")
    if decimal == "," and not any('"' in line for line in lines):
        return " "
    # Spaces cut dates and words too, so they win only if commas sit inside their numbers.
    inside = all(
        cells.is_value(cell)
        for row in typical_rows(_split(lines, " ")[0])
        for cell in row
        if "," in cell
    )
    return " " if space[0] and inside and space > comma else ","


def _split(lines: Sequence[str], delimiter: str) -> tuple[list[Row], list[int]]:
    """Return the rows, and the number of lines that each one ends after."""
    if delimiter == " ":
        lines = [re.sub("^# ", "#", " ".join(line.split())) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append([cell.strip() for cell in row])
            ends.append(reader.line_num)
    except csv.Error as error:
        raise SetupError(f"Line {reader.line_num} is no row of a table: {error}.") from None
    return rows, ends


def _names(names: Row, line: str, data: Sequence[Row], width: int, delimiter: str) -> Row:
    """Return the header's names, each above its own column."""
    if re.match(r"#\s*\w", names[0]):
        names = [names[0].lstrip("# "), *names[1:]]
    aligned = re.split(r"\s{2,}|\t", line.strip().lstrip("# "))
    if delimiter == " " and len(names) > width:
        # Names may hold single spaces if more stand between them, or have units after them.
        with_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(names))
        names = next((each for each in (aligned, with_units) if len(each) == width), names)
    first = data[0]
    used = max(index + 1 for row in data[:20] for index, cell in enumerate(row[:width]) if cell)
    if len(names) == used - 1:
        if delimiter == " " and cells.is_time(first[0]) and cells.is_clock(first[1]):
            return [names[0], "", *names[1:]]
        counts = [row[0] for row in data[:20] if len(row) == width]
        if all(map(str.isdecimal, counts)) and set(np.diff(list(map(int, counts)))) == {1}:
            return ["", *names]  # R gives its row numbers no heading.
    if len(names) < used or (delimiter == " " and len(names) > used):
        raise SetupError(
            f"The header has {len(names)} names, but the rows have {used} cells. Give header= the "
            "line of the names, or 0 for none; or decimal=',' if commas are decimal marks."
        )
    return names


def _single_spaces(body: bytes) -> bytes:
    """Return the text with one space between cells, and none at the ends of a line."""
    codes = np.frombuffer(b"\n" + body.replace(b"\t", b" ") + b"\n", dtype=np.uint8)
    codes = codes[np.append(True, (codes[1:] != ord(" ")) | (codes[:-1] > ord(" ")))]
    return codes.tobytes().replace(b" \n", b"\n")[1:-1]


def _cut(
    body: bytes, delimiter: str, usual: int, width: int, skipped: int, report: Report
) -> tuple[list[Any], np.ndarray]:
    """Return ``width`` columns of text, and each row's line. Most rows have ``usual`` cells."""
    odd: dict[int, str] = {}
    quoted = b'"' in body

    def set_aside(row: Any) -> str:
        odd[row.number + skipped] = row.text
        return "skip"

    names = [str(index) for index in range(usual)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        # Only a single thread knows the number of the line that it sets aside.
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=quoted,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    every = skipped + 1 + np.arange(len(table) + len(odd))
    lines = np.delete(every, np.array(list(odd), dtype=int) - skipped - 1)
    if quoted and len(every) < body.count(b"\n") + (not body.endswith(b"\n")):
        _check_quotes(body, skipped)
    columns = [column.combine_chunks() for column in table.columns]
    columns += [pa.repeat("", len(table))] * (width - usual)
    cut_short = None if body.endswith(b"\n") else every[-1]
    if mended := _mend(odd, delimiter, usual, width, cut_short, report):
        lines = np.append(lines, list(mended))
        order = np.argsort(lines, kind="stable")
        pairs = zip(columns, zip(*mended.values(), strict=True), strict=True)
        columns = [pa.concat_arrays([old, pa.array(new)]).take(order) for old, new in pairs]
        lines = lines[order]
    return columns, lines


def _check_quotes(body: bytes, skipped: int) -> None:
    """Refuse a quotation mark that is never closed, as it would swallow the rows after it."""
    if body.count(b'"') % 2:
        odd = (count for count, line in enumerate(io.BytesIO(body), 1) if line.count(b'"') % 2)
        raise SetupError(f"Line {skipped + next(odd)} opens a quotation that never ends. Close it.")


def _mend(
    odd: dict[int, str],
    delimiter: str,
    usual: int,
    width: int,
    cut_short: int | None,
    report: Report,
) -> dict[int, Row]:
    """Return by line those rows of unusual length that can be trusted, at the full width."""
    mended, short, lost, remarks = {}, [], [], []
    for line, text in odd.items():
        row = _split([text], delimiter)[0][0]
        if not any(map(cells.is_value, row[:3])) or row[0].startswith("#"):
            remarks += [line] * any(row)
        elif any(row[width:]):
            raise SetupError(
                f"Line {line} has {len(row)} cells, where the table has {width}: {text[:60]!r}. "
                "Put quotation marks round a cell that holds the delimiter."
            )
        elif len(row) < usual and (delimiter == " " or line == cut_short):
            lost.append(line)
        else:
            mended[line] = (row + [""] * width)[:width]
            short += [line] * (len(row) < usual)
    if remarks:
        report.note(f"Skipped the text on {lines_named(remarks)}.")
    if lost:
        report.note(f"Dropped {lines_named(lost)}, with too few cells.", doubt=True)
    if short:
        report.note(
            f"Found too few cells on {lines_named(short)}; took the last ones to be missing.",
            doubt=True,
        )
    return mended
