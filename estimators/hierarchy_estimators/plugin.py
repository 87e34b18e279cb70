"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc


@hc.hookimpl
def hierarchy_estimators() -> dict[str, hc.Factory]:
    """Name the estimators."""
    return {
        "kalman": hc.Factory("hierarchy_estimators:Kalman", "An offset-free linear Kalman filter."),
        "ekf": hc.Factory("hierarchy_estimators:ExtendedKalman", "The extended Kalman filter."),
        "ukf": hc.Factory("hierarchy_estimators:UnscentedKalman", "The unscented Kalman filter."),
        "mhe": hc.Factory(
            "hierarchy_estimators:MovingHorizon", "Moving-horizon estimation within bounds."
        ),
    }


@hc.hookimpl
def hierarchy_commands() -> dict[str, hc.Factory]:
    """Name the subcommands."""
    return {
        "identify": hc.Factory(
            "hierarchy_estimators.identification.command:identify_command",
            "Identify a linear model from a file of plant data.",
        )
    }
