"""Reads a file unless it is too large, and writes one whole or not at all."""

import os
import secrets
from os import PathLike
from pathlib import Path

from hierarchy_core.modelling.checks import check_count
from hierarchy_core.modelling.errors import SetupError


def read_bytes(path: str | PathLike[str], max_bytes: int) -> bytes:
    """Return a file's content. One past ``max_bytes`` is refused before it is read."""
    limit = check_count(max_bytes, "max_bytes")
    if not isinstance(path, str | PathLike):
        raise SetupError(f"Expected the path of a file, not {type(path).__name__}.")
    try:
        target = Path(path).expanduser()
        size = target.stat().st_size
        if size <= limit:
            with target.open("rb") as file:
                # A pipe has no size until it is read.
                content = file.read() if size else file.read(limit + 1)
            size = len(content)
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}.") from None
    if size > limit:
        raise SetupError(
            f"{path} has {size:,} bytes, past the limit of {limit:,}. Raise max_bytes to read it."
        )
    return content


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a crash leaves either the old one or the new."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    if target.exists() and not target.is_file():
        raise SetupError(f"Cannot write {path}: it is a folder, a pipe or a device. Name a file.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise SetupError(f"Cannot write {path}: {error.strerror}.") from error
