"""The linear plants of Jamaludin's thesis: Table 2.2 and section 3.3.1. All start at rest at 0."""

import hierarchy_core as hc


def siso(*, gain: float = 1.0) -> hc.SimulatedPlant:
    """Return three equal lags of 5 minutes (cases 1a and 1b).

    Args:
        gain: The steady-state gain. Case 1b runs a plant with 1.33 under a model with 1.
    """
    return _single(([gain], [125, 75, 15, 1]), lowest=0)


def siso_inverse() -> hc.SimulatedPlant:
    """Return a plant that first moves the wrong way (case 1c)."""
    return _single(([-1.2, 0.16], [1, 1.4, 0.16]), lowest=-0.2)


def siso_delay() -> hc.SimulatedPlant:
    """Return three equal lags of 7 minutes behind a dead time of 4 (case 1d)."""
    return _single(([1], [343, 147, 21, 1], 4), lowest=-0.2)


def miso() -> hc.SimulatedPlant:
    """Return one output with a slow, cheap input and a fast, dear one (eq. 3.14).

    The thesis gives no band sharpness for this case; the 10 of chapter 2 is assumed.
    """
    model = hc.Model.from_transfer_functions(
        {("y", "u1"): ([1], [750, 65, 1]), ("y", "u2"): ([1], [400, 40, 1])},
        bounds={"u1": (0, 1.5), "u2": (0, 1.5)},
        time_unit="min",
    )
    economics = hc.Economics(
        profit=lambda v: 100 * hc.in_band(v.y, 0.9, 1.1, sharpness=10) - 2 * v.u1 - 10 * v.u2,
        limits={"y": (0, 1.1)},
    )
    return hc.SimulatedPlant(model, economics=economics)


def _single(transfer_function: tuple[object, ...], *, lowest: float) -> hc.SimulatedPlant:
    model = hc.Model.from_transfer_functions(
        {("y", "u"): transfer_function}, bounds={"u": (0, 1.2)}, time_unit="min"
    )
    economics = hc.Economics(
        profit=lambda v: 10 * hc.in_band(v.y, 0.9, 1.1, sharpness=10) - v.u,
        limits={"y": (lowest, 1.2)},
    )
    return hc.SimulatedPlant(model, economics=economics)
