"""Move damaged files into a folder with a report. An alarm shows the report while the folder exists."""

import itertools
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_PREFIX, _REPORT = "damaged-", "report.txt"


def set_aside(state_dir: Path, files: Iterable[Path], report: str) -> Path:
    """Move those of the files that exist into a new folder, with the report. Raises OSError."""
    stamp = _PREFIX + time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time()))
    names = (f"{stamp}-{number}" if number else stamp for number in itertools.count())
    folder = next(state_dir / name for name in names if not (state_dir / name).exists())
    folder.mkdir(mode=0o750)
    try:
        with (folder / _REPORT).open("w", encoding="utf-8") as file:
            print(report, file=file, flush=True)
            os.fsync(file.fileno())
    except OSError:
        (folder / _REPORT).unlink(missing_ok=True)
        folder.rmdir()
        raise
    for path in files:
        with suppress(FileNotFoundError):
            path.rename(folder / path.name)
    return folder


def reports(state_dir: Path) -> dict[str, str]:
    """The alarm's text for each folder, by the folder's name."""
    found = {}
    for path in state_dir.glob(f"{_PREFIX}*/{_REPORT}"):
        with suppress(OSError):
            found[path.parent.name] = (
                f"{path.read_text(encoding='utf-8', errors='replace').strip()} The old files are in "
                f"{path.parent.absolute()}. To end this alarm, move that folder elsewhere or delete it."
            )
    return found
