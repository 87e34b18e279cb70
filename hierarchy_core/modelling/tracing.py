"""Turns a user's function of named values into CasADi expressions."""

import inspect
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from hierarchy_core.modelling.checks import unknown_name
from hierarchy_core.modelling.errors import HierarchyError, SetupError

_NUMBERS_ONLY = (
    "passes a signal, which is a symbol here, to a function that takes only numbers. "
    "Write it out with arithmetic and NumPy's elementary functions"
)
_REMEDIES = {
    "truth value": "uses if, and, or, min or max on a signal, which is a symbol here. "
    "Write np.where(condition, a, b), np.minimum or np.maximum instead",
    "to_double": "passes a signal, which is a symbol here, to float or to the math module. "
    "Use NumPy instead: np.exp for math.exp, np.sqrt for math.sqrt",
    "'MX' and 'MX'": "applies an operator that symbols lack. For conditions, write "
    "np.logical_and(a, b) or np.logical_or(a, b)",
    "array element with a sequence": "stores a signal, which is a symbol here, in an array of "
    "floats. Use a list, or an array with dtype=object",
    "no implementation found": _NUMBERS_ONLY,
    "does not support numpy": _NUMBERS_ONLY,
}
_mode_lock = threading.RLock()


class Values:
    """The ``v`` that equations and profits receive: ``v.flow``, or ``v["FIC-101"]``."""

    def __init__(self, values: Mapping[str, Any], what: str) -> None:
        self.__dict__.update(values)
        self.__what = what

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dict__:
            raise SetupError(unknown_name(name, self.__dict__, self.__what))
        return self.__dict__[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def trace(function: Callable[[Values], Any], values: Mapping[str, ca.SX], what: str) -> ca.SX:
    """Return ``function`` of the named expressions. ``what`` names it in errors."""
    return trace_all(lambda v: {what: function(v)}, values, what)[what]


def trace_all(
    function: Callable[[Values], Mapping[str, Any]], values: Mapping[str, ca.SX], what: str
) -> dict[str, ca.SX]:
    """Return each entry of the dictionary that ``function`` makes of the named expressions."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        raise SetupError(
            f"{what} must be a function of one argument, v, which holds the signals by name."
        ) from None
    # MX symbols refuse float(); SX symbols would turn math.exp(x) into a silent NaN.
    symbols = {name: ca.MX.sym(name) for name in values}
    with quiet_numpy():
        try:
            results = function(Values(symbols, what))
        except HierarchyError:
            raise
        except (RuntimeError, TypeError, ValueError) as error:
            raise _explained(error, what) from error
    if not isinstance(results, Mapping):
        raise SetupError(f"{what} must return a dictionary by signal name, not {results!r}.")
    outputs = [_scalar(result, name, what) for name, result in results.items()]
    traced = ca.Function("traced", list(symbols.values()), outputs)
    return dict(zip(results, map(ca.SX, traced.call(list(values.values()))), strict=True))


def named_symbols(names: Any) -> tuple[ca.SX, dict[str, ca.SX]]:
    """Return a symbolic vector with one entry per name, and the entries by name."""
    vector = ca.SX.sym("v", len(names))
    return vector, {name: vector[index] for index, name in enumerate(names)}


def column(expressions: Any) -> ca.SX:
    """Stack expressions into a column, which stays symbolic even when it is empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *expressions))


@contextmanager
def quiet_numpy() -> Iterator[None]:
    """Let NumPy functions act on symbols without a warning. The switch is global to CasADi."""
    with _mode_lock:
        mode = ca.GlobalOptions.getNumpyMode()
        ca.GlobalOptions.setNumpyMode(-1)
        try:
            yield
        finally:
            ca.GlobalOptions.setNumpyMode(mode)


def _scalar(result: Any, name: str, what: str) -> ca.MX:
    if isinstance(result, np.ndarray) and result.size == 1:
        result = result.item()
    try:
        expression = ca.MX(result if isinstance(result, ca.MX) else float(result))
    except (TypeError, ValueError):
        expression = ca.MX(0, 0)
    if expression.shape != (1, 1):
        raise SetupError(f"{what}: {name!r} must be a single number, not {result!r}.")
    return expression


def _explained(error: Exception, what: str) -> SetupError:
    remedies = (text for symptom, text in _REMEDIES.items() if symptom in str(error))
    remedy = next(remedies, f"raised {type(error).__name__}: {error}")
    frames = traceback.extract_tb(error.__traceback__)
    libraries = {"casadi", "numpy"}
    frame = [each for each in frames if not libraries & set(Path(each.filename).parts)][-1]
    return SetupError(f"{what} {remedy}. See {frame.filename}, line {frame.lineno}: {frame.line}")
