"""Registers this distribution with Hierarchy."""

import hierarchy_core as hc

# name: (module and function, summary)
_PLANTS = {
    "siso": ("linear:siso", "Three equal lags."),
    "siso-inverse": ("linear:siso_inverse", "A plant with an inverse response."),
    "siso-delay": ("linear:siso_delay", "Three equal lags behind a dead time."),
    "miso": ("linear:miso", "One output, with a slow cheap input and a fast dear one."),
}


@hc.hookimpl
def hierarchy_plants() -> dict[str, hc.Factory]:
    """Name the plants."""
    return {
        name: hc.Factory(f"hierarchy_plants.{target}", summary)
        for name, (target, summary) in _PLANTS.items()
    }
