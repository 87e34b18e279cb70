"""Discovery of plugins, written here as a stranger would write them."""

import subprocess
import sys
import textwrap
from importlib import metadata

import pytest

import hierarchy_core as hc
from hierarchy_core.contracts import registry

PLUGIN = '''
import hierarchy_core as hc

class Fixed:
    """Holds a value."""
    def __init__(self, *, value, ramp=0):
        self.value = value

@hc.hookimpl
def hierarchy_controllers():
    return {"fixed": Fixed, "lazy": hc.Factory("no_such_solver:Lazy", "Needs a solver.")}
'''


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Return a function that makes some sources the only plugins."""
    monkeypatch.syspath_prepend(tmp_path)

    def install(**sources):
        points = []
        for name, source in sources.items():
            module = f"{tmp_path.name}_{name}"
            (tmp_path / f"{module}.py").write_text(textwrap.dedent(source))
            points.append(metadata.EntryPoint(name, module, "hierarchy"))
        found = registry.Registry(points)
        monkeypatch.setattr(registry, "installed", lambda: found)
        return found

    return install


def test_a_layer_is_made_by_name(install):
    found = install(good=PLUGIN)
    layer = hc.controller("fixed", value=3)
    assert (layer.value, layer.name) == (3, "fixed")
    assert [entry.summary for entry in found.entries] == ["Holds a value.", "Needs a solver."]


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        ("import no_such_solver", "no_such_solver"),
        ("def broken(:", "SyntaxError"),
        ("raise SystemExit('no licence')", "no licence"),
        (PLUGIN + "INTERFACE_VERSION = 99", "interface version 99"),
        (PLUGIN.replace("hierarchy_controllers", "hierarchy_controlers"), "hierarchy_controlers"),
        (PLUGIN.replace("return {", "return 1 / 0, {"), "ZeroDivisionError"),
        (PLUGIN.replace('"fixed": Fixed', '"fixed": "my:Fixed"'), "'fixed' must be a class"),
        (PLUGIN.replace("return {", "return [Fixed] or {"), "must return a dictionary"),
    ],
    ids=["import", "syntax", "exit", "version", "misspelt", "raising", "text", "list"],
)
def test_a_broken_plugin_is_reported_and_the_rest_still_load(install, source, problem):
    assert problem in install(bad=source, good=PLUGIN).broken["bad"]
    assert hc.controller("fixed", value=1).value == 1
    with pytest.raises(hc.SetupError, match="The plugin bad failed to load"):
        hc.controller("other")


def test_two_plugins_that_claim_one_name_are_both_named(install):
    install(first=PLUGIN, second=PLUGIN)
    with pytest.raises(hc.SetupError, match="first and second both register"):
        hc.controller("fixed", value=1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: hc.controller("fixd"), "Did you mean 'fixed'.*install the plugin"),
        (lambda: hc.optimizer("fixed"), "'fixed' is among the controllers"),
        (lambda: hc.controller("fixed", valu=1), "'valu'. Did you mean 'value'.*value, ramp"),
        (lambda: hc.controller("fixed"), "must include value"),
        (lambda: hc.controller("lazy"), "no_such_solver.*Reinstall good"),
    ],
)
def test_mistakes_name_the_culprit_and_the_remedy(install, mistake, message):
    install(good=PLUGIN)
    with pytest.raises(hc.SetupError, match=message):
        mistake()


def test_discovery_of_whatever_is_installed_imports_no_solver():
    script = """
        import sys
        from hierarchy_core.contracts.registry import installed
        assert not installed().broken, installed().broken
        heavy = "casadi cvxpy daqp do_mpc filterpy matplotlib pandas scipy asyncua".split()
        print(*(name for name in heavy if name in sys.modules), end="")
    """
    assert subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)]) == b""
