"""What needs no server: options, the clock, and the meaning of a tag."""

import socket
import sys
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua

import hierarchy_core as hc
from hierarchy_opcua import clock, tags
from hierarchy_opcua.command import _is_loopback, serve

TAGS = {name: f"ns=2;s={name}" for name in ("u", "spare", "y", "lab")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": "127.0.0.1"}, "opc.tcp://host:4840"),
        ({"tags": {"u": "ns=2;s=u"}}, r"no node for \['spare', 'y', 'lab'\]"),
        ({"tags": TAGS | {"z": "i=1"}}, "unknown name 'z'"),
        ({"tags": TAGS | {"y": "TI101"}}, r"tags\['y'\] is 'TI101'"),
        ({"tags": TAGS | {"spare": "ns=2;s=u"}}, "share the tag"),
        ({"heartbeat": "ns=2;s=y"}, "share the tag"),
        ({"write": ["y"]}, "write: unknown name 'y'"),
        ({"write": 1}, "write must be"),
        ({"write": "false"}, "write: unknown name 'false'"),
        ({"model": hc.Model.from_transfer_functions({("y", "u"): ([1], [1, 1])})}, "time_unit"),
    ],
)
def test_mistakes_are_named(rig, options, message):
    with pytest.raises(hc.SetupError, match=message):
        hc.plant("opcua", **{"url": "opc.tcp://127.0.0.1:4840", "model": rig.plant()} | options)


def test_a_server_that_is_not_there_is_named(rig):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"opc.tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(hc.SetupError, match=f"Cannot connect to {url}"):
            rig.stack(hc.plant("opcua", url=url, model=rig.plant())).run(1)


def test_the_command_refuses_mistakes(rig):
    # The plant does not exist either, so this could not listen even without the guard.
    with pytest.raises(hc.SetupError, match="beyond loopback"):
        serve("absent.py", host="plant.invalid")
    assert _is_loopback("::1")
    assert not _is_loopback("")
    with pytest.raises(hc.SetupError, match="needs --dt"):
        serve(rig.path, lockstep=True)
    with pytest.raises(hc.SetupError, match="key=value"):
        serve(rig.path, ["noise"])


class Watch:
    """Stands in for the module ``time``."""

    def __init__(self):
        self.seconds, self.offset = 50.0, 1e6

    def monotonic(self):
        return self.seconds

    def time(self):
        return self.seconds + self.offset

    def sleep(self, seconds):
        self.seconds += seconds


def test_the_clock_keeps_its_grid_through_slow_samples_and_restarts(monkeypatch):
    monkeypatch.setattr(clock, "time", watch := Watch())
    first, ticks = clock.Clock(10), []
    for work in (3, 13, 2, 27, 0):
        watch.sleep(work)
        first.wait()
        ticks.append((first.sample, watch.seconds - 50))
    assert ticks == [(1, 10), (2, 23), (3, 30), (6, 60), (7, 70)]

    memory = first.memory
    for calendar, sample in ((46, 12), (-3600, 8)):
        monkeypatch.setattr(clock, "time", rebooted := Watch())
        rebooted.offset = watch.time() + calendar - rebooted.seconds
        second = clock.Clock(10)
        second.memory = memory
        second.wait()
        assert second.sample == sample
        assert rebooted.seconds - 50 <= 10


def test_age_is_judged_by_the_servers_clock(monkeypatch):
    monkeypatch.setattr(tags, "time", watch := Watch())
    now, ages = datetime(2001, 1, 1, tzinfo=UTC), tags.Ages()
    data = ua.DataValue(1.0, SourceTimestamp=now - timedelta(seconds=7))
    assert ages.note("y", data, now) == (True, 7)
    watch.sleep(5)
    assert ages.note("y", data, now) == (False, 12)
    assert ages.note("y", ua.DataValue(1.0), now) == (True, 0)


@pytest.mark.parametrize(
    "data",
    [
        ua.DataValue(1.0, ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)),
        ua.DataValue(float("nan")),
        ua.DataValue(3.4e38),
        ua.DataValue("1.0"),
        ua.DataValue(),
    ],
)
def test_doubtful_values_are_not_used(data):
    assert tags.defect(data)


@pytest.mark.parametrize("asked", [-5, 0.7, 1.2, 5])
def test_single_precision_never_rounds_past_a_bound(asked):
    like = ua.DataValue(ua.Variant(1.0, ua.VariantType.Float))
    written = tags.setting(asked, hc.Signal(1, bounds=(0.7, 1.2)), like)
    assert written.VariantType == ua.VariantType.Float
    assert 0.7 <= written.Value <= 1.2
    assert written.Value == pytest.approx(min(max(asked, 0.7), 1.2))


@pytest.mark.parametrize(
    ("kind", "last", "following"),
    [("Boolean", True, False), ("Int16", 32767, 0), ("SByte", 127, 0), ("Float", 3.0, 4.0)],
)
def test_a_heartbeat_fits_its_tag(kind, last, following):
    beat = tags.next_beat(ua.DataValue(ua.Variant(last, ua.VariantType[kind])))
    assert beat == ua.Variant(following, ua.VariantType[kind])


def test_a_served_file_may_import_its_neighbours_and_its_options_are_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "next_door.py").write_text("def plant(*, gain=1): pass")
    (file := tmp_path / "unit.py").write_text("from next_door import plant")
    with pytest.raises(hc.SetupError, match="Did you mean 'gain'"):
        serve(str(file), ["gian=2"], port=0)
