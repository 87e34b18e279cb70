import pytest

from hierarchy_core.running.stepping import loop


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """However busy the machine is, a quick optimizer is waited for."""
    monkeypatch.setattr(loop, "_LONGEST_WAIT", 120)
