"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc


@hc.hookimpl
def hierarchy_optimizers() -> dict[str, hc.Factory]:
    """Name the optimizer."""
    summary = "One plantwide optimizer above several local controllers."
    return {"coordinator": hc.Factory("hierarchy_coordinator:Coordinator", summary)}


@hc.hookimpl
def hierarchy_studies() -> dict[str, hc.Factory]:
    """Name the study."""
    summary = "Centralized, coordinated and decentralized MPC of two reactors."
    return {"two-cstr": hc.Factory("hierarchy_coordinator.studies:two_cstr", summary)}
