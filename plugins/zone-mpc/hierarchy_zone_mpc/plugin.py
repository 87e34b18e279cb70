"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc


@hc.hookimpl
def hierarchy_controllers() -> dict[str, hc.Factory]:
    """Name the controller."""
    summary = "Linear MPC with zones, and targets on combinations of measurements."
    return {"zone-mpc": hc.Factory("hierarchy_zone_mpc:ZoneMPC", summary)}
