"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc

# name: (function, summary)
_STUDIES = {
    "tank": ("tank", "Filling a tank at least cost has many solutions; steadiness picks one."),
    "reactor-tank": ("reactor_tank", "Batches are cheapest, and 3 % more cost halves the time."),
    "column-tank": ("column_tank", "Cost fixes a column's flow ratios, but not its flows."),
    "tank-replanning": ("tank_replanning", "A second objective keeps plans calm under noise."),
}


@hc.hookimpl
def hierarchy_optimizers() -> dict[str, hc.Factory]:
    """Name the optimizer."""
    summary = "Economic dynamic optimisation with due times and ranked objectives."
    return {"lexicographic": hc.Factory("hierarchy_lexicographic:Lexicographic", summary)}


@hc.hookimpl
def hierarchy_studies() -> dict[str, hc.Factory]:
    """Name the studies."""
    return {
        name: hc.Factory(f"hierarchy_lexicographic.studies:{function}", summary)
        for name, (function, summary) in _STUDIES.items()
    }
