"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc


@hc.hookimpl
def hierarchy_controllers() -> dict[str, hc.Factory]:
    """Name the controllers."""
    return {
        "mpc": hc.Factory("hierarchy_mpc:MPC", "Linear MPC with input bounds and move limits."),
        "pi": hc.Factory("hierarchy_mpc:PI", "One saturating PI loop, free of wind-up."),
    }
