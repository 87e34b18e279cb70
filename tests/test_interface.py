"""Every public name is a promise, so each is listed, documented and called by keyword."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

from hierarchy_core.contracts.registry import installed

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
PLUGINS = [stub.parent.name for stub in ROOT.glob("plugins/*/hierarchy_*/__init__.pyi")]
CORE = ["hierarchy_core", "hierarchy_core.toolkit", "hierarchy_core.testing"]


@pytest.mark.parametrize("package", [*CORE, "hierarchy_estimators", *sorted(PLUGINS)])
def test_the_manual_lists_exactly_the_public_names(package):
    pattern = rf"## `{package}`\n(.*?)\n## " if package in CORE else rf"\| `{package}` \|(.*?)\n"
    listed = set(re.findall(r"`(\w+)`", re.search(pattern, PAGE, re.DOTALL)[1]))
    module = importlib.import_module(package)
    assert listed - {"ValueError", "RuntimeError"} == set(module.__all__)
    for name in module.__all__:
        assert inspect.getdoc(getattr(module, name))


@pytest.mark.parametrize(
    "entry",
    [entry for entry in installed().entries if entry.kind != "command"],
    ids=lambda entry: f"{entry.kind} {entry.name}",
)
def test_options_are_keyword_only_and_documented(entry):
    factory = entry.load()
    text = inspect.getdoc(factory)
    borrows = re.search(r"(options|those) of ``\w+``", text)
    for name, parameter in inspect.signature(factory).parameters.items():
        assert parameter.kind is parameter.KEYWORD_ONLY or parameter.default is parameter.empty
        assert borrows or re.search(rf"\b{name}\b", text), name
