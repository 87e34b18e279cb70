"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc

# name: (module and function, summary)
_STUDIES = {
    "btx-loss": ("btx:steady_loss", "Two columns: what classic and self-optimizing targets lose."),
    "btx-dynamic": ("btx:dynamic", "Two columns: a feed change, then a late RTO run."),
    "ammonia-loop": ("ammonia_loop:steady_loss", "A synthesis loop: the loss between RTO runs."),
    "ammonia-recycle": (
        "ammonia_recycle:recycle",
        "A reactor's controlled variables in a recycle.",
    ),
}


@hc.hookimpl
def hierarchy_optimizers() -> dict[str, hc.Factory]:
    """Name the optimizer."""
    summary = "Steady optimisation that passes down self-optimizing combinations."
    return {"soc": hc.Factory("hierarchy_soc:SOC", summary)}


@hc.hookimpl
def hierarchy_studies() -> dict[str, hc.Factory]:
    """Name the studies."""
    return {
        name: hc.Factory(f"hierarchy_soc.studies.{target}", summary)
        for name, (target, summary) in _STUDIES.items()
    }
