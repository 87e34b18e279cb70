"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc


@hc.hookimpl
def hierarchy_controllers() -> dict[str, hc.Factory]:
    """Name the controller."""
    summary = "Linear MPC that penalises each planned input against the measured one."
    return {"anchored-mpc": hc.Factory("hierarchy_kalman_empc:AnchoredMPC", summary)}


@hc.hookimpl
def hierarchy_optimizers() -> dict[str, hc.Factory]:
    """Name the optimizer."""
    summary = "An economic layer that climbs the profit on the MPC's own linear model."
    return {"kalman-empc": hc.Factory("hierarchy_kalman_empc:KalmanEMPC", summary)}


@hc.hookimpl
def hierarchy_studies() -> dict[str, hc.Factory]:
    """Name the study."""
    summary = "From a closed-loop test to economic control of a column (Tuan et al.)."
    return {"depropanizer": hc.Factory("hierarchy_kalman_empc.studies:depropanizer", summary)}
