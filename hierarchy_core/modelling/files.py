"""Writes a file whole or not at all."""

import os
import secrets
from os import PathLike
from pathlib import Path

from hierarchy_core.modelling.errors import SetupError


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a crash leaves either the old one or the new."""
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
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
