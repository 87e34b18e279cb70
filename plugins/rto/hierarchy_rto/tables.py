"""The tables of readings that every step takes."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

import hierarchy_core as hc
from hierarchy_core.toolkit import check_mapping, check_names, check_number, check_positive

Data: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, float]


def as_table(data: Data, names: Collection[str] | None = None) -> pd.DataFrame:
    """Return those of the named columns that there are, as numbers with NaN for no reading.

    A single set of readings becomes one row.
    """
    if not isinstance(data, pd.DataFrame):
        data = pd.DataFrame([check_mapping(data, "data")], index=[getattr(data, "name", 0) or 0])
    if not len(data):
        raise hc.SetupError("data has no rows.")
    columns = {}
    for name, values in data.items():
        if names is not None and name not in names:
            continue
        if name in columns:
            raise hc.SetupError(f"data has two columns named {name!r}. Drop or rename one.")
        try:
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            raise hc.SetupError(f"The column {name!r} must hold only numbers. Drop it.") from None
        columns[name] = np.where(np.isfinite(numbers), numbers, np.nan)
    return pd.DataFrame(columns, index=data.index)


def rows_of(table: pd.DataFrame) -> list[dict[str, float]]:
    """Return the readings that each row has."""
    return [
        {name: x for name, x in zip(table.columns, row, strict=True) if not math.isnan(x)}
        for row in table.to_numpy().tolist()
    ]


def cases(
    model: hc.Model,
    data: Data,
    names: Collection[str],
    hold: Iterable[str],
    *,
    about_inputs: bool = False,
) -> tuple[pd.Index, tuple[str, ...], list[dict[str, float]]]:
    """Return the labels of the rows, the names to hold, and what each row has of ``names``.

    A row needs every input if it has a reading of an output, or if ``about_inputs`` is true.
    """
    table = as_table(data, names)
    if table.columns.empty:
        check_names(map(str, data.keys()), names, "data")
    hold = check_names(hold, list(table.columns), "hold must name columns of the data")
    rows = rows_of(table)
    for label, row in zip(table.index, rows, strict=True):
        read = any(name in row and name not in hold for name in model.outputs)
        needed = [*hold, *(model.inputs if read or about_inputs else ())]
        if absent := [name for name in needed if name not in row]:
            raise hc.SetupError(
                f"Row {label} of data lacks {absent}. What is held needs a value, and readings "
                "and modifiers need every input."
            )
    return table.index, hold, rows


def check_sizes(sizes: Any, what: str) -> dict[str, float]:
    """Return a copy of a mapping from names to numbers above zero."""
    return {
        name: check_positive(size, f"{what}[{name!r}]")
        for name, size in check_mapping(sizes, what).items()
    }


def check_probability(value: float, what: str) -> float:
    """Return a number between 0 and 1."""
    if not 0 < check_number(value, what) < 1:
        raise hc.SetupError(f"{what} is {value:g}; it must lie between 0 and 1.")
    return float(value)
