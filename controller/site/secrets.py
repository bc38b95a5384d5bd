"""Secrets are named in the site file, never written in it."""

import os
from pathlib import Path

from controller.inputs.errors import InputError


def read_secret(name: str) -> str:
    """The systemd credential of this name, or else the environment variable."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if folder and (credential := Path(folder, name)).is_file():
        return credential.read_text(encoding="utf-8").strip()
    if value := os.environ.get(name):
        return value
    raise InputError(f"secret {name}", "is neither a systemd credential nor an environment variable")
