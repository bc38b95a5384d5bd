"""Find the nodes of each profile on one OPC UA server, and read them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from asyncua import ua
from cryptography import x509

from controller.devices.commissioning.identify.candidates import device_for
from controller.devices.commissioning.identify.evidence import (
    Fit,
    Identification,
    UnreachableError,
    ranked,
    score_of,
)
from controller.devices.opcua.certificates import Keyring
from controller.devices.opcua.nodes import node_id, raw_of
from controller.devices.opcua.session import (
    SessionError,
    SessionOpener,
    UnsupervisedClient,
    encrypted_endpoint,
    endpoints_of,
    explain,
)
from controller.devices.profiles.points import Value
from controller.devices.profiles.schema import Profile
from controller.site.connection import Address

MOST_FOLDERS = 5000  # Browsing ends after this many objects. A site has at most 2,000 chargers.
_MOST_TAGS_TRIED = 20  # Devices that are read until one gives values. The others may be switched off.
_NODES_PER_READ = 10  # Few enough for the smallest server.
_SESSION_IDLE_S = 15
_NAMESPACE_SCORE = 4  # A server that has a profile's namespace and node names is no accident.


class _OneTimeKeyring(Keyring):
    """Accepts the offered certificate for this one reading, and stores no trust. No password is sent."""

    def __init__(self, state_dir: Path, offered: x509.Certificate) -> None:
        super().__init__(state_dir)
        self._offered = offered

    def trusted(self, address: Address) -> x509.Certificate:
        return self._offered


async def identify_opcua(
    url: str, profiles: Mapping[str, Profile], timeout_s: float, state_dir: Path
) -> Identification:
    """`state_dir` holds our certificate, which is used only if the server insists on security."""
    address = Address.parse(url)
    try:
        endpoints = await endpoints_of(address, 2 * timeout_s)
        is_open = any(each.SecurityMode == ua.MessageSecurityMode.None_ for each in endpoints)
        keyring = None if is_open else _OneTimeKeyring(state_dir, encrypted_endpoint(endpoints)[1])
        opener = SessionOpener(address, keyring, None, timeout_s, _SESSION_IDLE_S)
        channel = await opener.open()
    except SessionError as error:
        raise UnreachableError(str(error)) from None
    try:
        found = await _fits(channel, url, profiles)
    except Exception as error:  # The library raises many kinds.
        raise UnreachableError(f"the server could not be browsed: {explain(error)}") from None
    finally:
        await opener.close(channel)
    try:
        encrypted_endpoint(endpoints)
    except SessionError:
        fits = [replace(each, keys={**each.keys, "security": "none"}) for each in found.fits]
        return Identification(fits, [*found.notes, "The server offers no encryption with a current policy"])
    note = "The server's certificate was not checked. Run `wattyard trust` once it is in the site file"
    return Identification(found.fits, [*found.notes, note])


async def _fits(channel: UnsupervisedClient, url: str, profiles: Mapping[str, Profile]) -> Identification:
    uris = await channel.get_namespace_array()
    indexes = {
        name: uris.index(each.opcua.namespace)
        for name, each in profiles.items()
        if each.opcua and each.opcua.namespace in uris
    }
    if not indexes:
        return Identification([], [f"No profile has one of the server's namespaces: {', '.join(uris[1:])}"])
    variables, is_complete = await _variables(channel)
    fits = []
    for name, index in indexes.items():
        profile = profiles[name]
        device, tags = device_for(profile, url), _tags(profile, [each for i, each in variables if i == index])
        for tag in tags[:_MOST_TAGS_TRIED]:
            values = await _values(channel, profile, tag, index)
            if (score := score_of(device, values)) is not None:
                keys: dict[str, object] = {"ids": tags} if profile.kind == "charger" else {"tags": [tag]}
                fits.append(Fit(name, device, values, score + _NAMESPACE_SCORE, keys=keys if tag else {}))
                break
    notes = [] if is_complete else [f"Only {MOST_FOLDERS} objects were browsed, so devices may be missing"]
    return Identification(ranked(fits), notes)


async def _variables(channel: UnsupervisedClient) -> tuple[list[tuple[int, str]], bool]:
    """The namespace and id of each variable below Objects, and whether those are all of them."""
    folders = [channel.nodes.objects.nodeid]
    variables: list[tuple[int, str]] = []
    seen = set(folders)
    for count, folder in enumerate(folders):  # The list grows while it is walked.
        if count >= MOST_FOLDERS:
            return variables, False
        for child in await channel.get_node(folder).get_children_descriptions():
            found = child.NodeId
            if found.NamespaceIndex == 0 or found in seen:
                continue
            seen.add(found)
            if child.NodeClass == ua.NodeClass.Object:
                folders.append(found)
            elif child.NodeClass == ua.NodeClass.Variable:
                kind = "i" if isinstance(found.Identifier, int) else "s"
                variables.append((int(found.NamespaceIndex), f"{kind}={found.Identifier!s}"))
    return variables, True


def _tags(profile: Profile, node_ids: list[str]) -> list[str]:
    """What stands for `{tag}` in the nodes that the server has. A profile without tags has one empty tag."""
    sources = profile.read.get("power_kw") or profile.read["charge_kw"]
    template = sources[0].points[0].node or ""
    if "{tag}" not in template:
        return [""]
    pattern = re.compile("(.+)".join(map(re.escape, template.split("{tag}"))))
    return [match[1] for each in node_ids if (match := pattern.fullmatch(each))]


async def _values(channel: UnsupervisedClient, profile: Profile, tag: str, index: int) -> dict[str, Value]:
    points = [(name, sources[0]) for name, sources in profile.read.items()]
    values = {}
    for start in range(0, len(points), _NODES_PER_READ):
        chunk = points[start : start + _NODES_PER_READ]
        answers = await channel.read_attributes(
            [channel.get_node(node_id(each, tag, index)) for _, each in chunk]
        )
        for (name, point), answer in zip(chunk, answers, strict=True):
            values[name] = point.meaning(raw_of(answer))
    return values
