"""Runs the examples of every page as a reader would, and follows its links.

A page's ``python`` and ``sh`` blocks run in order, in one namespace and an empty folder. A
``python`` block whose first line is ``# name.py`` is saved under that name instead.
"""

import os
import re
import subprocess
import sys
import sysconfig
import textwrap
from pathlib import Path
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PATTERNS = ["README.md", "docs/**/*.md", "[a-z]*/README.md", "plugins/*/README.md"]
PAGES = sorted({page for pattern in PATTERNS for page in ROOT.glob(pattern)})
BLOCK = re.compile(r"^( *)(`{3,})(?P<language>\w*)\n(?P<code>.*?)^\1\2$", re.MULTILINE | re.DOTALL)

pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@pytest.fixture
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    plt.switch_backend("Agg")
    yield
    plt.close("all")
    for script in tmp_path.glob("*.py"):
        sys.modules.pop(script.stem, None)


@pages
@pytest.mark.usefixtures("_empty_folder")
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_examples_run(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, code = block["language"], textwrap.dedent(block["code"])
        assert language not in ("py", "python3", "bash", "shell"), "Mark it python or sh."
        if language == "sh":
            subprocess.run(["sh", "-exc", code], check=True, stdin=subprocess.DEVNULL, timeout=600)
        elif language == "python" and (named := re.match(r"# (\w+\.py)\n", code)):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            # The padding makes a traceback point to the page's own line.
            padding = "\n" * text.count("\n", 0, block.start("code"))
            exec(compile(padding + code, page, "exec"), namespace)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pages
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken
