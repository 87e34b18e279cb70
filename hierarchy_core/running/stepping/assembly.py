"""Starts fresh copies of a stack's layers, from the bottom up, and checks that they fit."""

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hierarchy_core.contracts.layers import Context, Controller, Estimator, Layer, Optimizer
from hierarchy_core.modelling.checks import check_count, check_names, check_positive
from hierarchy_core.modelling.errors import SetupError
from hierarchy_core.modelling.model import Model
from hierarchy_core.modelling.schedule import Schedule

if TYPE_CHECKING:
    from hierarchy_core.running.stack import Stack


@dataclass(frozen=True)
class Assembly:
    """The started layers. ``context`` holds the estimator and the controllers.

    Attributes:
        layers: The estimator, if there is one, and the controllers.
        twins: On the wall clock, each of those with the copy that the optimizer was given.
        models: Every model that is believed, the stack's own last.
    """

    context: Context
    optimizer: Optimizer | None
    layers: tuple[Layer, ...]
    twins: tuple[tuple[Layer, Layer], ...]
    models: tuple[Model, ...]


def assemble(stack: "Stack") -> Assembly:
    """Return the started layers of a stack."""
    plant = stack.plant.model
    bare = Context(
        model=stack.model or plant,
        dt=stack.dt,
        economics=copy.copy(stack.economics),
        forecasts=getattr(stack.plant, "forecasts", {}),
        in_service=dict(stack.in_service),
    )
    _check_model(bare.model, plant, "model")
    context, layers = _start_below(stack, bare)
    optimizer, below = None, context
    twins: tuple[tuple[Layer, Layer], ...] = ()
    if stack.optimizer is not None:
        _check_followed(context.controllers)
        if sample_seconds(stack) is not None:
            below, copies = _start_below(stack, bare)
            twins = tuple(zip(layers, copies, strict=True))
        optimizer = _start(stack.optimizer, Optimizer, below, plant)
    own = [layer.model for layer in (*layers, optimizer) if layer is not None and layer.model]
    return Assembly(context, optimizer, layers, twins, (*own, context.model))


def sample_seconds(stack: "Stack") -> float | None:
    """Return the seconds between samples, if the stack's plant is on the wall clock."""
    seconds = getattr(stack.plant, "seconds_per_unit", None)
    return None if seconds is None else stack.dt * check_positive(seconds, "seconds_per_unit")


def check_schedules(time: float, *groups: Mapping[str, Any]) -> None:
    """Refuse by name a schedule that has no value yet."""
    for name, entry in (item for group in groups for item in group.items()):
        for value in entry if isinstance(entry, tuple | list) else [entry]:
            try:
                if isinstance(value, Schedule):
                    value.at(time)
            except SetupError as error:
                raise SetupError(f"For {name!r}, {error}") from None


def _start_below(stack: "Stack", context: Context) -> tuple[Context, tuple[Layer, ...]]:
    """Start the layers below the optimizer, and return them with the context that holds them."""
    plant, layers = stack.plant.model, []
    if stack.estimator is not None:
        estimator = _start(stack.estimator, Estimator, context, plant)
        # The layers above must know whose states it estimates.
        estimator.model = estimator.model or context.model
        context = dataclasses.replace(context, estimator=estimator)
        layers.append(estimator)
    controllers = {
        name: _start(each, Controller, context, plant, name)
        for name, each in named_controllers(stack.controller).items()
    }
    _share_inputs(controllers, context.model)
    check_names(stack.in_service, controllers, "in_service")
    return dataclasses.replace(context, controllers=controllers), (*layers, *controllers.values())


def _start(layer: Any, protocol: Any, context: Context, plant: Model, name: str = "") -> Any:
    layer = _adopt(layer, protocol)
    layer.name = name or layer.name or type(layer).__name__
    try:
        if layer.model is not None:
            _check_model(layer.model, plant, "its model")
        layer.start(dataclasses.replace(context, model=layer.model or context.model))
    except SetupError as error:
        error.args = (f"In the {protocol.__name__.lower()} {layer.name!r}: {error}",)
        raise
    return layer


def named_controllers(controllers: Any) -> dict[str, Any]:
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


def _check_followed(controllers: Mapping[str, Controller]) -> None:
    """Refuse an optimizer if every controller says that it follows no part of a plan."""

    def declares(controller: Controller) -> bool:
        kinds = type(controller).__mro__
        # An object that is no subclass was given the protocol's default as its own attribute.
        owners = [*kinds, controller] if Controller in kinds else kinds
        return any("tracks" in vars(each) for each in owners if each is not Controller)

    if all(declares(each) and not (each.tracks or each.accepts) for each in controllers.values()):
        raise SetupError(
            f"The controller {', '.join(controllers)} follows no references, so the optimizer's "
            "plans would be ignored. Leave out the optimizer, or use a controller that tracks."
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
