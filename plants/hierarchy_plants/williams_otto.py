"""The reactor of Williams and Otto, the usual test of RTO under a wrong model."""

from typing import Any

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Values, check_names

_HOLDUP = 2105.0  # kg

# For each reaction: its factor (1/s), its activation temperature (K), the fractions that its
# rate is proportional to, and the mass of each species that it makes.
_KINETICS: dict[str, list[tuple[float, float, str, dict[str, float]]]] = {
    "three-reaction": [
        (1.6599e6, 6666.7, "AB", {"A": -1, "B": -1, "C": 2}),
        (7.2117e8, 8333.3, "BC", {"B": -1, "C": -2, "E": 2, "P": 1}),
        (2.6745e12, 11111.0, "CP", {"C": -1, "G": 1.5, "P": -0.5}),
    ],
    "two-reaction": [
        (2.189e8, 8077.6, "ABB", {"A": -1, "B": -2, "E": 2, "P": 1}),
        (4.310e13, 12438.0, "ABP", {"A": -1, "B": -1, "G": 3, "P": -1}),
    ],
}


def williams_otto(
    *, kinetics: str = "three-reaction", constrained: bool = False
) -> hc.SimulatedPlant:
    """Return the reactor, at rest at FB = 4 kg/s and TR = 75 C (an assumed start).

    The feeds FA and FB react at the temperature TR to the products P and E and the waste G.
    The states are mass fractions, and all but the intermediate xC are measured. The
    parameters k1, k2, ... are the factors of the rates.

    Args:
        kinetics: ``"three-reaction"`` is the plant. ``"two-reaction"`` is the wrong model of
            Forbes and Marlin, which lacks the intermediate.
        constrained: Whether to take the variant with lower prices, xG <= 0.08, and, both
            assumed, xA <= 0.12 and FB from 4 to 7 kg/s.
    """
    check_names(kinetics, _KINETICS, "kinetics")
    reactions = {f"k{number}": each for number, each in enumerate(_KINETICS[kinetics], 1)}
    species = sorted({name for *_, made in reactions.values() for name in made})

    def equations(v: Values) -> dict[str, Any]:
        fed = {"A": v.FA, "B": v.FB}
        rates = {x: (fed.get(x, 0) - (v.FA + v.FB) * v[f"x{x}"]) / _HOLDUP for x in species}
        for factor, (_, activation, reactants, made) in reactions.items():
            rate = v[factor] * np.exp(-activation / (v.TR + 273.15))
            for x in reactants:
                rate = rate * v[f"x{x}"]
            for x, mass in made.items():
                rates[x] = rates[x] + mass * rate
        return {f"x{x}": rate for x, rate in rates.items()}

    model = hc.Model(
        equations,
        states={
            f"x{x}": hc.Signal(0.2, unit="kg/kg", bounds=(0, 1), measured=x != "C") for x in species
        },
        inputs={
            "FB": hc.Signal(4, unit="kg/s", bounds=(4, 7) if constrained else (3, 6)),
            "TR": hc.Signal(75, unit="C", bounds=(70, 100)),
        },
        disturbances={"FA": hc.Signal(1.8275, unit="kg/s", measured=True)},
        parameters={
            name: hc.Signal(factor, unit="1/s", bounds=(0, None))
            for name, (factor, *_) in reactions.items()
        },
        time_unit="s",
    )
    prices = (1043.38, 20.92, 79.23, 118.34) if constrained else (1143.38, 25.92, 76.23, 114.34)
    economics = hc.Economics(
        lambda v: (
            (v.price_P * v.xP + v.price_E * v.xE) * (v.FA + v.FB)
            - v.price_A * v.FA
            - v.price_B * v.FB
        ),
        prices={f"price_{x}": price for x, price in zip("PEAB", prices, strict=True)},
        limits={"xA": (None, 0.12), "xG": (None, 0.08)} if constrained else None,
    )
    return hc.SimulatedPlant(model.replace(nominal=model.steady_state()), economics=economics)
