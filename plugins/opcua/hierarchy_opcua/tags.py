"""What a tag's value, quality and age mean to a stack."""

import math
import time
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

import numpy as np
from asyncua import ua

import hierarchy_core as hc
from hierarchy_core.toolkit import check_mapping, check_names

# A 16-bit register holds a count up to here.
_HEARTBEAT_PERIOD = 32768
_REFUSALS = (
    "BadNodeIdUnknown",
    "BadNodeIdInvalid",
    "BadAttributeIdInvalid",
    "BadNotReadable",
    "BadUserAccessDenied",
)


def node(tag: Any, what: str) -> ua.NodeId:
    """Parse a node identifier."""
    try:
        return ua.NodeId.from_string(tag)
    except (ua.UaError, AttributeError, TypeError, ValueError):
        raise hc.SetupError(
            f"{what} is {tag!r}, which is no node identifier. Write it as 'ns=2;s=FIC101.SP'."
        ) from None


def rehearsal_node(name: str) -> ua.NodeId:
    """Return where ``hierarchy serve`` keeps a signal."""
    return ua.NodeId(ua.String(name), ua.Int16(2))


def signal_nodes(tags: Any, model: hc.Model, forecasts: Mapping[str, Any]) -> dict[str, ua.NodeId]:
    """Return the node of every input and measured signal."""
    names = [*model.inputs, *model.measured]
    if tags is None:
        return {name: rehearsal_node(name) for name in names}
    tags = check_mapping(tags, "tags")
    check_names(tags, names, "The inputs and measured signals in tags")
    if missing := [name for name in names if name not in tags and name not in forecasts]:
        raise hc.SetupError(
            f"tags has no node for {missing}. Map every input and every measured signal."
        )
    return {name: node(text, f"tags[{name!r}]") for name, text in tags.items()}


def check_unshared(nodes: Mapping[str, ua.NodeId], writable: Iterable[str]) -> None:
    """Refuse a tag that is written under one name and also serves another."""
    for name in writable:
        for other, each in nodes.items():
            if other != name and each == nodes.get(name):
                raise hc.SetupError(
                    f"{name!r} and {other!r} share the tag {each.to_string()}. Give each its own."
                )


def variant(data: ua.DataValue) -> ua.Variant:
    """Return a tag's typed value."""
    return data.Value or ua.Variant()


def defect(data: ua.DataValue) -> str | None:
    """Return why a tag's value cannot be used, if it cannot. Uncertain quality counts as bad."""
    if data.StatusCode is not None and not data.StatusCode.is_good():
        return f"has the quality {data.StatusCode.name}"
    value = variant(data).Value
    if not isinstance(value, int | float) or not abs(value) < 1e30:
        return "holds no usable number"
    return None


def setting(value: float, signal: hc.Signal, like: ua.DataValue) -> ua.Variant:
    """Return a value in a tag's own type, and inside the signal's bounds even after rounding."""
    value, kind = min(max(value, signal.low), signal.high), variant(like).VariantType
    if kind == ua.VariantType.Float:
        single = np.float32(value)
        if not signal.low <= float(single) <= signal.high:
            inward = -math.inf if float(single) > value else math.inf
            single = np.nextafter(single, np.float32(inward))
        value = float(single)
    return ua.Variant(value, kind)


def next_beat(last: ua.DataValue) -> ua.Variant:
    """Return a heartbeat's next value: the opposite of a flag, or a count one higher."""
    value, kind = variant(last).Value, variant(last).VariantType
    if isinstance(value, bool):
        return ua.Variant(not value, kind)
    period = 128 if kind in (ua.VariantType.SByte, ua.VariantType.Byte) else _HEARTBEAT_PERIOD
    return ua.Variant(type(value)((value + 1) % period), kind)


class Ages:
    """Tells how long ago each tag was last refreshed at its source.

    The server's own clock dates a timestamp that is new to us, and ours counts from there. So the
    two machines need not agree on the time.
    """

    def __init__(self) -> None:
        self._seen: dict[str, tuple[Any, float]] = {}

    def note(self, name: str, data: ua.DataValue, now: datetime | None) -> tuple[bool, float]:
        """Return whether a value is a new one, and its age in seconds; 0 if it has no timestamp."""
        stamp = data.SourceTimestamp
        mark = stamp or variant(data).Value
        new = name not in self._seen or self._seen[name][0] != mark
        if new:
            age = (now - stamp).total_seconds() if stamp and now else 0.0
            self._seen[name] = mark, time.monotonic() - max(age, 0)
        return new, time.monotonic() - self._seen[name][1] if stamp else 0.0


def check_found(values: Mapping[str, ua.DataValue], nodes: Mapping[str, ua.NodeId]) -> None:
    """Refuse tags that the server does not have, or does not let us read."""
    wrong = [
        f"{nodes[name].to_string()} for {name!r} ({data.StatusCode.name})"
        for name, data in values.items()
        if data.StatusCode and data.StatusCode.name in _REFUSALS
    ]
    if wrong:
        raise hc.SetupError(f"The server cannot give {', '.join(wrong)}. Check the tags.")
