"""What the steps of reading hand to each other."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MOST_LISTED = 6


@dataclass(eq=False)
class Column:
    """One column of a file, below its header. ``cells`` is an Arrow array, most often of text."""

    name: str
    cells: Any
    unit: str = ""
    description: str = ""

    @property
    def is_text(self) -> bool:
        """Whether the cells still have to be parsed."""
        return pa.types.is_string(self.cells.type)

    def sample(self) -> list[str]:
        """Return some cells from all along the column, as text, without the empty ones."""
        rows = np.unique(np.linspace(0, len(self.cells) - 1, 60).astype(int))
        cells = (
            str(cell).strip() for cell in self.cells.take(rows).to_pylist() if cell is not None
        )
        return [cell for cell in cells if cell]


@dataclass(eq=False)
class Table:
    """Columns of one length, and the line of the file that each row came from."""

    columns: list[Column]
    lines: np.ndarray

    def keep(self, rows: np.ndarray) -> None:
        """Keep only the marked rows."""
        if not rows.all():
            self.lines = self.lines[rows]
            for column in self.columns:
                column.cells = column.cells.filter(pa.array(rows))


@dataclass(eq=False)
class Report:
    """What was dropped or assumed. ``doubts`` are the notes on which the file itself is unclear."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def note(self, sentence: str, *, doubt: bool = False) -> None:
        """Record a sentence."""
        self.notes.append(sentence)
        if doubt:
            self.doubts.append(sentence)


def raw(text: Any) -> tuple[bytes, np.ndarray]:
    """Return the bytes of all the cells, and where each begins and the last ends.

    Searching and replacing in these is several times quicker than doing so cell by cell.
    """
    _, offsets, content = text.buffers()
    edges = np.frombuffer(offsets, dtype=np.int32)[text.offset :][: len(text) + 1]
    return bytes(memoryview(content or b"")[edges[0] : edges[-1]]), edges - edges[0]


def trimmed(text: Any) -> Any:
    """Return the cells without white space at their ends."""
    content, edges = raw(text)
    if content.isascii() and content:
        codes = np.frombuffer(content, dtype=np.uint8)
        ends = (codes.take(at, mode="clip") for at in (edges[:-1], edges[1:] - 1))
        if all(each.min() > ord(" ") for each in ends):
            return text
    return pc.utf8_trim_whitespace(text)


def listed(values: Iterable[Any]) -> str:
    """Return the first few values for a message, with text quoted and cut short."""
    values = list(values)
    shown = [
        repr(each[:40]) if isinstance(each, str) else str(each) for each in values[:_MOST_LISTED]
    ]
    more = len(values) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")


def lines_named(lines: Iterable[int]) -> str:
    """Return "line 3" or "lines 3, 4"."""
    lines = list(lines)
    return f"line{'s' * (len(lines) > 1)} {listed(lines)}"
