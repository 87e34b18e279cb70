import os

import pytest

import hierarchy_core as hc
from hierarchy_core.toolkit import write_atomically


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_atomically("~/new/a.txt", b"text")
    assert (tmp_path / "new/a.txt").read_bytes() == b"text"


def test_what_is_no_file_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in tmp_path, tmp_path / "pipe":
        with pytest.raises(hc.SetupError, match="Name a file"):
            write_atomically(path, b"text")
    assert (tmp_path / "pipe").is_fifo()
