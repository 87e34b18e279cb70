"""Lets a front end follow runs that a study starts, and makes Ctrl-C reach them."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

Listener = Callable[[str, int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_label: ContextVar[str] = ContextVar("label", default="run")


@contextmanager
def following(listener: Listener) -> Iterator[None]:
    """Call ``listener(label, done, total)`` as the work inside this block goes on."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def labelled(label: str) -> Iterator[None]:
    """Name the work inside this block."""
    token = _label.set(label)
    try:
        yield
    finally:
        _label.reset(token)


def advance(done: int, total: int) -> None:
    """Tell the listener, if there is one, how far the work has come."""
    if listener := _listener.get():
        listener(_label.get(), done, total)


@contextmanager
def interruption() -> Iterator[threading.Event]:
    """Yield a flag that Ctrl-C sets, because a solver may swallow the exception itself."""
    pressed = threading.Event()

    def press(number: int, frame: FrameType | None) -> None:
        pressed.set()
        raise KeyboardInterrupt

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, press)
    try:
        yield pressed
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
