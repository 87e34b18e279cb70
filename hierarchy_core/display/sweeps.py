"""Pictures of sweeps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hierarchy_core.display.plots import STYLE, add_legend, colours
from hierarchy_core.modelling.checks import check_names
from hierarchy_core.modelling.errors import SetupError

if TYPE_CHECKING:
    from hierarchy_core.running.sweeps import Sweep

_MOST_COLOURS = 7


@matplotlib.rc_context(STYLE)
def plot_cases(
    table: "Sweep", x: str | None, by: str | None, shown: Sequence[str] | None
) -> Figure:
    """Draw one panel per figure; see ``Sweep.plot_cases``."""
    figures = [name for name in table if name not in (*table.parameters, "error")]
    if not figures:
        raise SetupError(f"No case has figures to draw. The first says: {table['error'].iloc[0]}")
    usual = [name for name in ("profit", "violation") if name in figures] or figures[:2]
    shown = usual if shown is None else check_names(shown, figures, "figures")
    check_names([name for name in (x, by) if name], table.parameters, "The sweep's parameters")
    levels = {name: table[name].map(str).nunique() for name in table.parameters}
    spare = [name for name, count in levels.items() if count > 1 and name not in ("seed", x, by)]
    x = x or (spare.pop(0) if spare else None)
    by = by or next((name for name in spare if levels[name] <= _MOST_COLOURS), None)
    groups = dict(list(table.groupby(table[by].map(str), sort=False))) if by else {"": table}

    figure = pyplot.figure(figsize=(10, 3.6), layout="constrained")
    for panel, name in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        for rows, colour in zip(groups.values(), colours(groups), strict=True):
            if x is None:
                panel.hist(rows[name].dropna(), bins="sturges", color=colour, alpha=0.7)
                continue
            numeric = pd.api.types.is_numeric_dtype(rows[x])
            places = rows[x] if numeric else rows[x].map(str)
            means = rows[name].groupby(places, sort=numeric).mean()
            panel.plot(places.to_numpy(), rows[name], ".", color=colour, alpha=0.5)
            # A line through random draws would only join the dots.
            if len(means) < len(rows) or len(means) <= 20:
                panel.plot(means, "-" if numeric else "_", color=colour, markersize=24)
        panel.set(xlabel=x or name, ylabel=name if x else "cases")
    if by:
        pairs = zip(groups, colours(groups), strict=True)
        add_legend(figure, {f"{by} = {level}": Line2D([], [], color=hue) for level, hue in pairs})
    return figure
