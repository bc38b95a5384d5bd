"""Reading the tokens and passwords that the site file names. The file never holds a secret itself."""

import os
from pathlib import Path

from controller.inputs.errors import InputError


def read_secret(name: str) -> str:
    """The systemd credential of this name, or else the environment variable."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    # systemd names each file of the unit's `secrets` folder with that prefix.
    for credential in (Path(folder, name), Path(folder, f"secrets_{name}")) if folder else ():
        if credential.is_file():
            try:
                return credential.read_text(encoding="utf-8").strip()
            except (OSError, UnicodeDecodeError):
                raise InputError(credential, "cannot be read as UTF-8 text by this user") from None
    if value := os.environ.get(name):
        return value
    raise InputError(f"secret {name}", "is neither a systemd credential nor an environment variable")
