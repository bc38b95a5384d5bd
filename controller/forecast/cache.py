"""What a feed last gave, kept over a restart."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path

import structlog

from controller.series.series import Series

log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class Delivery:
    series: Series
    from_weather: bool = False


class Cache:
    """Losing it costs only a download, so its faults are logged and never raised."""

    def __init__(self, state_dir: Path, name: str, settings: str) -> None:
        """What was kept under other `settings`, such as another area's prices, is not used."""
        self._path = state_dir / "feeds" / f"{_digest(name)[:16]}.json"
        self._name = name
        self._settings = _digest(settings)

    def load(self) -> tuple[Delivery, float] | None:
        """With the time at which it came."""
        try:
            kept = json.loads(self._path.read_bytes())
            if kept["settings"] != self._settings:
                return None
            series = Series(kept["starts"], kept["ends"], kept["values"])
            return Delivery(series, bool(kept["from_weather"])), float(kept["time"])
        except FileNotFoundError:
            return None
        except (OSError, ValueError, LookupError, TypeError) as error:
            log.warning("feed cache unreadable", feed=self._name, cause=type(error).__name__)
            return None

    def save(self, delivery: Delivery, time: float) -> None:
        steps = {name: getattr(delivery.series, name).tolist() for name in ("starts", "ends", "values")}
        kept = {
            "feed": self._name,
            "settings": self._settings,
            "time": time,
            "from_weather": delivery.from_weather,
        }
        draft = self._path.with_suffix(".new")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w", encoding="utf-8") as file:
                json.dump(kept | steps, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            log.warning("feed cache not saved", feed=self._name, cause=error.strerror)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
