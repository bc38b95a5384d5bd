"""`wattyard identify`: say which profiles fit the device at one address."""

import asyncio
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import StateDir, state_dir_for
from controller.cli.terminal import say
from controller.devices.commissioning.identify.candidates import HEADINGS, example_keys
from controller.devices.commissioning.identify.evidence import Fit, Identification, UnreachableError, rivals
from controller.devices.commissioning.identify.modbus import identify_modbus
from controller.devices.profiles.loading import BUILT_IN, find_profile, load_profile
from controller.devices.profiles.schema import Profile
from controller.devices.quantities import number
from controller.inputs.errors import InputError
from controller.inputs.schema import suggestion
from controller.site.connection import Address
from controller.site.writing import toml_table

_WIDTH = 100  # Characters in a line of values.
_NAMES = ("id", "ids", "kind", "battery")  # The keys that name things, and so need no real value.


def identify(
    url: Annotated[
        str, typer.Argument(metavar="URL", help="As in a site file: modbus://10.0.0.5:502/1, opc.tcp://...")
    ],
    names: Annotated[
        list[str] | None,
        typer.Option(
            "--profile", metavar="NAME", help="Try only this profile, or your own file. Repeatable."
        ),
    ] = None,
    timeout_s: Annotated[
        float, typer.Option("--timeout", metavar="S", min=0.1, max=30, help="Seconds to wait for an answer.")
    ] = 2,
    state_dir: StateDir = None,
) -> None:
    """Say which profiles fit the device at an address.

    It prints the device's table for the site file. It only reads, and it exits 1 if no profile fits.
    """
    try:
        address = Address.parse(url)
    except ValueError as error:
        raise InputError("URL", str(error)) from None
    profiles = {name: _profile(name) for name in names or BUILT_IN}
    for name in names or ():
        if profiles[name].protocol != address.protocol:
            raise InputError("--profile", f'"{name}" is for another protocol than this url')
    if address.protocol == "opcua":
        from controller.devices.commissioning.identify.opcua import identify_opcua

        reading = identify_opcua(url, profiles, timeout_s, state_dir_for(Path("/identify"), state_dir))
    else:
        reading = identify_modbus(url, profiles, timeout_s)
    if sys.stderr.isatty():
        print("Reading the device with each profile. This can take a minute ...", file=sys.stderr)
    try:
        found = asyncio.run(reading)
    except UnreachableError as error:
        say(f"{address.url} cannot be read: {error}")
        raise typer.Exit(1) from None
    for line in report(address, found):
        say(line)
    if not found.fits:
        raise typer.Exit(1)


def _profile(name: str) -> Profile:
    # A built-in name always means the built-in profile here, since there is no site file to look beside.
    if path := BUILT_IN.get(name) or find_profile(name, Path("-")):
        return load_profile(path)
    raise InputError("--profile", f'"{name}" is no built-in profile and no file{suggestion(name, BUILT_IN)}')


def report(address: Address, found: Identification) -> Iterator[str]:
    fits = found.fits
    if not fits:
        yield f"{address.url} answers, but no profile fits. See docs/profiles.md to write one."
    else:
        count = "one profile fits" if len(fits) == 1 else f"{len(fits)} profiles fit, best first"
        yield f"{address.url}: {count}."
    for fit in fits:
        yield ""
        yield f"{fit.name} ({fit.device.kind}): {fit.device.profile.title}"
        values = ", ".join(
            f"{name}={_shown(value)}" for name, value in fit.values.items() if value is not None
        )
        yield from textwrap.wrap(values, _WIDTH, initial_indent="  ", subsequent_indent="  ")
        if fit.is_weak:
            yield "  Weak evidence: few values speak for it, so it may fit by chance. Try while power flows."
    notes = list(found.notes)
    chosen: list[Fit] = []
    for fit in fits:
        if not rivals(fit, chosen):
            chosen.append(fit)
            if others := ", ".join(each.name for each in rivals(fit, fits)):
                notes.append(
                    f"These readings cannot tell {fit.name} from {others}. Go by the nameplate, and "
                    "compare the values and their signs with the device's display"
                )
    for note in notes:
        yield from ("", f"{note}.")
    has_battery = any(fit.device.kind == "battery" for fit in chosen)
    for fit in chosen:
        is_hybrid = has_battery and "pv_kw" in fit.device.profile.read
        yield from ("", f"# For the site file, as {fit.name}:", *_table(fit, is_hybrid=is_hybrid))


def _shown(value: object) -> str:
    return f"{round(value, 2) + 0.0:.10g}" if isinstance(value, float) else str(value)


def _table(fit: Fit, *, is_hybrid: bool) -> Iterator[str]:
    profile = fit.device.profile
    examples, read = example_keys(profile), dict(fit.keys)
    if is_hybrid:
        examples |= {"battery": "battery", "ac_limit_kw": examples["rated_kw"]}
    if rated_kw := number(fit.values, "rated_kw", 0.1, fit.device.absurd_kw):
        # A hybrid inverter tells its AC rating, and its panels may be larger.
        ratings = ["ac_limit_kw"] if is_hybrid else ["rated_kw", "max_charge_kw", "max_discharge_kw"]
        read |= {key: round(rated_kw, 2) for key in ratings if key in examples}
    keys = {key: value for key, value in examples.items() if key in _NAMES}
    keys |= {"profile": fit.name, "url": fit.device.address.url} | examples | read
    guessed = [key for key in examples if key not in read and key not in _NAMES]
    return toml_table(
        HEADINGS[profile.kind], keys, dict.fromkeys(guessed, "an example: put in the real value")
    )
