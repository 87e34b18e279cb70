"""A stand-in for the depropanizer of Tuan et al., whose HYSYS model is not published.

It is a binary column with constant relative volatility and molar overflow. The paper gives the
stages, the bounds and the prices. The rest is assumed, or fitted to its operating points.
"""

from typing import Any

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Values, check_positive

_STAGES, _FEED_STAGE = 24, 12  # From the reboiler up, which is assumed. The drum comes on top.
_VOLATILITY, _FEED_FRACTION = 2.012, 0.658  # Fitted to the top purity at two operating points.
_TRAY, _END, _BOILER_LAG = 20.0, 100.0, 2.0  # Assumed: holdups in m3/h * sample, and samples.
_FEED = 100.0  # Assumed: m3/h of saturated liquid.
_FRACTIONS = ["bottom_propane", *(f"x{stage}" for stage in range(2, _STAGES + 1)), "top_purity"]


def depropanizer(*, holdup: float = 1.0, vapour_yield: float = 0.508) -> hc.SimulatedPlant:
    """Return the stand-in column, at rest with 90 % propane at the top and 7 % at the bottom.

    Time is counted in the paper's samples, while flows are in m3/h and the profit is in $/h.

    Args:
        holdup: A factor on every liquid holdup. At 12.5 the column is as slow as the paper's.
        vapour_yield: The vapour raised by each m3 of boil-up. It is fitted to the paper's top
            product flow; the paper's steady-state optimiser implies 0.5157.
    """
    holdups = check_positive(holdup, "holdup") * np.array([_END, *[_TRAY] * (_STAGES - 1), _END])

    def equations(v: Values) -> dict[str, Any]:
        x, vapour = [v[name] for name in _FRACTIONS], v.condenser_flow
        # The propane that rises from each stage, and that which falls into it from above.
        up = [vapour * _VOLATILITY * each / (1 + (_VOLATILITY - 1) * each) for each in x[:-1]]
        down = [(v.reflux + _FEED * (i < _FEED_STAGE)) * x[i] for i in range(1, _STAGES + 1)]
        # What crosses upward below each stage, and last what leaves the drum.
        rising = [
            -(v.reflux + _FEED - vapour) * x[0],
            *(above - below for above, below in zip(up, down, strict=True)),
            (vapour - v.reflux) * x[-1],
        ]
        gains = [rising[i] - rising[i + 1] for i in range(_STAGES + 1)]
        gains[_FEED_STAGE - 1] += _FEED * v.feed_propane
        rates = {name: gains[i] / holdups[i] for i, name in enumerate(_FRACTIONS)}
        return rates | {"condenser_flow": (v.vapour_yield * v.boilup - vapour) / _BOILER_LAG}

    vapour_yield = check_positive(vapour_yield, "vapour_yield")
    model = hc.Model(
        equations,
        states=dict(zip(_FRACTIONS, np.linspace(0.07, 0.9, _STAGES + 1), strict=True))
        | {"condenser_flow": hc.Signal(128, unit="m3/h")},
        inputs={
            "reflux": hc.Signal(57, unit="m3/h", bounds=(10, 110)),
            "boilup": hc.Signal(128 / vapour_yield, unit="m3/h", bounds=(150, 300)),
        },
        disturbances={"feed_propane": _FEED_FRACTION},
        parameters={"vapour_yield": vapour_yield},
        outputs=["top_purity", "bottom_propane", "condenser_flow"],
        time_unit="sample",
    )
    rest = model.steady_state(
        {"top_purity": 0.9, "bottom_propane": 0.07}, free=["reflux", "boilup"]
    )
    economics = hc.Economics(
        _profit,
        limits={"top_purity": (0.86, 0.94), "bottom_propane": (0.03, 0.11)},
        prices={"feed_price": 400, "boilup_price": 20},
        derived={"top_flow": lambda v: v.condenser_flow - v.reflux},
    )
    return hc.SimulatedPlant(model.replace(nominal=rest), economics=economics)


def _profit(v: Values) -> Any:
    """Return eq. 15, with the bracket in the bottom product's price placed as in the top's."""
    top_price, bottom_price = (10 * v.top_purity) ** 3, 0.5 * (10 * (1 - v.bottom_propane)) ** 3
    sales = top_price * v.top_flow + bottom_price * (_FEED - v.top_flow)
    return sales - v.boilup_price * v.boilup - v.feed_price * _FEED
