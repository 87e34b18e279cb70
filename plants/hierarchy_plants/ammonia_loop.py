"""An ammonia synthesis loop at steady state: equilibrium reactor, flash, purge and recycle.

This is appendix B of Graciano, Jäschke, Le Roux and Biegler, in flows of each component. The
paper gives no unit of time.
"""

from typing import Any

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Values

# Fitted: no limit binds at the nominal feed, and each of the paper's three binds somewhere in its
# range of disturbances. Flows from 4.5 to 6 do as well.
_FEED, _FEED_HYDROGEN = 5.1, 0.8
_GAS_CONSTANT = 8.314  # J/(mol K); assumed
_COMPONENTS = ("H2", "N2", "NH3")
_STOICHIOMETRY = np.array([-3, -1, 2])
_HEAT_CAPACITIES = np.array([28.82, 29.13, 35.06])  # J/(mol K)
_EQUILIBRIUM = 6.36e-5  # 1/bar^2


def ammonia_loop() -> hc.SimulatedPlant:
    """Return the loop at its optimum. It has no dynamics.

    The inputs are the reactor pressure ``P``, the flash temperature ``T`` and the share ``sf`` of
    the gas that is recycled. ``d1`` adds to the feed flow and ``d2`` to its hydrogen fraction.
    The outputs are the reactor's feed ``S2_H2``, ``S2_N2``, the recycle ``S6``, and the work of
    the two compressors and the cooler.
    """
    flows = {"S4_H2": 0.02, "S4_N2": 0.007, "S4_NH3": 1.86}
    flows |= {"S5_H2": 3.97, "S5_N2": 0.26, "S5_NH3": 0.04, "extent": 0.94}
    work = hc.Signal(unit="J/time", measured=False)
    model = hc.Model(
        _equations,
        algebraics={
            name: hc.Signal(flow, unit="mol/time", bounds=(0, None)) for name, flow in flows.items()
        },
        inputs={
            "P": hc.Signal(359.656, unit="bar", bounds=(51, None)),
            "T": hc.Signal(267.434, unit="K", bounds=(266, 288)),
            "sf": hc.Signal(0.6846, bounds=(0.4, 0.8)),
        },
        disturbances={
            "d1": hc.Signal(unit="mol/time", bounds=(-2, 2)),
            "d2": hc.Signal(unit="mol/mol", bounds=(-0.04, 0.04)),
        },
        outputs=dict.fromkeys(("S2_H2", "S2_N2", "S6"), hc.Signal(unit="mol/time"))
        | dict.fromkeys(("W_feed", "W_recycle", "W_cool"), work),
    )
    economics = hc.Economics(
        profit=lambda v: (
            v.ammonia_price * v.S4_NH3
            - v.feed_price * v.W_feed
            - v.recycle_price * v.W_recycle
            - v.cooling_price * v.W_cool
        ),
        prices={"ammonia_price": 1e4, "feed_price": 0.5, "recycle_price": 10, "cooling_price": 1.3},
        limits={"S6": (None, 3.5)},
    )
    return hc.SimulatedPlant(model.replace(nominal=model.steady_state()), economics=economics)


def _equations(v: Values) -> dict[str, Any]:
    hydrogen = _FEED_HYDROGEN + v.d2
    feed = [(_FEED + v.d1) * share for share in (hydrogen, 1 - hydrogen, 0)]
    liquid, gas = ([v[f"{stream}_{name}"] for name in _COMPONENTS] for stream in ("S4", "S5"))
    inlet = [fresh + v.sf * returned for fresh, returned in zip(feed, gas, strict=True)]
    outlet = [one + other for one, other in zip(liquid, gas, strict=True)]
    # Henry's law for the two gases and Antoine's for ammonia, in bar.
    volatilities = (
        210688 - 656 * v.T,
        110816 - 342 * v.T,
        10 ** (4.4854 - 926.132 / (v.T - 32.98)),
    )

    results, quotient, heat_capacity = {}, 0, 0
    for i, name in enumerate(_COMPONENTS):
        results[f"S5_{name}"] = inlet[i] + _STOICHIOMETRY[i] * v.extent - outlet[i]
        results[f"S4_{name}"] = v.P * gas[i] / sum(gas) - volatilities[i] * liquid[i] / sum(liquid)
        quotient += _STOICHIOMETRY[i] * np.log(v.P * outlet[i] / sum(outlet))
        heat_capacity += _HEAT_CAPACITIES[i] * outlet[i]
    recycle = v.sf * sum(gas)
    return results | {
        "extent": quotient - np.log(_EQUILIBRIUM),
        "S2_H2": inlet[0],
        "S2_N2": inlet[1],
        "S6": recycle,
        "W_feed": sum(feed) * _GAS_CONSTANT * 298.15 * np.log(v.P / 50),
        "W_recycle": recycle * _GAS_CONSTANT * v.T * np.log(v.P / (v.P - 15)),
        "W_cool": heat_capacity * (288 * np.log(288 / v.T) - (288 - v.T)),
    }
