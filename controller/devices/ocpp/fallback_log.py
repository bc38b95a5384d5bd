"""Remembers across restarts which connectors hold our fallback, and how long their leases can last."""

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class Installed(NamedTuple):
    """What we have left in one connector."""

    fallback_kw: float
    lease_s: float


class FallbackLog:
    """By connector address. Losing the file is safe: a connector that is not in it counts at its rating."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "ocpp" / "fallbacks.json"
        self._installed: dict[str, Installed] = {}
        self._has_changed = False
        with suppress(OSError, ValueError, TypeError, AttributeError, RecursionError):
            stored = json.loads(self._path.read_bytes())
            self._installed = {address: Installed(*map(float, each)) for address, each in stored.items()}

    def get(self, address: str) -> Installed | None:
        return self._installed.get(address)

    def put(self, address: str, installed: Installed | None) -> None:
        self._has_changed |= installed != self._installed.pop(address, None)
        if installed:
            self._installed[address] = installed

    def save(self) -> None:
        """Writes only after a change, which comes with a new station or an edited site file."""
        if self._has_changed:
            self._has_changed = False
            with suppress(OSError):
                self._path.parent.mkdir(parents=True, exist_ok=True)
                fresh = self._path.with_suffix(".new")
                fresh.write_text(json.dumps(self._installed))
                fresh.replace(self._path)
