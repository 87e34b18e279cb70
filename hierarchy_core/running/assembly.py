"""Starts fresh copies of a stack's layers, from the bottom up, and checks that they fit."""

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hierarchy_core.contracts.layers import Context, Controller, Estimator, Layer, Optimizer
from hierarchy_core.modelling.checks import check_count, check_names
from hierarchy_core.modelling.errors import SetupError
from hierarchy_core.modelling.model import Model

if TYPE_CHECKING:
    from hierarchy_core.running.stack import Stack


@dataclass(frozen=True)
class Assembly:
    """The started layers. ``context`` holds the estimator and the controllers.

    Attributes:
        models: Every model that is believed, the stack's own last.
    """

    context: Context
    optimizer: Optimizer | None
    models: tuple[Model, ...]


def assemble(stack: "Stack") -> Assembly:
    """Return the started layers of a stack."""
    plant = stack.plant.model
    context = Context(
        model=stack.model or plant,
        dt=stack.dt,
        economics=copy.copy(stack.economics),
        forecasts=getattr(stack.plant, "forecasts", {}),
        in_service=dict(stack.in_service),
    )
    _check_model(context.model, plant, "model")
    layers: list[Layer] = []

    def started(layer: Any, protocol: Any, name: str = "") -> Any:
        layer = _adopt(layer, protocol)
        layer.name = name or layer.name or type(layer).__name__
        try:
            if layer.model is not None:
                _check_model(layer.model, plant, "its model")
            layer.start(dataclasses.replace(context, model=layer.model or context.model))
        except SetupError as error:
            error.args = (f"In the {protocol.__name__.lower()} {layer.name!r}: {error}",)
            raise
        layers.append(layer)
        return layer

    if stack.estimator is not None:
        context = dataclasses.replace(context, estimator=started(stack.estimator, Estimator))
    controllers = {
        name: started(each, Controller, name) for name, each in _named(stack.controller).items()
    }
    _share_inputs(controllers, context.model)
    check_names(stack.in_service, controllers, "in_service")
    context = dataclasses.replace(context, controllers=controllers)
    optimizer = None if stack.optimizer is None else started(stack.optimizer, Optimizer)
    models = (*(layer.model for layer in layers if layer.model), context.model)
    return Assembly(context, optimizer, models)


def _named(controllers: Any) -> dict[str, Any]:
    """Name one controller or several. Those that share a name are numbered."""
    if not isinstance(controllers, Mapping):
        listed = list(controllers) if isinstance(controllers, list | tuple) else [controllers]
        names = [getattr(each, "name", "") or type(each).__name__ for each in listed]
        controllers = {
            f"{name}-{names[: index + 1].count(name)}" if names.count(name) > 1 else name: each
            for index, (name, each) in enumerate(zip(names, listed, strict=True))
        }
    if not controllers:
        raise SetupError("A stack needs at least one controller.")
    return dict(controllers)


def _adopt(layer: Any, protocol: Any) -> Any:
    """Return a copy of the layer, with the protocol's defaults for what it leaves out."""
    role = protocol.__name__.lower()
    kinds = {Estimator, Controller, Optimizer} & set(type(layer).__mro__)
    methods = all(callable(getattr(layer, name, None)) for name in ("start", "step"))
    if isinstance(layer, type) or not methods or kinds - {protocol}:
        raise SetupError(
            f"{role}= got {layer!r}, which is no {role}. Make one with hc.{role}(name, ...), "
            "or give an object with the methods start and step."
        )
    layer = copy.deepcopy(layer)
    for name, default in inspect.getmembers(protocol):
        if not name.startswith("_") and not hasattr(layer, name):
            setattr(layer, name, default.__get__(layer) if callable(default) else default)
    check_count(getattr(layer, "every", 1), f"The {role}'s every")
    return layer


def _check_model(model: Model, plant: Model, what: str) -> None:
    if not isinstance(model, Model):
        raise SetupError(f"{what} must be a Model, not {type(model).__name__}.")
    check_names(model.inputs, plant.inputs, f"The inputs of {what} must be the plant's")
    check_names(model.measured, plant.measured, f"What {what} measures, the plant must measure")
    if model.time_unit and plant.time_unit and model.time_unit != plant.time_unit:
        raise SetupError(
            f"{what} counts time in {model.time_unit!r}, and the plant in {plant.time_unit!r}. "
            "Use one unit."
        )


def _share_inputs(controllers: Mapping[str, Controller], model: Model) -> None:
    owners: dict[str, str] = {}
    for name, controller in controllers.items():
        inputs = (controller.model or model).inputs
        controller.inputs = check_names(controller.inputs or inputs, inputs, f"{name}'s inputs")
        for each in controller.inputs:
            if owners.setdefault(each, name) != name:
                raise SetupError(
                    f"The controllers {owners[each]!r} and {name!r} both move {each!r}. "
                    "Give each its own inputs, with inputs= or a sub-model."
                )
