"""What the controllers share about an input's bounds and move limit."""

from collections.abc import Mapping

import hierarchy_core as hc


def constraint_unit(signal: hc.Signal, move_limit: float) -> float:
    """Return what to divide an input's constraints by, so that the QP's tolerance suits them."""
    return min(signal.scale, 100 * move_limit or signal.scale)


def brought_inside(
    inputs: Mapping[str, hc.Signal], values: Mapping[str, float]
) -> tuple[dict[str, float], tuple[str, ...]]:
    """Return the nearest bound for each input that lies outside its own, and a note for each.

    A move limit may put the bounds out of reach. The bounds then come first.
    """
    inside = {
        name: min(max(values[name], signal.low), signal.high)
        for name, signal in inputs.items()
        if not signal.low <= values[name] <= signal.high
    }
    notes = tuple(
        f"{name!r} is at {values[name]:g}, outside its bounds, so its move counts from {bound:g}"
        for name, bound in inside.items()
    )
    return inside, notes
