"""A real plant, reached through the tags of an OPC UA server."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from asyncua import ua

import hierarchy_core as hc
from hierarchy_core.toolkit import check_mapping, check_names, check_positive, seconds_in
from hierarchy_opcua import tags as tag
from hierarchy_opcua.clock import Clock
from hierarchy_opcua.connection import Connection, checked_url
from hierarchy_opcua.security import File, Security

# The names under which these are read beside the signals.
_HEARTBEAT, _ENABLE, _NOW = "the heartbeat", "the enable tag", "the server's clock"
_CURRENT_TIME = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))
# An input that reads this share of its size beyond a bound counts as being on it.
_READBACK_TOLERANCE = 1e-3

Values = Mapping[str, ua.DataValue]


class OpcUaPlant(hc.Plant):
    """A plant that reads and writes tags on the wall clock. By default it only advises.

    Args:
        url: The server, as ``opc.tcp://host:4840``.
        model: The plant's model, whose ``time_unit`` sets the pace. Or a simulated plant, which
            lends its model and its economics.
        tags: The node of each input and measured signal, as ``{"y": "ns=2;s=TI101.PV"}``. By
            default those of ``hierarchy serve``.
        write: True sends the moves to the plant. A list sends those of some inputs.
        heartbeat: A tag to change at every sample while writing, for the plant's watchdog.
        enable: The operator's tag. While it is not true, no input is written.
        stale_after: A reading whose timestamp is more than this many samples old is missing.
            Give None if the server renews timestamps only when a value changes.
        timeout: The seconds that the server may take to answer.
        speed: How many times faster than real time to run, in a rehearsal.
        economics: What a stack uses if it is given none.
        forecasts: A ``Schedule`` for each disturbance that is known ahead.
        certificate: The file of this client's certificate, for a signed and encrypted connection.
        private_key: The file of its key.
        key_password: What unlocks that file.
        server_certificate: The file of the one server certificate to trust.
        policy: Basic256Sha256, Aes128Sha256RsaOaep or Aes256Sha256RsaPss.
        username: The user to log in as.
        password: That user's password. It needs an encrypted connection.
    """

    seconds_per_unit: float
    _clock: Clock
    _problems: set[str]
    _accepting: int | None  # the session on which the next move may be sent

    def __init__(
        self,
        *,
        url: str,
        model: hc.Model | hc.Plant,
        tags: Mapping[str, str] | None = None,
        write: bool | Iterable[str] = False,
        heartbeat: str | None = None,
        enable: str | None = None,
        stale_after: float | None = 3,
        timeout: float = 4.0,
        speed: float = 1.0,
        economics: hc.Economics | None = None,
        forecasts: Mapping[str, hc.Schedule] | None = None,
        certificate: File | None = None,
        private_key: File | None = None,
        key_password: str | None = None,
        server_certificate: File | None = None,
        policy: str = "Basic256Sha256",
        username: str | None = None,
        password: str | None = None,
    ) -> None:
        self.url = checked_url(url)
        declared = getattr(model, "model", model)
        if not isinstance(declared, hc.Model):
            raise hc.SetupError(f"model must be a Model or a plant, not {type(model).__name__}.")
        self.model = declared
        self.economics = economics or getattr(model, "economics", None)
        self.forecasts = _checked_forecasts(forecasts, self.model)
        self.seconds_per_unit = seconds_in(self.model.time_unit) / check_positive(speed, "speed")
        if isinstance(write, bool):
            write = self.model.inputs if write else ()
        elif not isinstance(write, Iterable):
            raise hc.SetupError(f"write must be True, False or a list of inputs, not {write!r}.")
        self.written = check_names(write, self.model.inputs, "write")
        self.advisory = not self.written
        self.stale_after = (
            math.inf if stale_after is None else check_positive(stale_after, "stale_after")
        )
        self.timeout = check_positive(timeout, "timeout")
        self.signals = tag.signal_nodes(tags, self.model, self.forecasts)
        others = {_HEARTBEAT: heartbeat, _ENABLE: enable}
        self.nodes = self.signals | {
            name: tag.node(text, name.capitalize())
            for name, text in others.items()
            if text is not None
        }
        tag.check_unshared(self.nodes, [*self.model.inputs, _HEARTBEAT])
        self.security = Security(
            certificate=certificate,
            private_key=private_key,
            key_password=key_password,
            server_certificate=server_certificate,
            policy=policy,
            username=username,
            password=password,
        )

    @property
    def memory(self) -> Mapping[str, Any]:
        """The grid of sample times, so that a resumed run knows how long it was away."""
        return self._clock.memory

    @memory.setter
    def memory(self, memory: Mapping[str, Any]) -> None:
        self._clock.memory = memory
        # The move from before the interruption is out of date, and is not sent.
        self._accepting, self._problems, self._ages = None, set(), tag.Ages()

    def start(self, dt: float, time: float = 0.0) -> hc.Measurement:
        """Connect, check the tags, and return the plant's present values."""
        self.close()
        period = dt * self.seconds_per_unit
        self._dt, self._start, self._ages = dt, time, tag.Ages()
        self._problems = set()
        self._notes: list[str] = []
        self._connection = Connection(
            self.url, self.security, timeout=self.timeout, retry=min(period, self.timeout)
        )
        try:
            self._check_tags(self._connection.read(self.nodes))
        except (ConnectionError, hc.SetupError) as error:
            self.close()
            raise hc.SetupError(f"At {self.url}: {error}") from None
        self._clock = Clock(period)
        return self._measure()

    def step(self, inputs: Mapping[str, float]) -> hc.Measurement:
        """Send the moves, if allowed, and return the readings at the next sample time."""
        check_names(inputs, self.model.inputs, "The plant's inputs")
        if not self.advisory:
            try:
                self._send(inputs)
            except ConnectionError as error:
                if self._accepting is not None:
                    self._notes.append(f"the last move may not have arrived: {error}")
        self._clock.wait()
        return self._measure()

    def close(self) -> None:
        """Disconnect. The inputs stay where they are, and the heartbeat stops."""
        if connection := vars(self).pop("_connection", None):
            connection.close()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def __repr__(self) -> str:
        mode = "advisory" if self.advisory else f"writes {', '.join(self.written)}"
        return f"<OpcUaPlant at {self.url}: {mode}>"

    def _check_tags(self, values: Values) -> None:
        tag.check_found(values, self.nodes)
        for name in self.model.inputs:
            if defect := tag.defect(values[name]):
                raise hc.SetupError(
                    f"The tag of {name!r} {defect}. A run starts from the inputs' present values."
                )
            kind = tag.variant(values[name]).VariantType
            if name in self.written and kind not in (ua.VariantType.Float, ua.VariantType.Double):
                raise hc.SetupError(
                    f"The tag of {name!r} is of type {kind.name}. It must be Float or Double."
                )

    def _send(self, inputs: Mapping[str, float]) -> None:
        # The operator may have taken over while the move was computed, so look again.
        wanted = (*self.written, _ENABLE, _HEARTBEAT)
        now = self._connection.read({n: self.nodes[n] for n in wanted if n in self.nodes})
        changes = {}
        if self._accepting == self._connection.session and not self._obstacles(now):
            for name in self.written:
                signal, present = self.model.inputs[name], tag.variant(now[name]).Value
                value = inputs.get(name, math.nan)
                # An input that no controller moved is left to the operator.
                held = min(max(self._held[name], signal.low), signal.high)
                if math.isfinite(value) and value not in (present, held):
                    changes[name] = tag.setting(value, signal, now[name])
        if _HEARTBEAT in now and not tag.defect(now[_HEARTBEAT]):
            changes[_HEARTBEAT] = tag.next_beat(now[_HEARTBEAT])
        if changes:
            verdicts = self._connection.write({self.nodes[n]: v for n, v in changes.items()})
            for name, verdict in zip(changes, verdicts, strict=True):
                if not verdict.is_good():
                    self._notes.append(f"the server refused to write {name!r}: {verdict.name}")

    def _obstacles(self, values: Values) -> list[str]:
        """Return each reason why no input may be written now."""
        found = [
            f"{name if name in (_ENABLE, _HEARTBEAT) else f'the tag of {name!r}'} {defect}"
            for name in (*self.written, _ENABLE, _HEARTBEAT)
            if name in values and (defect := tag.defect(values[name]))
        ]
        if found:
            return found
        if _ENABLE in values and not tag.variant(values[_ENABLE]).Value:
            found.append("the operator has disabled control")
        for name in self.written:
            signal, present = self.model.inputs[name], tag.variant(values[name]).Value
            if (
                max(signal.low - present, present - signal.high)
                > _READBACK_TOLERANCE * signal.scale
            ):
                found.append(f"{name!r} is outside its bounds")
        return found

    def _measure(self) -> hc.Measurement:
        readings: dict[str, float] = {}
        problems: list[str] = []
        try:
            session = self._connection.session
            values = self._connection.read(self.nodes | {_NOW: _CURRENT_TIME})
        except ConnectionError:
            obstacles = ["the connection is lost"]
        else:
            readings, problems = self._judge(values)
            obstacles = [] if self.advisory else self._obstacles(values)
        self._accepting, self._held = None if obstacles else session, readings
        # A lasting problem is reported when it begins and when it ends.
        notes = [*self._notes, *(each for each in problems if each not in self._problems)]
        notes += [
            f"{each}; the inputs are held" for each in obstacles if each not in self._problems
        ]
        problems += obstacles
        if readings:
            notes += [f"no longer so: {each}" for each in sorted(self._problems - set(problems))]
            self._problems = set()
        self._problems, self._notes = self._problems | set(problems), []
        time = self._start + self._clock.sample * self._dt
        return hc.Measurement(time, readings, notes=tuple(notes), hold=bool(obstacles))

    def _judge(self, values: Values) -> tuple[dict[str, float], list[str]]:
        """Return the readings, with NaN for a bad one, and what is wrong with each of those."""
        readings, problems = {}, []
        now, signals = tag.variant(values[_NOW]).Value, self.model.signals
        for name in self.signals:
            data, interval = values[name], signals[name].interval
            defect = tag.defect(data)
            # An input's timestamp is that of its last change, however long ago.
            if not defect and name not in self.model.inputs:
                new, age = self._ages.note(name, data, now if isinstance(now, datetime) else None)
                if interval and not new:
                    continue  # A laboratory value counts once.
                allowed = self.stale_after * self._dt + (interval or 0)
                defect = "is stale" if age > allowed * self.seconds_per_unit else None
            readings[name] = math.nan if defect else float(tag.variant(data).Value)
            if defect and name not in self.written:
                problems.append(f"the tag of {name!r} {defect}")
        return readings, problems


def _checked_forecasts(forecasts: Any, model: hc.Model) -> dict[str, hc.Schedule]:
    checked = check_mapping(forecasts, "forecasts")
    for name in check_names(checked, model.disturbances, "forecasts"):
        if not (isinstance(checked[name], hc.Schedule) and checked[name].preview):
            raise hc.SetupError(f"forecasts[{name!r}] must be a Schedule with preview=True.")
    return checked
