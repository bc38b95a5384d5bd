"""TLS for the central system: the installer's own certificates, or those of an authority that we keep."""

import ipaddress
import os
import socket
import ssl
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from controller.devices.key_files import save_key_file
from controller.inputs.errors import InputError
from controller.site.ocpp import Ocpp
from controller.site.secrets import read_secret

_KEY_BITS = 2048
"""RSA of this size is what OCPP asks for, and what the oldest stations can do."""
_LIFETIME = timedelta(days=20 * 365)
"""Longer than a station lasts, since an expired root would need a visit to each of them."""
_BACKDATE = timedelta(days=30)
"""A station's clock is often behind until it has connected."""
_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20:AES128-GCM-SHA256:AES256-GCM-SHA384"
"""The last two have no forward secrecy, but OCPP requires them of a central system."""


class Authority:
    """The site's own certificate authority, in the `pki` folder of the state directory. Made on first use."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir, self.folder = state_dir, state_dir / "pki"
        self.root_path, key_path = self.folder / "ocpp-root.pem", self.folder / "ocpp-root.key"
        if not os.path.lexists(self.root_path):
            key = rsa.generate_private_key(65537, _KEY_BITS)
            name = _name(f"Wattyard OCPP root {os.urandom(4).hex()}")
            root = _builder(name, name, key, key, is_root=True).sign(key, hashes.SHA256())
            save_key_file(state_dir, key_path, _key_pem(key), 0o600)
            save_key_file(state_dir, self.root_path, root.public_bytes(serialization.Encoding.PEM), 0o644)
        try:
            self.root = x509.load_pem_x509_certificate(self.root_path.read_bytes())
            loaded = serialization.load_pem_private_key(key_path.read_bytes(), password=None)
            if not isinstance(loaded, rsa.RSAPrivateKey) or loaded.public_key() != self.root.public_key():
                raise ValueError("the key is not the certificate's")
        except OSError as error:
            raise InputError(error.filename, f"cannot be read: {error.strerror}") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise InputError(
                self.root_path,
                f"is damaged, or does not go with {key_path.name}; restore both, or delete it to get a new "
                "root, which every station must then be given",
            ) from None
        self._key = loaded

    def for_server(self, hosts: Iterable[str]) -> bytes:
        """A key and its certificate, as PEM. The first host is also its common name."""
        names = list(dict.fromkeys(hosts))
        alternatives = x509.SubjectAlternativeName(map(_alternative_name, names))
        return self._issue(names[0], x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), alternatives)

    def for_station(self, station: str) -> bytes:
        """A key and its certificate, as PEM."""
        return self._issue(station, x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]))

    def _issue(self, common_name: str, *extensions: x509.ExtensionType) -> bytes:
        key = rsa.generate_private_key(65537, _KEY_BITS)
        builder = _builder(_name(common_name), self.root.subject, key, self._key, is_root=False)
        for extension in extensions:
            builder = builder.add_extension(extension, critical=False)
        return _key_pem(key) + builder.sign(self._key, hashes.SHA256()).public_bytes(
            serialization.Encoding.PEM
        )


def hosts_of(settings: Ocpp) -> list[str]:
    """The names in the server certificate that we make."""
    listened = [] if settings.host in ("0.0.0.0", "::") else [settings.host]
    own_name = socket.gethostname().encode("ascii", "ignore").decode()
    return list(dict.fromkeys(filter(None, [*settings.hosts, *listened, own_name, "localhost", "127.0.0.1"])))


def server_context(settings: Ocpp, state_dir: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(_CIPHERS)
    path = settings.certificate
    try:
        if path and settings.key_secret:
            pem = read_secret(settings.key_secret).encode() + b"\n" + path.read_bytes()
        else:
            pem = Authority(state_dir).for_server(hosts_of(settings))
        # `ssl` reads keys only from files. This one exists only in memory.
        with os.fdopen(os.memfd_create("key"), "wb", buffering=0) as file:
            file.write(pem)
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password="")
    except ssl.SSLError:
        cause = (
            f"is no PEM certificate, or the secret {settings.key_secret} is not its key without a passphrase"
        )
        raise InputError(path or state_dir, cause) from None
    except OSError as error:
        raise InputError(path or state_dir, f"cannot be read: {error.strerror}") from None
    if settings.security == "certificate":
        path = settings.station_ca or Authority(state_dir).root_path
        context.verify_mode = ssl.CERT_REQUIRED
        try:
            context.load_verify_locations(path)
        except ssl.SSLError:
            raise InputError(path, "holds no PEM certificate") from None
        except OSError as error:
            raise InputError(path, f"cannot be read: {error.strerror}") from None
    return context


def _name(common_name: str) -> x509.Name:
    organisation = x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Wattyard")
    fitting = common_name.encode()[:64].decode(errors="ignore")
    return x509.Name([organisation, x509.NameAttribute(NameOID.COMMON_NAME, fitting)])


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: rsa.RSAPrivateKey,
    issuer_key: rsa.RSAPrivateKey,
    *,
    is_root: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=not is_root,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_root,
        crl_sign=is_root,
        encipher_only=False,
        decipher_only=False,
    )
    now, issuer_id = (
        datetime.now(UTC),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()),
    )
    return (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - _BACKDATE)
        .not_valid_after(now + _LIFETIME)
        .add_extension(x509.BasicConstraints(ca=is_root, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(issuer_id, critical=False)
    )


def _key_pem(key: rsa.RSAPrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
