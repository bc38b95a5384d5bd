"""A lock that stops two controllers from using the same state directory."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.inputs.errors import InputError
from controller.store.database import FILE_NAME


@contextmanager
def exclusive(state_dir: Path) -> Iterator[None]:
    """Lock the directory itself. That needs no disk space, and the lock ends with the process."""
    try:
        state_dir.mkdir(mode=0o750, parents=True, exist_ok=True)
        handle = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(state_dir, f"--state-dir: cannot be used: {error.strerror}") from None
    try:
        # A disk that turned read-only after a fault must not keep the cars from charging.
        if not (os.access(state_dir, os.W_OK) or _is_site_or_read_only(state_dir)):
            raise InputError(state_dir, "--state-dir: this user may not write there")
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(state_dir, "--state-dir: another controller is already running on it") from None
        yield
    finally:
        os.close(handle)


def _is_site_or_read_only(state_dir: Path) -> bool:
    return os.access(state_dir / FILE_NAME, os.R_OK) or bool(os.statvfs(state_dir).f_flag & os.ST_RDONLY)
