"""Open and close OPC UA sessions, checking the server's certificate."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies
from asyncua.ua.uaerrors import UaStatusCodeError
from cryptography import x509

from controller.devices.opcua.certificates import Keyring, application_uri, fingerprint, flaw_of
from controller.devices.sockets import cause_of, reset
from controller.devices.timeouts import device_timeout
from controller.site.connection import Address

CHANNEL_LIFETIME_S = 3600
CLOSE_TIMEOUT_S = 1  # The longest wait for a server to close a session.

# Best first. The deprecated Basic128Rsa15 and Basic256 are never used.
_POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_USER_REFUSALS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")


class SessionError(Exception):
    """A session failed. The message tells the user the cause and the remedy."""


@dataclass(frozen=True, slots=True)
class Login:
    """A user name and password. The password is never printed."""

    user: str
    password: str

    def __repr__(self) -> str:
        return f"Login({self.user!r})"


def explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return cause_of(error)
    if isinstance(error, UaStatusCodeError):
        return str(ua.StatusCode(ua.UInt32(error.code)).name)
    return str(error) or "the connection was lost"


class UnsupervisedClient(Client):
    """An asyncua client without its connection supervisor, which drops a server that is only slow."""

    security_policy: Any
    _server_nonce: Any

    def __init__(self, address: Address, timeout_s: float) -> None:
        super().__init__(address.url, timeout=timeout_s)
        self.name = self.description = "Wattyard"
        self.application_uri = self.product_uri = "urn:wattyard:controller"
        self.secure_channel_timeout = round(CHANNEL_LIFETIME_S * 1000)

    @property
    def ticket(self) -> tuple[ua.NodeId, bytes | None]:
        """The token and nonce that are needed to resume this session on another channel."""
        return self.uaclient.session.authentication_token, self._server_nonce

    def adopt(self, ticket: tuple[ua.NodeId, bytes | None], endpoint: ua.EndpointDescription) -> None:
        self.uaclient.session.restore_authentication_token(ticket[0])
        self._server_nonce = ticket[1]
        self._policy_ids = endpoint.UserIdentityTokens

    async def renew(self) -> None:
        if protocol := self.uaclient.protocol:
            # Answers under the old token are still to come. The library would judge its age by the
            # server's clock, and drop the connection to a PLC whose clock is behind.
            protocol._connection.security_token.CreatedAt = datetime.now(UTC)
        await self.open_secure_channel(renew=True)
        self.uaclient.revolve_security_token()

    async def leave(self) -> bool:
        """Disconnect. Return whether the server closed the session."""
        protocol = self.uaclient.protocol
        closed = False
        try:
            with suppress(Exception):
                async with device_timeout(CLOSE_TIMEOUT_S):
                    is_open = protocol is not None and not protocol.is_closed
                    await self.close_session()
                    closed = is_open
                    await self.close_secure_channel()
        finally:
            if protocol and not closed:
                reset(protocol.transport)
            self.disconnect_socket()
        return closed


async def endpoints_of(address: Address, timeout_s: float) -> list[ua.EndpointDescription]:
    channel = UnsupervisedClient(address, 10 * timeout_s)
    try:
        async with device_timeout(timeout_s):
            await channel.connect_sessionless()
            return await channel.get_endpoints()
    except Exception as error:
        raise SessionError(f"cannot connect to {address.endpoint}: {explain(error)}") from None
    finally:
        await channel.leave()


def encrypted_endpoint(
    endpoints: list[ua.EndpointDescription],
) -> tuple[ua.EndpointDescription, x509.Certificate]:
    """Return the best signed and encrypted endpoint, and its certificate, which is not yet verified."""
    for policy in _POLICIES:
        for endpoint in endpoints:
            is_encrypted = endpoint.SecurityMode == ua.MessageSecurityMode.SignAndEncrypt
            if is_encrypted and endpoint.SecurityPolicyUri == policy.URI:
                chain = endpoint.ServerCertificate or b""
                try:
                    # Its issuers may follow it; its own length is in its third and fourth bytes.
                    return endpoint, x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])
                except ValueError:
                    raise SessionError("the server's certificate cannot be read") from None
    raise SessionError(
        "the server offers no signed and encrypted endpoint with a current policy; enable Basic256Sha256 "
        'with SignAndEncrypt on it, or on a network that you trust set security = "none"'
    )


class SessionOpener:
    """Opens one session after another with a server. Without a keyring they have no security."""

    def __init__(
        self, address: Address, keyring: Keyring | None, login: Login | None, timeout_s: float, idle_s: float
    ) -> None:
        self._address = address
        self._keyring = keyring
        self._login = login
        self._timeout_s = timeout_s
        self._idle_s = idle_s
        self._orphan: tuple[ua.NodeId, bytes | None] | None = None

    async def open(self) -> UnsupervisedClient:
        endpoints = await endpoints_of(self._address, self._timeout_s)
        endpoint, certificate = self._choose(endpoints)
        if self._orphan:
            await self._close_orphan(self._orphan, endpoint, certificate)
            self._orphan = None
        channel = self._channel(endpoint, certificate)
        try:
            async with device_timeout(2 * self._timeout_s):
                await channel.connect_sessionless()
                await channel.create_session()
                await self._activate(channel)
        except BaseException as error:
            await channel.leave()
            if isinstance(error, Exception):
                raise SessionError(self._refusal(error)) from None
            raise
        return channel

    async def close(self, channel: UnsupervisedClient) -> None:
        ticket = channel.ticket
        if not await channel.leave():
            self._orphan = ticket

    def _choose(
        self, endpoints: list[ua.EndpointDescription]
    ) -> tuple[ua.EndpointDescription, x509.Certificate | None]:
        if self._keyring is None:
            for endpoint in endpoints:
                if endpoint.SecurityMode == ua.MessageSecurityMode.None_:
                    return endpoint, None
            raise SessionError(
                'the server insists on security; remove security = "none" and run `wattyard trust`'
            )
        endpoint, certificate = encrypted_endpoint(endpoints)
        trusted = self._keyring.trusted(self._address)
        if certificate != trusted:
            state = "has changed since it was trusted" if trusted else "is not trusted yet"
            raise SessionError(
                f"the certificate of {self._address.endpoint} {state} (SHA-256 {fingerprint(certificate)}); "
                "compare it with the server's own, then run `wattyard trust`"
            )
        if flaw := flaw_of(certificate):
            raise SessionError(f"the server's certificate {flaw}; renew it there, then run `wattyard trust`")
        return endpoint, certificate

    def _channel(
        self, endpoint: ua.EndpointDescription, certificate: x509.Certificate | None
    ) -> UnsupervisedClient:
        channel = UnsupervisedClient(self._address, 10 * self._timeout_s)
        channel.session_timeout = round(self._idle_s * 1000)
        if self._keyring and certificate:
            identity = self._keyring.identity()
            if flaw := flaw_of(identity.certificate):
                raise SessionError(f"our own certificate {flaw}; run `wattyard certificate --renew`")
            policy = next(each for each in _POLICIES if endpoint.SecurityPolicyUri == each.URI)
            channel.application_uri = application_uri(identity.certificate)
            # All is encrypted to the trusted certificate, so only the holder of its key can answer.
            channel.security_policy = policy(
                certificate, identity.certificate, identity.key, endpoint.SecurityMode
            )
            channel.uaclient.set_security(channel.security_policy)
        return channel

    async def _activate(self, channel: UnsupervisedClient) -> None:
        login = self._login
        await channel.activate_session(login.user if login else None, login.password if login else None)

    async def _close_orphan(
        self,
        ticket: tuple[ua.NodeId, bytes | None],
        endpoint: ua.EndpointDescription,
        certificate: x509.Certificate | None,
    ) -> None:
        """Close the session of a broken connection. The server keeps it, and a PLC allows only a few."""
        channel = self._channel(endpoint, certificate)
        try:
            with suppress(Exception):
                async with device_timeout(self._timeout_s):
                    await channel.connect_sessionless()
                    channel.adopt(ticket, endpoint)
                    await self._activate(channel)
        finally:
            await asyncio.shield(channel.leave())

    def _refusal(self, error: Exception) -> str:
        cause = explain(error)
        if cause in _USER_REFUSALS:
            if self._login:
                return f'the server refused the user "{self._login.user}" ({cause}); check name and password'
            return f"the server refused an anonymous user ({cause}); set user and password_secret"
        # Most servers just disconnect when they do not trust a certificate.
        is_vague = not isinstance(error, UaStatusCodeError)
        if self._keyring and (is_vague or "Certificate" in cause or "Security" in cause):
            return (
                f"the server did not accept our certificate ({cause}); "
                f"add {self._keyring.certificate_path} to its trusted clients"
            )
        return f"the server refused a session: {cause}"
