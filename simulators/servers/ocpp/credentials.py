"""What simulated stations need to be let in: the address, and a password or certificate for each."""

import ipaddress
import os
import secrets
import ssl
import tempfile
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from controller.inputs.errors import InputError
from controller.site.ocpp import Ocpp, password_secret_of
from controller.site.secrets import read_secret
from simulators.servers.ocpp.link import Access

_ROOT, _ROOT_KEY = Path("pki/ocpp-root.pem"), Path("pki/ocpp-root.key")
"""The controller's certificate authority, in its state directory."""
_PASSWORD_BYTES = 18
"""They make 24 characters. OCPP 2 asks for 16 to 40."""
_CERTIFICATE_LIFE = timedelta(days=365)


class Credentials:
    """It does for the stations what an installer does: it copies the site's secrets and root into them.

    `group_secrets` has each station's id, with the `password_secret` of its chargers.
    """

    def __init__(
        self, settings: Ocpp, group_secrets: Mapping[str, str | None], state_dir: Path | None, may_leave: bool
    ) -> None:
        if settings.station_ca:
            raise InputError("ocpp.station_ca", "simulated stations have no certificates from this authority")
        self._settings, self._state_dir = settings, state_dir
        self._secrets = {
            id_: password_secret_of(id_, name)
            for id_, name in group_secrets.items()
            if settings.has_passwords
        }
        self.url = f"{'wss' if settings.has_tls else 'ws'}://{_host(settings, may_leave)}:{settings.port}"
        self._invented: list[str] = []
        self._contexts: dict[str | None, ssl.SSLContext] = {}

    def check(self) -> None:
        """Raise `InputError` for a password that is missing."""
        for name in self._secrets.values():
            read_secret(name)

    def introduce(self, controller_state_dir: Path) -> None:
        """Trust that controller's root, and invent the missing passwords.

        They go into this process's environment, where a controller in this process, or started by it, looks.
        """
        self._state_dir = controller_state_dir
        for name in self._secrets.values():
            if _password(name) is None:
                os.environ[name] = secrets.token_urlsafe(_PASSWORD_BYTES)
                self._invented.append(name)

    def forget(self) -> None:
        """Take the invented passwords out of the environment."""
        while self._invented:
            os.environ.pop(self._invented.pop(), None)

    def access(self, station: str) -> Access | None:
        """None until the controller has made its root certificate, which it does when it first starts."""
        password = _password(self._secrets[station]) if station in self._secrets else None
        if not self._settings.has_tls:
            return Access(self.url, password)
        holder = station if self._settings.security == "certificate" else None
        if holder not in self._contexts:
            root = self._state_dir / _ROOT if self._state_dir else None
            if (holder or not self._settings.certificate) and not (root and root.exists()):
                return None
            try:
                self._contexts[holder] = self._context(holder)
            except (OSError, ValueError) as error:
                raise InputError(
                    "ocpp", f"the stations cannot use the site's certificates: {error}"
                ) from None
        return Access(self.url, password, self._contexts[holder])

    def _context(self, holder: str | None) -> ssl.SSLContext:
        folder = self._state_dir or Path()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(self._settings.certificate or folder / _ROOT)
        if self._settings.certificate:
            # The site's own certificate names its public host, and not loopback. So it is pinned.
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
            context.check_hostname = False
        if holder:
            with tempfile.NamedTemporaryFile() as file:
                file.write(_station_pem(holder, folder))
                file.flush()
                context.load_cert_chain(file.name)
        return context


def _password(secret: str) -> str | None:
    try:
        return read_secret(secret)
    except InputError:
        return None


def _host(settings: Ocpp, may_leave: bool) -> str:
    """Where the stations dial. They stay on this machine, so that no real site gets invented transactions."""
    try:
        address = ipaddress.ip_address(settings.host)
    except ValueError:
        address = None
    if address and address.is_unspecified:
        return "127.0.0.1" if address.version == 4 else "localhost"
    if not (may_leave or settings.host == "localhost" or (address and address.is_loopback)):
        raise InputError(
            "ocpp.listen", f"{settings.host} is not a loopback address, and no other interface was named"
        )
    return f"[{settings.host}]" if ":" in settings.host else settings.host


def _station_pem(station: str, state_dir: Path) -> bytes:
    """A new key, and its certificate from the controller's authority. Its common name is the station's id."""
    root = x509.load_pem_x509_certificate((state_dir / _ROOT).read_bytes())
    # Checking an RSA key takes tens of milliseconds, and this is done for each station.
    signer = serialization.load_pem_private_key(
        (state_dir / _ROOT_KEY).read_bytes(), None, unsafe_skip_rsa_key_validation=True
    )
    if not isinstance(signer, rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey):
        raise ValueError(f"{_ROOT_KEY} is neither an RSA key nor an EC key")
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, station)])
    certificate = (
        x509.CertificateBuilder(root.subject, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + _CERTIFICATE_LIFE)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]), critical=False)
        .sign(signer, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    key_pem = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return key_pem + certificate.public_bytes(pem)
