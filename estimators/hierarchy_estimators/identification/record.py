"""Puts plant data on an even time grid, scaled, and cut at its gaps."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from scipy.ndimage import binary_opening

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, check_positive, seconds_in

_LONGEST_BRIDGE = 3  # samples over which a missing input is held
_LONGEST_SPIKE = 10
_SHORTEST_SEGMENT = 15
_MOST_SEGMENTS = 20  # each adds an initial state to the unknowns
_MOST_SAMPLES = 20_000  # unless the user chooses dt


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Evenly spaced samples, with each signal centred and divided by its spread.

    Row k has the outputs read at time k, and the inputs held from then until time k + 1.

    Attributes:
        u: The inputs, complete within each segment.
        y: The outputs, NaN where there is no reading.
        starts: The first row of each unbroken segment.
        index: The time of each row, as the user knows it.
        centre: What was subtracted from each signal, inputs first.
        spread: What each was divided by.
        notes: What was done to the data that the user should know.
    """

    u: Array
    y: Array
    starts: tuple[int, ...]
    index: pd.Index
    centre: pd.Series
    spread: pd.Series
    dt: float
    time_unit: str
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.u)

    @property
    def inputs(self) -> list[str]:
        """The names of the columns of ``u``."""
        return list(self.centre.index[: self.u.shape[1]])

    @property
    def outputs(self) -> list[str]:
        """The names of the columns of ``y``."""
        return list(self.centre.index[self.u.shape[1] :])

    @property
    def segments(self) -> list[slice]:
        """The rows of each unbroken stretch."""
        return list(map(slice, self.starts, [*self.starts[1:], len(self)]))

    def head(self, count: int) -> Self:
        """Return the first rows."""
        starts = tuple(start for start in self.starts if start < count)
        return dataclasses.replace(
            self, u=self.u[:count], y=self.y[:count], starts=starts, index=self.index[:count]
        )

    def check_informative(self) -> None:
        """Refuse a record that cannot tell the inputs' effects apart."""
        needed = _SHORTEST_SEGMENT + 5 * len(self.inputs)
        for name, column in zip(self.centre.index, np.hstack([self.u, self.y]).T, strict=True):
            where = " before the rows that are held out (validation=0 holds out none)"
            _check_varies(column, name, where)
            if (count := np.isfinite(column).sum()) < needed:
                raise hc.SetupError(f"{name!r} has {count} readings{where}; {needed} are needed.")
        strengths, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(self.u.T)))
        if strengths[0] < 1e-10:
            names = np.array(self.inputs)[np.abs(directions[:, 0]) > 1e-3].tolist()
            raise hc.SetupError(
                f"{names} move in step, so their effects cannot be told apart. Leave one out, or "
                "run a test that moves each on its own."
            )

    def unscaled(self, values: Array, names: Sequence[str]) -> pd.DataFrame:
        """Return scaled columns as a table in engineering units."""
        return pd.DataFrame(values, self.index, names) * self.spread[names] + self.centre[names]


def prepare(
    frame: pd.DataFrame,
    inputs: Sequence[str],
    outputs: Sequence[str],
    dt: float | None,
    time_unit: str | None,
    keep_spikes: bool = False,
) -> Record:
    """Return the named columns as a record."""
    if _counts_rows(frame.index):
        clocks = [name for name in frame if str(name).lower() == "time"]
        frame = frame.set_index(clocks[0]) if clocks else frame
    if len(frame) < _SHORTEST_SEGMENT:
        raise hc.SetupError(f"The data has {len(frame)} rows, too few to identify a model from.")
    frame = frame[frame.index.notna()].sort_index(kind="stable")
    frame = frame[~frame.index.duplicated(keep="last")]
    values = np.column_stack([_numbers(frame, name) for name in (*inputs, *outputs)])
    notes = []
    for name, column in zip((*inputs, *outputs), values.T, strict=True):
        if not keep_spikes and (spikes := _spikes(column)).any():
            column[spikes] = np.nan
            notes.append(
                f"{name!r} spikes far outside its range in {spikes.sum()} of its readings, first "
                f"at {frame.index[spikes][0]}. They were left out; keep_spikes keeps them."
            )
    dt = None if dt is None else check_positive(dt, "dt")
    times, time_unit = _clock(frame, time_unit)
    if dt and _counts_rows(frame.index):
        times = times * dt
    step = _usual_step(times)
    if dt is None:
        dt = step * math.ceil(len(times) / _MOST_SAMPLES)
        if dt > step:
            notes.append(f"The {len(times)} rows were thinned to dt={dt:g}. Give dt to choose.")
    if dt < step / 2:
        raise hc.SetupError(
            f"dt={dt:g} is far below the data's own step of {step:g} {time_unit}".strip()
            + ". Leave dt out, or lengthen it."
        )
    known = np.isfinite(values[:, : len(inputs)])
    grids = _grids(times, known, max(dt, step), dt)
    grid = np.concatenate(grids)
    if (share := len(grid) * dt / (len(times) * step)) < 0.75:
        notes.append(
            f"Gaps in the inputs leave {share:.0%} of the rows in use. If inputs are recorded only "
            "when they change, fill them forward first."
        )
    columns = [_held(times, column, grid, dt) for column in values.T[: len(inputs)]]
    columns += [_read(times, column, grid, max(dt, step)) for column in values.T[len(inputs) :]]
    table = pd.DataFrame(np.column_stack(columns), columns=[*inputs, *outputs])
    for name in table:
        _check_varies(table[name].to_numpy(), name, " where every input is known")
    scaled = ((table - table.mean()) / table.std()).to_numpy()
    if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = frame.index[0] + pd.to_timedelta(grid * seconds_in(time_unit), "s").round("us")
    else:
        index = pd.Index(grid)
    starts = tuple(np.cumsum([0, *map(len, grids[:-1])]).tolist())
    u, y = np.hsplit(scaled, [len(inputs)])
    return Record(u, y, starts, index, table.mean(), table.std(), dt, time_unit, tuple(notes))


def _counts_rows(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.name in (None, "sample")


def _numbers(frame: pd.DataFrame, name: str) -> Array:
    if frame[name].ndim > 1:
        raise hc.SetupError(f"The data has several columns named {name!r}. Rename all but one.")
    try:
        values = frame[name].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise hc.SetupError(
            f"The column {name!r} is not numeric. hc.read_data turns text into missing readings."
        ) from None
    _check_varies(values, name, "")
    return values


def _check_varies(values: Array, name: str, where: str) -> None:
    good = values[np.isfinite(values)]
    if not len(good) or np.ptp(good) <= 1e-11 * np.abs(good).max():
        problem = "never changes" if len(good) else "has no readings"
        raise hc.SetupError(f"{name!r} {problem}{where}. Leave it out, or give other data.")


def _spikes(values: Array) -> np.ndarray:
    """Return which readings are in a brief excursion, a whole range beyond the signal's range."""
    low, high = np.quantile(values[np.isfinite(values)], [0.01, 0.99])
    far = (np.abs(values - (low + high) / 2) > 1.5 * (high - low)) & (high > low)
    return far & ~binary_opening(far, np.ones(_LONGEST_SPIKE + 1))


def _clock(frame: pd.DataFrame, wanted: str | None) -> tuple[Array, str]:
    """Return the time of each row as a number, and its unit."""
    index = frame.index
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        times, unit = (index - index[0]).total_seconds().to_numpy(), "s"
        step = _usual_step(times)
        wanted = wanted or ("s" if step < 60 else "min" if step < 3600 else "h")
    elif index.dtype.kind in "iuf":
        times, unit = index.to_numpy(dtype=float), frame.attrs.get("time_unit", "")
    else:
        raise hc.SetupError(
            f"The data's index must hold times or numbers, not values such as {index[0]!r}."
        )
    if wanted and unit and wanted != unit:
        times = times * seconds_in(unit, "The data's time unit") / seconds_in(wanted, "time_unit")
    return times, wanted or unit


def _usual_step(times: Array) -> float:
    """Return the time between rows, with no more digits than its jitter supports."""
    steps = np.diff(times)
    if len(steps) < _SHORTEST_SEGMENT - 1:
        raise hc.SetupError(f"The data has only {len(times)} different times.")
    median = np.quantile(steps, 0.5, method="lower")
    usual = steps[np.abs(steps - median) <= median / 2]
    tolerance = max(min(usual.std(), median / 100), 1e-9 * median)
    rounded = (float(f"{usual.mean():.{digits}g}") for digits in range(1, 18))
    return next(step for step in rounded if abs(step - usual.mean()) <= tolerance)


def _grids(times: Array, known: np.ndarray, step: float, dt: float) -> list[Array]:
    """Return an even grid for each of the longest stretches in which every input is known."""
    covered = np.ones(len(times), dtype=bool)
    longest = (_LONGEST_BRIDGE + 1.5) * step
    for rows in known.T:
        seen = np.concatenate([[-np.inf], times[rows], [np.inf]])
        following = seen.searchsorted(times)
        # An input that is always recorded seldom, such as an hourly analysis, is held in between.
        bridge = max(longest, 1.5 * np.median(np.diff(times[rows])))
        covered &= rows | (seen[following] - seen[following - 1] <= bridge)
    kept = times[covered]
    stretches = np.split(kept, np.flatnonzero(np.diff(kept) > longest) + 1) if len(kept) else []
    grids = [each[0] + dt * np.arange(int(np.ptp(each) / dt + 0.5) + 1) for each in stretches]
    grids = [grid for grid in grids if len(grid) >= _SHORTEST_SEGMENT]
    if not grids:
        raise hc.SetupError(
            f"No {_SHORTEST_SEGMENT} samples of {dt:g} in a row have every input. Leave out the "
            "input with most gaps, or choose another dt."
        )
    return sorted(sorted(grids, key=len)[-_MOST_SEGMENTS:], key=lambda grid: grid[0])


def _held(times: Array, values: Array, grid: Array, dt: float) -> Array:
    """Return the mean over each sample of a signal that is held from one row to the next."""
    good = np.isfinite(values)
    edges, level = np.append(times[good], max(times[-1], grid[-1]) + 2 * dt), values[good].mean()
    area = np.append(0, np.cumsum((values[good] - level) * np.diff(edges)))
    return level + (np.interp(grid + dt, edges, area) - np.interp(grid, edges, area)) / dt


def _read(times: Array, values: Array, grid: Array, step: float) -> Array:
    """Return a signal at the grid's times, or NaN where it has no reading within half a step."""
    good = np.isfinite(values)
    before, after = (times[good].searchsorted(grid + side * step / 2) for side in (-1, 1))
    return np.where(after > before, np.interp(grid, times[good], values[good]), np.nan)
