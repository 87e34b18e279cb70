"""Keeps CasADi's solvers quiet, without muting other threads or losing a Ctrl-C."""

import contextlib
import io
import sys
import threading
from collections.abc import Iterator
from typing import Any


class _Switch:
    """Stands in for standard error while any thread is silenced, and serves the others as ever."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.buffers: dict[int, list[io.StringIO]] = {}

    def __getattr__(self, name: str) -> Any:
        buffers = self.buffers.get(threading.get_ident())
        return getattr(buffers[-1] if buffers else self.stream, name)


_lock = threading.Lock()


@contextlib.contextmanager
def _captured() -> Iterator[io.StringIO]:
    thread = threading.get_ident()
    with _lock:
        stream: Any = sys.stderr
        switch: Any = stream if isinstance(stream, _Switch) else _Switch(stream)
        buffers = switch.buffers.setdefault(thread, [])
        buffers.append(io.StringIO())
        sys.stderr = switch
    try:
        yield buffers[-1]
    finally:
        with _lock:
            buffers.pop()
            if not buffers:
                del switch.buffers[thread]
            if not switch.buffers and sys.stderr is switch:
                sys.stderr = switch.stream


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """Swallow what CasADi's solvers write to standard error, and pass on a Ctrl-C they caught."""
    with _captured() as caught:
        try:
            yield
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error} {error.__cause__!r} {caught.getvalue()}":
                raise KeyboardInterrupt from None
            raise
    if "KeyboardInterrupt" in caught.getvalue():
        raise KeyboardInterrupt
