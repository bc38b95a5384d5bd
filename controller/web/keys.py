"""Access secrets: the operator's token, the read-only token, and the key in each charger's QR code."""

import base64
import hmac
import os
import re
import secrets
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from controller.inputs.errors import InputError
from controller.site.secrets import read_secret
from controller.site.web import Web
from controller.store.aside import set_aside
from controller.store.rehearsal import site_dir

OPERATOR_FILE, READER_FILE, DRIVERS_FILE = "operator.token", "reader.token", "drivers.key"
_SHORTEST = 16  # Characters. A shorter token could be guessed.
_LOSSES = {
    OPERATOR_FILE: "The operator's old token no longer works: sign in with the new one in that file.",
    READER_FILE: "The old token that only reads no longer works: give the new one to whatever used it.",
    DRIVERS_FILE: "The printed QR codes no longer work: put the file back from a backup and restart, or "
    "print new codes with `wattyard qr`.",
}
"""What the operator is told after a damaged file was replaced."""


@dataclass(frozen=True, slots=True)
class Keys:
    """The site's three secrets. They are never printed."""

    operator: str = field(repr=False)
    reader: str = field(repr=False)
    drivers: str = field(repr=False)
    """Every charger's key is derived from it."""


def load_keys(web: Web, state_dir: Path) -> Keys:
    """Load or create the secrets. A rehearsal uses the site's own, so printed codes work in it."""
    state_dir = site_dir(state_dir)
    for file_name in _LOSSES:
        _set_aside_if_damaged(state_dir / file_name)
    operator, reader = (
        _checked(read_secret(name), f"secret {name}") if name else kept_secret(state_dir / file_name)
        for name, file_name in ((web.token_secret, OPERATOR_FILE), (web.read_token_secret, READER_FILE))
    )
    if operator == reader:
        raise InputError("[web]", "the token that only reads must differ from the operator's")
    return Keys(operator, reader, kept_secret(state_dir / DRIVERS_FILE))


def charger_key(secret: str, charger_id: str) -> str:
    digest = hmac.digest(secret.encode(), charger_id.encode(), "sha256")
    return base64.urlsafe_b64encode(digest[:15]).decode()


def stay_token(secret: str, session_id: str) -> str:
    """A token that proves its holder was at this session's car. The zero byte keeps it unlike any key."""
    return charger_key(secret, f"stay\0{session_id}")


def driver_path(secret: str, charger_id: str) -> str:
    return f"/d/{charger_key(secret, charger_id)}"


def kept_secret(path: Path) -> str:
    """Read a secret from its file, and create the file first if it is missing."""
    try:
        if not path.exists():
            _make(path)
        return _checked(path.read_text(encoding="utf-8-sig", errors="replace"), path)
    except OSError as error:
        raise InputError(path, f"cannot be used: {error.strerror}") from None


def _set_aside_if_damaged(path: Path) -> None:
    """Set aside a file that is empty or not text. A mistyped secret is left for its author to correct."""
    # A file that cannot be read now may be sound, so `kept_secret` reports it and it is tried again.
    with suppress(OSError):
        text = path.read_text(encoding="utf-8-sig", errors="replace").strip()
        if not text or re.search(r"[\x00-\x08\x0e-\x1f\ufffd]", text):
            report = f"The file {path.name} was damaged, and a new one was made. {_LOSSES[path.name]}"
            set_aside(path.parent, [path], report)


def _make(path: Path) -> None:
    path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".") as draft:
        print(secrets.token_urlsafe(24), file=draft, flush=True)
        os.fsync(draft.fileno())
        folder = path.parent.stat()
        if os.geteuid() == 0 != folder.st_uid:
            # If created under sudo, the file must stay readable by the service's user.
            os.fchown(draft.fileno(), folder.st_uid, folder.st_gid)
        try:
            os.link(draft.name, path)
        except FileExistsError:
            return


def _checked(text: str, source: Path | str) -> str:
    if not re.fullmatch(rf"[!-~]{{{_SHORTEST},500}}", text := text.strip()):
        raise InputError(source, f"a token must have {_SHORTEST} to 500 ASCII characters, and no space")
    return text
