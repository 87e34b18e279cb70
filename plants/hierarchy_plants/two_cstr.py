"""The two reactors in series of Jamaludin's thesis: section 5.3 and Table 5.1."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import hierarchy_core as hc

VOLUME = 5.0  # m3, each
FEED_CONCENTRATION = 20.0  # mol/m3
# The thesis prints this term as -5 / V. Only +5 gives its steady state of 350 K.
HEATING = 5.0  # m3 K/mol
HEAT_CAPACITY = 1.0  # J/(m3 K)


def two_cstr() -> hc.SimulatedPlant:
    """Return two cooled reactors with a second feed between them, and eq. 5.7 as their profit.

    The feeds q1f and qmf share one supply and one temperature, Tf. Starting at the nominal steady
    state is assumed.
    """
    model = hc.Model(
        _equations,
        inputs={
            "q1f": hc.Signal(0.6154, unit="m3/s", bounds=(0.05, 0.8054)),
            "Q1c": hc.Signal(30, unit="W", bounds=(0, 30)),
            "qmf": hc.Signal(0.06598, unit="m3/s", bounds=(0.05, 0.26098)),
            "Q2c": hc.Signal(3.968, unit="W", bounds=(0, 20)),
        },
        disturbances={"Tf": hc.Signal(300, unit="K")},
        # Rough values: the steady state is solved for below.
        states={
            "C1": hc.Signal(0.25, unit="mol/m3"),
            "T1": hc.Signal(350, unit="K"),
            "C2": hc.Signal(0.03, unit="mol/m3"),
            "T2": hc.Signal(350, unit="K"),
        },
        outputs=["T1", "T2", "C2"],
        time_unit="s",
    )
    economics = hc.Economics(
        lambda v: 10 * v.q2 * (FEED_CONCENTRATION - v.C2) - 0.1 * v.q2 - 0.01 * v.Q1c - v.Q2c,
        derived={"q2": lambda v: v.q1f + v.qmf},
        limits={"T1": (325, 352), "T2": (325, 352), "C2": (None, 0.3), "q2": (None, 0.8)},
    )
    return hc.SimulatedPlant(model.replace(nominal=model.steady_state()), economics=economics)


def _equations(v: Any) -> Mapping[str, Any]:
    first = 2.7e8 * np.exp(-6000 / v.T1) * v.C1
    second = 2.7e8 * np.exp(-6000 / v.T2) * v.C2
    return {
        "C1": v.q1f * (FEED_CONCENTRATION - v.C1) / VOLUME - first,
        "T1": (v.q1f * (v.Tf - v.T1) - v.Q1c / HEAT_CAPACITY) / VOLUME + HEATING * first,
        "C2": (v.q1f * (v.C1 - v.C2) + v.qmf * (FEED_CONCENTRATION - v.C2)) / VOLUME - second,
        "T2": (v.q1f * (v.T1 - v.T2) + v.qmf * (v.Tf - v.T2) - v.Q2c / HEAT_CAPACITY) / VOLUME
        + HEATING * second,
    }
