"""Two columns in series that separate benzene, toluene and xylene.

The flowsheet, prices and limits are those of Graciano, Jäschke, Le Roux and Biegler, section 5.
The paper leaves out the columns' parameters; these are the values in R. B. Leer's model of the
same columns, which it cites. Stage 1 is the reboiler, 21 the feed and 41 the total condenser.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Values

_STAGES, _FEED_STAGE = 41, 21
_FEED = 1.41  # kmol/min
_VOLATILITIES = (2.0, 1.5)  # of benzene and toluene over xylene; not the real substances' values
_BOILING_POINTS = (353.3, 383.8, 411.5)  # K
_WEIR_BELOW_FEED, _WEIR_ABOVE_FEED, _UNDER_WEIR = 29.65032, 21.65032, 0.25
_MEASURED_STAGES = (5, 10, 15, 25, 30, 35)  # assumed: the paper names stage 10 of column 1 alone

# The nominal values are the optimum. The paper misprints the limit of VB1 as 4.080.
_INPUTS = {
    "LT1": hc.Signal(3.43309, unit="kmol/min", bounds=(0.1, None)),
    "VB1": hc.Signal(4.008, unit="kmol/min", bounds=(0.1, 4.008)),
    "LT2": hc.Signal(2.12200, unit="kmol/min", bounds=(0.1, None)),
    "VB2": hc.Signal(2.38701, unit="kmol/min", bounds=(0.1, 2.405)),
}


def btx(*, steady: bool = False, analyser: bool = False) -> hc.SimulatedPlant:
    """Return the two columns, at rest at their optimum.

    The inputs are the refluxes ``LT1``, ``LT2`` and the boil-ups ``VB1``, ``VB2``. The
    disturbances ``d1`` and ``d2`` add to the feed's 40 % benzene and 20 % toluene. The outputs are
    the purities ``Xb``, ``Xt``, ``Xx``, the products ``D1``, ``D2``, ``B2``, and twelve
    temperatures such as ``T1_10``, which is stage 10 of column 1.

    Args:
        steady: Fix the holdups, which play no part at steady state. That leaves 164 of the 246
            equations, with the same steady states and no hydraulic lags.
        analyser: Whether the feed's composition is measured.
    """
    economics = hc.Economics(
        profit=lambda v: (
            v.benzene_price * v.D1
            + v.toluene_price * v.D2
            + v.xylene_price * v.B2
            - v.feed_price * _FEED
            - v.vapour_price * (v.VB1 + v.VB2)
        ),
        prices={
            "feed_price": 1.0,
            "vapour_price": 0.035,
            "benzene_price": 1.0,
            "toluene_price": 3.0,
            "xylene_price": 2.0,
        },
        limits=dict.fromkeys(("Xb", "Xt", "Xx"), (0.95, None)),
    )
    return hc.SimulatedPlant(_model(steady, analyser), economics=economics)


@functools.cache
def _model(steady: bool, analyser: bool) -> hc.Model:
    def equations(v: Values) -> dict[str, Any]:
        first, top, bottom = _column(v, 1, _FEED, (0.4 + v.d1, 0.2 + v.d2), steady)
        second, toluene, xylene = _column(v, 2, bottom, _fractions(v, 1, 1), steady)
        products = {"D1": top, "D2": toluene, "B2": xylene}
        purities = {"Xb": v.xb1_41, "Xt": v.xt2_41, "Xx": 1 - v.xb2_1 - v.xt2_1}
        return first | second | products | purities

    states = _rough_profiles()
    if not steady:
        holdups = (f"M{column}_{stage}" for column in (1, 2) for stage in range(1, _STAGES + 1))
        states |= dict.fromkeys(holdups, hc.Signal(0.5, unit="kmol"))
    temperatures = (f"T{column}_{stage}" for column in (1, 2) for stage in _MEASURED_STAGES)
    model = hc.Model(
        equations,
        states=states,
        inputs=_INPUTS,
        disturbances=dict.fromkeys(
            ("d1", "d2"), hc.Signal(unit="mol/mol", bounds=(-0.15, 0.15), measured=analyser)
        ),
        outputs=dict.fromkeys(("Xb", "Xt", "Xx"), hc.Signal(unit="mol/mol"))
        | dict.fromkeys(("D1", "D2", "B2"), hc.Signal(unit="kmol/min"))
        | dict.fromkeys(temperatures, hc.Signal(unit="K")),
        time_unit="min",
    )
    # The inputs above are rounded, and would leave the toluene a hair short of its limit.
    rest = model.steady_state({"Xt": 0.95}, free="LT2", guess=model.steady_state())
    return model.replace(nominal=rest)


def _column(
    v: Values, column: int, feed: Any, composition: Sequence[Any], steady: bool
) -> tuple[dict[str, Any], Any, Any]:
    """Return one column's equations and temperatures, its distillate and its bottoms."""
    reflux, boilup = v[f"LT{column}"], v[f"VB{column}"]
    stages, trays = range(1, _STAGES + 1), range(2, _STAGES)
    if steady:
        holdup: dict[int, Any] = dict.fromkeys(stages, 0.5)
        down = {i: reflux + feed if i <= _FEED_STAGE else reflux for i in trays}
        top, bottom = boilup - reflux, reflux + feed - boilup
    else:
        holdup = {i: v[f"M{column}_{i}"] for i in stages}
        weir = {i: _WEIR_BELOW_FEED if i <= _FEED_STAGE else _WEIR_ABOVE_FEED for i in trays}
        down = {i: weir[i] * np.maximum(holdup[i] - _UNDER_WEIR, 1e-12) ** 1.5 for i in trays}
        # Proportional level control.
        top, bottom = (0.5 + 10 * (holdup[i] - 0.5) for i in (_STAGES, 1))
    down |= {1: bottom, _STAGES: reflux}
    liquid = {i: _fractions(v, column, i) for i in stages}
    vapour = {i: _vapour(liquid[i]) for i in stages}

    results = {}
    for i in stages:
        entering: list[Any] = [(down[i + 1], liquid[i + 1])] if i < _STAGES else []
        entering += [(boilup, vapour[i - 1])] if i > 1 else []
        entering += [(feed, composition)] if i == _FEED_STAGE else []
        leaving = [(down[i], liquid[i]), (boilup, vapour[i]) if i < _STAGES else (top, liquid[i])]
        streams = entering + [(-flow, fractions) for flow, fractions in leaving]
        for j, name in enumerate(("xb", "xt")):
            # M dx/dt = d(M x)/dt - x dM/dt
            change = sum(flow * (fractions[j] - liquid[i][j]) for flow, fractions in streams)
            results[f"{name}{column}_{i}"] = change / holdup[i]
        if not steady:
            results[f"M{column}_{i}"] = sum(flow for flow, _ in streams)
    for i in _MEASURED_STAGES:
        shares = (*liquid[i], 1 - sum(liquid[i]))
        results[f"T{column}_{i}"] = sum(x * t for x, t in zip(shares, _BOILING_POINTS, strict=True))
    return results, top, bottom


def _fractions(v: Values, column: int, stage: int) -> tuple[Any, Any]:
    return v[f"xb{column}_{stage}"], v[f"xt{column}_{stage}"]


def _vapour(liquid: Sequence[Any]) -> list[Any]:
    lifted = [volatility * x for volatility, x in zip(_VOLATILITIES, liquid, strict=True)]
    return [each / (1 + sum(lifted) - sum(liquid)) for each in lifted]


def _rough_profiles() -> dict[str, hc.Signal]:
    """Return straight profiles through the reboiler, feed and condenser, to start a search."""
    corners = {
        "xb1": (0.01, 0.4, 0.96),
        "xt1": (0.31, 0.35, 0.04),
        "xb2": (0.001, 0.01, 0.04),
        "xt2": (0.015, 0.4, 0.95),
    }
    return {
        f"{name}_{stage}": hc.Signal(
            float(np.interp(stage, (1, _FEED_STAGE, _STAGES), fractions)), unit="mol/mol"
        )
        for name, fractions in corners.items()
        for stage in range(1, _STAGES + 1)
    }
