"""Writes keys and certificates into the state directory."""

import os
from pathlib import Path

from controller.inputs.errors import InputError


def save_key_file(state_dir: Path, path: Path, data: bytes, mode: int) -> None:
    """Replace the file whole or not at all. `path` is in the `pki` folder, or one folder below it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        owner = state_dir.stat()
        fresh = path.with_name(f"{path.name}.new")
        fresh.unlink(missing_ok=True)
        with os.fdopen(os.open(fresh, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if os.geteuid() == 0:
            # Made with sudo, they must still be readable by the service's own user.
            for made in {state_dir / "pki", path.parent, fresh}:
                os.chown(made, owner.st_uid, owner.st_gid, follow_symlinks=False)
        fresh.replace(path)
    except OSError as error:
        raise InputError(path, f"cannot be written: {error.strerror}") from None
