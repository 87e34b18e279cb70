"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc


@hc.hookimpl
def hierarchy_controllers() -> dict[str, hc.Factory]:
    """Name the controllers."""
    return {
        "nmpc": hc.Factory("hierarchy_do_mpc:NMPC", "Nonlinear MPC that tracks references."),
        "economic-nmpc": hc.Factory(
            "hierarchy_do_mpc:EconomicNMPC", "Single-layer nonlinear MPC that maximises profit."
        ),
    }
