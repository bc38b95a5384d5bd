"""A file for each feed that keeps its last data, and any wait that its server asked for, over a restart."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

import structlog

from controller.series.series import Series

log = structlog.get_logger()

_YEAR_3000 = 32_503_680_000
"""In seconds since 1970. A later time in the file is damage."""


@dataclass(frozen=True, slots=True)
class FeedData:
    """Prices or power from one reading of a feed."""

    series: Series = field(default_factory=Series)
    from_weather: bool = False
    licence: str | None = None
    """What the provider's answer says about credit and use."""


@dataclass(frozen=True, slots=True)
class Postponement:
    """A failed request after which the server must not be asked again before some time."""

    until: float
    cause: str


@dataclass(frozen=True, slots=True)
class FeedState:
    """All that is known from one feed."""

    known: FeedData = FeedData()
    time: float = 0.0
    """When it last delivered."""
    postponement: Postponement | None = None


class Cache:
    """The file of one feed. Losing it costs only a download, so its faults are logged and never raised."""

    def __init__(self, state_dir: Path, name: str, settings: str) -> None:
        """What was kept under other `settings`, such as another area's prices, is not used."""
        self._path = state_dir / "feeds" / f"{_digest(name)[:16]}.json"
        self._name = name
        self._settings = _digest(settings)

    def load(self) -> FeedState:
        try:
            kept = json.loads(self._path.read_bytes())
            if kept["settings"] != self._settings:
                return FeedState()
            series = Series(kept["starts"], kept["ends"], kept["values"])
            if not (abs(series.starts) < _YEAR_3000).all():
                raise ValueError
            wait = kept.get("postponement")
            return FeedState(
                FeedData(series, bool(kept["from_weather"])),
                float(kept["time"]),
                Postponement(float(wait["until"]), str(wait["cause"])) if wait else None,
            )
        except FileNotFoundError:
            return FeedState()
        except (OSError, ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
            log.warning("feed cache unreadable", feed=self._name, cause=type(error).__name__)
            return FeedState()

    def save(self, state: FeedState) -> None:
        steps = {name: getattr(state.known.series, name).tolist() for name in ("starts", "ends", "values")}
        kept = {
            "feed": self._name,
            "settings": self._settings,
            "time": state.time,
            "from_weather": state.known.from_weather,
            "postponement": asdict(state.postponement) if state.postponement else None,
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
