"""A heat-integrated ammonia reactor of three beds, alone or inside its recycle.

This is the case of Straus and Skogestad, "Self-Optimizing Control in Chemical Recycle Processes".
That paper prints no reactor parameters; these are the values attributed to Morud and Skogestad.

There are three steady states, and the optimum lies on the hot one, close to extinction. The
nominal point is that optimum, so searches that start there stay on the hot branch.
"""

import functools
from typing import Any

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import SteadyProblem, Values

_CELLS = 10  # stirred cells in each bed
_BED_VOLUMES, _DENSITY = (6.69, 9.63, 15.2), 2200  # m3, kg/m3
_GAS_HEAT, _CATALYST_HEAT = 3500, 1100  # J/(kg K)
_REACTION_HEAT = 2.7e6  # J/kg of ammonia
_EXCHANGER = 536 * 283  # W/K
_ACTIVITY, _COMPRESSOR_EFFICIENCY = 4.75, 0.8
_GAS_CONSTANT, _KELVIN = 8.31, 273  # fitted: the roundings that give the paper's gains
_FRESH_FEED = 16.2147  # kg/s; fitted, as is its lack of ammonia
_SLIP = 0.24  # the share of the ammonia that is recycled; fitted, where the paper prints 0.25
_VALVE = 2.0  # kmol/(s bar^0.5); assumed. It scales the cost, and leaves the optimum in place.


def ammonia_reactor(*, recycle: bool = False) -> hc.SimulatedPlant:
    """Return the reactor, at rest at its optimum.

    The inputs ``u1``, ``u2``, ``u3`` are the shares of the gas sent cold to each bed. The
    disturbances are the feed's ``flow``, ``pressure``, ``temperature`` and ``ammonia`` fraction.
    The outputs are the beds' inlet temperatures ``T_in1``, ``T_in2``, ``T_in3``, their outlet
    temperatures ``T10``, ``T20``, ``T30``, and the ``production`` of ammonia, which is the profit.

    Args:
        recycle: Return the unreacted gas to the inlet. The feed is then the fresh one, the reactor
            takes ``inlet_flow`` with ``inlet_ammonia``, and the profit is minus the compressor's
            ``duty``.
    """
    return hc.SimulatedPlant(_model(recycle), economics=_economics(recycle))


def _economics(recycle: bool) -> hc.Economics:
    return hc.Economics((lambda v: -v.duty) if recycle else (lambda v: v.production))


@functools.cache
def _model(recycle: bool) -> hc.Model:
    # Where the search for the optimum starts: the temperatures at the ends of each bed.
    ends = [(357, 514), (399, 490), (419, 493)]
    temperatures = np.concatenate([np.linspace(*bed, _CELLS + 1)[1:] for bed in ends])
    fractions = np.linspace(0.1, 0.34, len(temperatures))
    algebraics = {
        f"w{cell}": hc.Signal(w, unit="kg/kg", bounds=(0.01, 0.6))
        for cell, w in enumerate(fractions, 1)
    }
    names = ("T_in1", "T10", "T_in2", "T20", "T_in3", "T30")
    outputs = dict.fromkeys(names, hc.Signal(unit="C"))
    outputs["production"] = hc.Signal(unit="kg/s", measured=False)
    if recycle:
        algebraics["inlet_flow"] = hc.Signal(61.8, unit="kg/s")
        algebraics["inlet_ammonia"] = hc.Signal(0.083, unit="kg/kg")
        outputs["duty"] = hc.Signal(unit="kW")
    shares = (0.2175, 0.3123, 0.3088) if recycle else (0.2124, 0.3079, 0.2958)
    model = hc.Model(
        functools.partial(_equations, recycle=recycle),
        states={f"T{cell}": hc.Signal(t, unit="C") for cell, t in enumerate(temperatures, 1)},
        algebraics=algebraics,
        inputs={f"u{bed}": hc.Signal(u, bounds=(0, 0.6)) for bed, u in enumerate(shares, 1)},
        disturbances={
            "flow": hc.Signal(_FRESH_FEED if recycle else 70, unit="kg/s"),
            "pressure": hc.Signal(200, unit="bar"),
            "temperature": hc.Signal(250, unit="C"),
            "ammonia": hc.Signal(0 if recycle else 0.08, unit="kg/kg"),
        },
        outputs=outputs,
        time_unit="s",
    )
    alone = _model(False) if recycle else model
    guess = {name: signal.nominal for name, signal in (alone.states | alone.algebraics).items()}
    return model.replace(nominal=SteadyProblem(model, _economics(recycle)).solve(guess).values)


def _equations(v: Values, *, recycle: bool) -> dict[str, Any]:
    total, inlet = (v.inlet_flow, v.inlet_ammonia) if recycle else (v.flow, v.ammonia)
    flow = total * (1 - v.u1 - v.u2 - v.u3)
    ratio = flow / total
    decay = np.exp(-_EXCHANGER / (flow * _GAS_HEAT) * (1 - ratio))
    temperature = v.temperature + (1 - decay) / (1 - ratio * decay) * (v.T30 - v.temperature)
    fraction = inlet

    results = {"production": total * (v.w30 - inlet)}
    for bed, volume in enumerate(_BED_VOLUMES, 1):
        cold = total * v[f"u{bed}"]
        temperature = (flow * temperature + cold * v.temperature) / (flow + cold)
        fraction = (flow * fraction + cold * inlet) / (flow + cold)
        flow += cold
        results[f"T_in{bed}"] = temperature
        catalyst = volume * _DENSITY / _CELLS
        for cell in range(_CELLS * (bed - 1) + 1, _CELLS * bed + 1):
            t, w = v[f"T{cell}"], v[f"w{cell}"]
            made = catalyst * _rate(t, w, v.pressure)
            heat = flow * _GAS_HEAT * (temperature - t) + _REACTION_HEAT * made
            results[f"T{cell}"] = heat / (catalyst * _CATALYST_HEAT)
            results[f"w{cell}"] = flow * (fraction - w) + made
            temperature, fraction = t, w
    return results | (_recycle(v) if recycle else {})


def _rate(temperature: Any, fraction: Any, pressure: Any) -> Any:
    """Return the Temkin-Pyzhev rate, in kg of ammonia per second and kg of catalyst."""
    ammonia = pressure * fraction / (2 - fraction)
    nitrogen = (pressure - ammonia) / 4
    drive = (3 * nitrogen) ** 1.5 / ammonia
    energy = _GAS_CONSTANT * (temperature + _KELVIN)
    forward = 1.79e4 * np.exp(-87090 / energy) * nitrogen * drive
    reverse = 2.57e16 * np.exp(-198464 / energy) / drive
    return _ACTIVITY * 34 / (3600 * _DENSITY) * (forward - reverse)


def _recycle(v: Values) -> dict[str, Any]:
    """Return the balances of the separator and mixer, and the compressor's duty: eq. 23-25."""
    ammonia, gas = _SLIP * v.inlet_flow * v.w30, v.inlet_flow * (1 - v.w30)
    moles = ammonia / 17 + gas / 8.5
    ratio = v.pressure / (v.pressure - (moles / _VALVE) ** 2)
    work = moles * _GAS_CONSTANT * (v.temperature + _KELVIN) * np.log(ratio)
    return {
        "inlet_flow": v.flow + gas + ammonia - v.inlet_flow,
        "inlet_ammonia": v.flow * v.ammonia + ammonia - v.inlet_flow * v.inlet_ammonia,
        "duty": work / _COMPRESSOR_EFFICIENCY,
    }
