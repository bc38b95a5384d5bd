"""OPC UA certificates: the controller's own, and the one that it trusts for each server."""

import socket
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from controller.devices.key_files import save_key_file
from controller.inputs.errors import InputError
from controller.site.connection import Address

LIFETIME = timedelta(days=3650)  # Long, because each server must be told to trust a renewed one.
MIN_KEY_BITS = 2048  # The least that OPC UA's current security policies allow.


@dataclass(frozen=True, slots=True)
class Identity:
    """An application's certificate and its private key."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @staticmethod
    def make(role: str) -> "Identity":
        """Self-signed, with the extensions that OPC UA asks of an application's certificate."""
        key = rsa.generate_private_key(65537, MIN_KEY_BITS)
        host = quote(socket.gethostname())
        name = x509.Name(
            [
                x509.NameAttribute(NameOID.COMMON_NAME, f"Wattyard {role} on {host}"[:64]),
                x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Wattyard"),
            ]
        )
        names = [x509.UniformResourceIdentifier(f"urn:{host}:wattyard:{role}"), x509.DNSName(host)]
        usage = x509.KeyUsage(
            digital_signature=True,
            content_commitment=True,
            key_encipherment=True,
            data_encipherment=True,
            key_cert_sign=True,
            key_agreement=False,
            crl_sign=False,
            encipher_only=False,
            decipher_only=False,
        )
        purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        now = datetime.now(UTC)
        builder = (
            x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
            # A PLC's clock is often behind.
            .not_valid_before(now - timedelta(days=30))
            .not_valid_after(now + LIFETIME)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False
            )
        )
        return Identity(builder.sign(key, hashes.SHA256()), key)


class Keyring:
    """Stores our identity and the trusted servers' certificates, in the state directory's `pki` folder."""

    def __init__(self, state_dir: Path, role: str = "controller") -> None:
        self._role = role
        self._folder = state_dir / "pki"
        self.certificate_path = self._folder / f"{role}.der"
        self._key_path = self._folder / f"{role}.key"

    def identity(self) -> Identity:
        """Load our certificate and key, or create them if there are none."""
        try:
            return _parse_identity(self.certificate_path.read_bytes(), self._key_path.read_bytes())
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not self.certificate_path.exists():
                return self.renew()
            raise InputError(error.filename, f"cannot be read: {error.strerror}") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise InputError(
                self.certificate_path,
                f"is damaged, or does not go with {self._key_path.name}; run `wattyard certificate --renew`",
            ) from None

    def renew(self) -> Identity:
        identity = Identity.make(self._role)
        key = identity.key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        save_key_file(self._folder.parent, self._key_path, key, 0o600)
        save_key_file(self._folder.parent, self.certificate_path, der(identity.certificate), 0o644)
        return identity

    def trusted(self, address: Address) -> x509.Certificate | None:
        path = self._trusted_path(address)
        try:
            return x509.load_der_x509_certificate(path.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        except OSError as error:
            raise InputError(path, f"cannot be read: {error.strerror}") from None

    def trust(self, address: Address, certificate: x509.Certificate) -> None:
        save_key_file(self._folder.parent, self._trusted_path(address), der(certificate), 0o644)

    def _trusted_path(self, address: Address) -> Path:
        return self._folder / "trusted" / f"{quote(address.host, safe='')}_{address.port}.der"


# Checking a key takes tens of milliseconds, and every link needs it at every try.
@lru_cache(maxsize=4)
def _parse_identity(certificate_der: bytes, key_pem: bytes) -> Identity:
    certificate = x509.load_der_x509_certificate(certificate_der)
    key = serialization.load_pem_private_key(key_pem, password=None)
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise ValueError("the key is not the certificate's")
    return Identity(certificate, key)


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex(":").upper()


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, which is what most OPC UA servers show."""
    return certificate.fingerprint(hashes.SHA1()).hex(":").upper()


def application_uri(certificate: x509.Certificate) -> str:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return ""
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), "")


def flaw_of(certificate: x509.Certificate) -> str | None:
    """Say why the certificate cannot be used now, even if it is trusted. None if it can."""
    now, key = datetime.now(UTC), certificate.public_key()
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        return (
            f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC (is a clock wrong?)"
        )
    if not isinstance(key, rsa.RSAPublicKey) or key.key_size < MIN_KEY_BITS:
        return f"has no RSA key of at least {MIN_KEY_BITS} bits"
    return None
