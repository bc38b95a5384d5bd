"""`wattyard init`: write a first site file, and its schema beside it."""

import os
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import typer

from controller.cli.questions import Interview
from controller.cli.terminal import say
from controller.devices.commissioning.first_site import Answers, site_text
from controller.devices.commissioning.schemas import as_text, site_schema
from controller.devices.profiles.loading import load_profiles
from controller.inputs.errors import InputError
from controller.site.loading import load_site

_DEVICES = {
    # The heading of its questions, and the question that adds one, or one more.
    "meter": ("The grid meter", None),
    "chargers": ("Chargers of one model", "Are there chargers of another model?"),
    "pv": ("The PV inverter", "Add a PV inverter that has no battery?"),
    "battery": ("The battery", "Add a battery that has its own inverter?"),
    "hybrid": ("The hybrid inverter", "Add a hybrid inverter, with PV and a battery?"),
}


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def init(
    site_file: Annotated[Path, typer.Argument(metavar="[FILE]", help="The new file.")] = Path("site.toml"),
    name: Annotated[str | None, _flag("TEXT", "The site's name.")] = None,
    timezone: Annotated[str | None, _flag("ZONE", "Such as Europe/Amsterdam.")] = None,
    limit_a: Annotated[str | None, _flag("A", "The main fuse, on each phase.")] = None,
    phase_voltage_v: Annotated[str | None, _flag("V", "From phase to neutral.")] = None,
    export_limit_kw: Annotated[str | None, _flag("KW", "The most that the site may feed in.")] = None,
    reserve_kw: Annotated[str | None, _flag("KW", "The most that other loads draw.")] = None,
    currency: Annotated[str | None, _flag("CODE", "Such as EUR.")] = None,
    buy_per_kwh: Annotated[str | None, _flag("PRICE", "The price of a kWh.")] = None,
    sell_per_kwh: Annotated[str | None, _flag("PRICE", "What an exported kWh earns.")] = None,
    meter: Annotated[str | None, _flag("KEYS", "The grid meter: profile, url.")] = None,
    chargers: Annotated[
        list[str] | None, _flag("KEYS", "Chargers of one model: profile, count, max_a or max_kw, url.")
    ] = None,
    pv: Annotated[list[str] | None, _flag("KEYS", "A PV inverter: profile, rated_kw, url.")] = None,
    battery: Annotated[
        list[str] | None, _flag("KEYS", "A battery: profile, capacity_kwh, battery_kw, url.")
    ] = None,
    hybrid: Annotated[
        list[str] | None, _flag("KEYS", "A hybrid inverter: the keys of both, ac_limit_kw, battery_profile.")
    ] = None,
    yes: Annotated[
        bool, typer.Option("--yes", help="Ask nothing: take the default of every question.")
    ] = False,
) -> None:
    """Write a first site file, from a few questions or from flags.

    It never overwrites a file. KEYS is a list such as profile=keba-kecontact,count=4,max_a=32. Repeat a
    device's flag for more of them. A device with no url gets an address that `wattyard simulate` serves.
    """
    if os.path.lexists(site_file):
        raise InputError(site_file, "exists already, and is never overwritten; give another name")
    if not os.access(site_file.parent, os.W_OK):
        raise InputError(
            site_file, "cannot be written: its folder does not exist, or this user may not write there"
        )
    interview = Interview(site_file, asks=sys.stdin.isatty() and not yes)
    flags = {
        "name": name, "timezone": timezone, "limit_a": limit_a, "phase_voltage_v": phase_voltage_v,
        "export_limit_kw": export_limit_kw, "reserve_kw": reserve_kw,
        "currency": currency, "buy_per_kwh": buy_per_kwh, "sell_per_kwh": sell_per_kwh,
    }  # fmt: skip
    if interview.asks:
        say("Press Enter to take the value in brackets. You can change everything in the file later.")
    site = interview.about_site({key: text for key, text in flags.items() if text is not None})
    given = {
        "meter": None if meter is None else [meter],
        "chargers": chargers,
        "pv": pv,
        "battery": battery,
        "hybrid": hybrid,
    }
    devices = {sort: _devices(interview, sort, given[sort]) for sort in _DEVICES}

    schema_file = site_file.with_name(f"{site_file.stem}.schema.json")
    text = site_text(site, devices, interview.profiles, quote(schema_file.name))
    _check(text, site_file)
    _create(site_file, text)
    say(f"Wrote {site_file}.")
    if os.path.lexists(schema_file):
        say(f"Kept {schema_file}. `wattyard schema` prints the schema of this version.")
    else:
        _create(schema_file, as_text(site_schema()))
        say(f"Wrote {schema_file}, with which editors complete its keys.")
    _say_what_is_next(shlex.quote(str(site_file)), text, interview)


def _devices(interview: Interview, sort: str, flags: list[str] | None) -> list[Answers]:
    if flags:
        return [interview.about_device(sort, each) for each in flags]
    heading, one_more = _DEVICES[sort]
    found: list[Answers] = []
    is_required = sort in ("meter", "chargers")
    while (is_required and not found) or (interview.asks and one_more and typer.confirm(f"\n{one_more}")):
        if interview.asks:
            print(f"\n{heading}")
        found.append(interview.about_device(sort, None))
    return found


def _check(text: str, site_file: Path) -> None:
    """Load the text as `wattyard check` would, so that no file is written that it refuses."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "site.toml")
        draft.write_text(text, encoding="utf-8")
        try:
            load_profiles(load_site(draft), site_file)
        except InputError as error:
            raise InputError(site_file, *error.problems, "was not written") from None


def _create(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(path, f"cannot be written: {error.strerror}") from None


def _say_what_is_next(file: str, text: str, interview: Interview) -> None:
    if count := text.count("# ASSUMED"):
        say(f"{count} values were not given, and are marked ASSUMED. Correct them for a real site.")
    steps = [(f"check {file}", "after each change to the file")]
    if is_simulated := "# simulated" in text:
        steps.append((f"simulate {file}", "serves the simulated devices; leave it running"))
    if any(each.opcua for each in interview.profiles.values()):
        steps.append((f"trust {file}", "trusts the OPC UA servers"))
    steps.append((f"check {file} --devices", "reads each device once"))
    steps.append(
        (f"run {file}", "controls the site")
        if is_simulated
        else (f"check {file} --devices --active", "tests the wiring")
    )
    width = max(len(command) for command, _ in steps)
    print("\nNext:")
    for command, purpose in steps:
        say(f"  wattyard {command:{width}}  # {purpose}")
