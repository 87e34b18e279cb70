"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc


@hc.hookimpl
def hierarchy_optimizers() -> dict[str, hc.Factory]:
    """Name the optimizer."""
    summary = "The steady-state RTO cycle, by two steps or by modifier adaptation."
    return {"rto": hc.Factory("hierarchy_rto:RTO", summary)}


@hc.hookimpl
def hierarchy_studies() -> dict[str, hc.Factory]:
    """Name the study."""
    summary = "Two-step RTO and modifier adaptation, from a wrong model of a reactor."
    return {"williams-otto": hc.Factory("hierarchy_rto.studies:williams_otto", summary)}
