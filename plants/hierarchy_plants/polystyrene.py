"""The polystyrene reactor of Jamaludin's thesis: eq. A-1 to A-10 and Table A-1."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import hierarchy_core as hc

VOLUME, JACKET_VOLUME = 3000.0, 3312.4  # L
SOLVENT_FLOW = 459.0  # L/h
HEAT_OF_REACTION = 16700.0  # cal/mol
HEAT_TRANSFER = 0.252e6  # cal/(h K); the table prints cal/(mol K)
HEAT_CAPACITY, COOLANT_HEAT_CAPACITY = 360.0, 966.3  # cal/(L K)
INITIATOR_EFFICIENCY = 0.6
MONOMER_MASS = 0.10414  # kg/mol


def polystyrene(*, grade: float | hc.Schedule = 58.0) -> hc.SimulatedPlant:
    """Return a jacketed styrene reactor at its nominal steady state, with eq. 3.15 as its profit.

    The flows of initiator Qi, monomer Qm and coolant Qc set the temperature T and the
    number-average molecular weight NAMW. Product within 3 % of the grade sells.

    Args:
        grade: The NAMW to make, in kg/mol.
    """
    model = hc.Model(
        _equations,
        inputs={
            "Qi": hc.Signal(108, unit="L/h", bounds=(0, 300)),
            "Qm": hc.Signal(378, unit="L/h", bounds=(0, 400)),
            "Qc": hc.Signal(471.6, unit="L/h", bounds=(0, 700)),
        },
        disturbances={
            "Cif": hc.Signal(0.5888, unit="mol/L"),
            "Cmf": hc.Signal(8.6981, unit="mol/L"),
            "Tf": hc.Signal(330, unit="K"),
            "Tcf": hc.Signal(295, unit="K"),
        },
        # Rough values: the steady state is solved for below.
        states={
            "Ci": hc.Signal(0.07, unit="mol/L"),
            "Cm": hc.Signal(3.3, unit="mol/L"),
            "T": hc.Signal(324, unit="K"),
            "Tc": hc.Signal(305, unit="K"),
            "D0": hc.Signal(3e-4, unit="mol/L"),
            "D1": hc.Signal(0.15, unit="mol/L"),
        },
        outputs={"NAMW": hc.Signal(unit="kg/mol"), "T": hc.Signal()},
        time_unit="h",
    )
    economics = hc.Economics(
        _profit,
        prices={"grade": grade},
        derived={"Qt": lambda v: v.Qi + v.Qm + SOLVENT_FLOW},
        limits={"NAMW": (46, 71), "T": (315, 325)},
    )
    return hc.SimulatedPlant(model.replace(nominal=model.steady_state()), economics=economics)


def _profit(v: Any) -> Any:
    on_grade = hc.in_band(v.NAMW, 0.97 * v.grade, 1.03 * v.grade, sharpness=5)
    return 20 * v.Qt * on_grade - 0.1 * v.Qi - 0.5 * v.Qm - 0.01 * v.Qc


def _equations(v: Any) -> Mapping[str, Any]:
    decomposition = 2.142e17 * np.exp(-14897 / v.T)
    propagation = 3.816e10 * np.exp(-3557 / v.T)
    termination = 4.5e12 * np.exp(-843 / v.T)
    growing = np.sqrt(2 * INITIATOR_EFFICIENCY * decomposition * v.Ci / termination)
    growth = propagation * v.Cm * growing
    dilution = (v.Qi + v.Qm + SOLVENT_FLOW) / VOLUME
    removed = HEAT_TRANSFER * (v.T - v.Tc)
    return {
        "Ci": v.Qi * v.Cif / VOLUME - (dilution + decomposition) * v.Ci,
        "Cm": v.Qm * v.Cmf / VOLUME - dilution * v.Cm - growth,
        "T": dilution * (v.Tf - v.T)
        + (HEAT_OF_REACTION * growth - removed / VOLUME) / HEAT_CAPACITY,
        "Tc": (v.Qc * (v.Tcf - v.Tc) + removed / COOLANT_HEAT_CAPACITY) / JACKET_VOLUME,
        "D0": termination * growing**2 / 2 - dilution * v.D0,
        "D1": growth - dilution * v.D1,
        "NAMW": MONOMER_MASS * v.D1 / v.D0,
    }
