"""Steady-state detection."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from hierarchy_core.toolkit import Array, check_count, check_names, check_weights
from hierarchy_rto.tables import as_table, check_probability

LEAST_READINGS = 5


def detect_steady_state(
    data: pd.DataFrame,
    *,
    window: int,
    tolerances: Mapping[str, float] | None = None,
    significance: float = 0.05,
) -> pd.DataFrame:
    """Return, for each row and column, whether the signal was steady over the last rows.

    A signal is steady if it stays within its tolerance, or if it cannot be told from white noise
    about a constant. The plant is steady where ``.all(axis=1)`` holds.

    Args:
        data: Evenly spaced readings, one column per signal. Gaps are skipped, but a window with
            fewer than five readings is not steady.
        window: The number of rows to judge. Make it as long as the slowest time constant.
        tolerances: For each signal, a range (highest less lowest) too small to matter.
        significance: The chance that noise alone makes a steady plant fail.
    """
    table = as_table(data)
    window = check_count(window, "window", minimum=LEAST_READINGS)
    significance = check_probability(significance, "significance")
    tolerances = check_weights(tolerances, "tolerances")
    check_names(tolerances, list(map(str, table.columns)), "tolerances")
    allowed = np.array([tolerances.get(name, 0.0) for name in table.columns])
    values, steady = table.to_numpy(), np.zeros(table.shape, dtype=bool)
    for end in range(window, len(values) + 1):
        steady[end - 1] = is_steady(values[end - window : end], allowed, significance)
    return pd.DataFrame(steady, index=table.index, columns=table.columns)


def is_steady(window: Array, tolerances: Array, significance: float) -> np.ndarray:
    """Judge each column by the t test of its slope and by von Neumann's ratio.

    The first finds drifts. The second, the mean square successive difference over the
    variance, finds steps and swings.
    """
    present = ~np.isnan(window)
    count = np.maximum(present.sum(axis=0), LEAST_READINGS)
    # Each column's readings move to the top, so that neighbours across a gap are successive.
    order = np.argsort(~present, axis=0, kind="stable")
    values, present = (np.take_along_axis(each, order, axis=0) for each in (window, present))
    values = np.where(present, values - values[0], 0)
    times = np.where(present, order - (order * present).sum(axis=0) / count, 0)
    centred = np.where(present, values - values.sum(axis=0) / count, 0)
    spread = np.square(centred).sum(axis=0)
    level = significance / (2 * max(1, window.shape[1]))  # shared among all the tests
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = (times * centred).sum(axis=0) ** 2 / np.square(times).sum(axis=0) / spread
        ratio = np.square(np.diff(values, axis=0) * present[1:]).sum(axis=0) / spread
    critical = special.stdtrit(count - 2, 1 - level / 2) ** 2
    flat = explained <= critical / (critical + count - 2)
    # A quarter of the ratio is close to a symmetric beta variable of the same variance.
    shape = ((count**2 - 1) / (count - 2) - 1) / 2
    white = ratio >= 4 * special.betaincinv(shape, shape, level)
    rounding = 1e-12 * np.abs(np.nan_to_num(window)).max(axis=0)
    still = np.ptp(values, axis=0) <= tolerances + rounding
    return (present.sum(axis=0) >= LEAST_READINGS) & (still | (flat & white))
