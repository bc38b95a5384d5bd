"""The questions of `wattyard init`. Each is answered by a flag, at the prompt, or by its default."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer
from pydantic import TypeAdapter, ValidationError

from controller.cli.terminal import say
from controller.devices.commissioning.first_site import Answers
from controller.devices.commissioning.identify.candidates import is_set_in_amperes
from controller.devices.commissioning.schemas import built_in_names
from controller.devices.profiles.loading import find_profile, load_profile
from controller.devices.profiles.schema import Kind, Profile
from controller.inputs.errors import InputError
from controller.inputs.schema import Model, suggestion
from controller.site.connection import EXAMPLE_URLS, Address
from controller.site.equipment import IEC_61851_MIN_A
from controller.site.loading import MAX_CHARGERS
from controller.site.model import Site
from controller.site.tariff import Tariff

_LARGEST = 1e6  # The site file's limit for any rating or price.
_SMALLEST_RATING = 0.1


@dataclass(frozen=True, slots=True)
class Question:
    """`parse` turns an answer into its value, or raises a ValueError that says what is wrong with it."""

    key: str
    text: str
    default: str
    parse: Callable[[str], Any]


class Interview:
    """Asks the questions, and keeps the profiles that the answers name. Without `asks` it takes defaults."""

    def __init__(self, site_file: Path, *, asks: bool) -> None:
        self.asks = asks
        self.profiles: dict[str, Profile] = {}
        self._site_file = site_file

    def about_site(self, given: Mapping[str, str]) -> Answers:
        """`given` holds the flags' values by key."""
        answers = Answers()
        for question in _site_questions(answers.values):
            self._answer(question, given, answers, "--" + question.key.replace("_", "-"), asks=self.asks)
        return answers

    def about_device(self, sort: str, flag: str | None) -> Answers:
        """`flag` is the text after --meter, --chargers and so on. What it leaves out is not asked."""
        given, answers, place = _pairs(f"--{sort}", flag or ""), Answers(), f"--{sort}"
        keys = []
        for question in self._device_questions(sort, answers.values, given):
            keys.append(question.key)
            self._answer(
                question, given, answers, f"{place}: {question.key}", asks=self.asks and flag is None
            )
        for key in given.keys() - set(keys):
            raise InputError(place, f'"{key}" is no key for this device; it takes {", ".join(keys)}')
        return answers

    def _answer(
        self, question: Question, given: Mapping[str, str], answers: Answers, place: str, *, asks: bool
    ) -> None:
        while True:
            is_asked = asks and question.key not in given
            if is_asked:
                text = typer.prompt(question.text, question.default, show_default=bool(question.default))
            else:
                text = given.get(question.key, question.default)
            try:
                answers.values[question.key] = question.parse(text.strip())
            except (ValueError, InputError) as error:
                if not is_asked:
                    raise InputError(place, str(error)) from None
                say(f"  {error}")
            else:
                if not is_asked and question.key not in given:
                    answers.assumed.add(question.key)
                return

    def _device_questions(
        self, sort: str, known: Mapping[str, Any], given: Mapping[str, str]
    ) -> Iterator[Question]:
        """`known` fills with the answers, so that a question can depend on those before it."""
        kind, default = _PROFILES[sort]
        yield self._profile_question("profile", "Its profile", kind, default)
        profile = self.profiles[known["profile"]]
        if sort == "chargers":
            count = str(len(given.get("url", "").split()) or 2) if profile.modbus else "2"
            yield Question("count", "How many", count, _count)
            is_ac = "max_kw" not in given and (is_set_in_amperes(profile) or "max_a" in given)
            if is_ac:
                yield Question("max_a", "The most current of each, in A", "16", _number(IEC_61851_MIN_A))
            else:
                yield Question("max_kw", "The most power of each, in kW", "50", _number())
        if sort in ("pv", "hybrid"):
            yield Question("rated_kw", "The most power from the panels, in kW", "10", _number())
        if sort == "hybrid":
            yield Question(
                "ac_limit_kw", "The inverter's AC rating, in kW", f"{known['rated_kw']:g}", _number()
            )
            partner = _battery_beside(known["profile"])
            yield self._profile_question("battery_profile", "Its battery's profile", "battery", partner)
        if sort in ("battery", "hybrid"):
            yield Question("capacity_kwh", "The battery's capacity, in kWh", "20", _number())
            yield Question("battery_kw", "The battery's most power, in kW", "10", _number())
        if not profile.ocpp:
            needed = known.get("count", 1) if profile.modbus else 1
            text = "Its url" if needed == 1 else f"Their {needed} urls, with spaces between"
            text += f", like {EXAMPLE_URLS[profile.protocol]} (or Enter to simulate)"
            yield Question("url", text, "", lambda answer: _urls(answer, profile, needed))

    def _profile_question(self, key: str, text: str, kind: Kind, default: str) -> Question:
        def parse(name: str) -> str:
            path = find_profile(name, self._site_file)
            profile = load_profile(path) if path else None
            if profile is None or profile.kind != kind:
                names = built_in_names(kind)
                hint = (
                    ""
                    if name == "?"
                    else f'"{name}" is no profile for a {kind}{suggestion(name, names) or "."} '
                )
                raise ValueError(f"{hint}There are: {', '.join(names)}")
            self.profiles[name] = profile
            return name

        return Question(key, f"{text} (? lists them)", default, parse)


_PROFILES: dict[str, tuple[Kind, str]] = {
    "meter": ("meter", "eastron-sdm630"),
    "chargers": ("charger", "ocpp"),
    "pv": ("generator", "sunspec-inverter"),
    "battery": ("battery", "sunspec-battery"),
    "hybrid": ("generator", "sunspec-inverter"),
}
"""For each sort of device, the kind of its profile and the default."""


def _site_questions(known: Mapping[str, Any]) -> Iterator[Question]:
    yield Question("name", "The site's name", "My car park", _as_in(Site, "name"))
    yield Question("timezone", "Its time zone", _local_zone(), _as_in(Site, "timezone"))
    yield Question("limit_a", "The main fuse, in A on each phase", "63", _number())
    yield Question("phase_voltage_v", "The voltage from phase to neutral", "230", _number(50, 1000))
    fuse_kw = 3 * known["phase_voltage_v"] * known["limit_a"] / 1000
    yield Question("export_limit_kw", "The most that the site may feed in, in kW", "0", _number(0))
    reserve = f"{math.floor(fuse_kw / 4)}"
    yield Question("reserve_kw", "The most that other loads draw, in kW", reserve, _number(0, fuse_kw))
    yield Question("currency", "The currency", "EUR", _as_in(Tariff, "currency"))
    yield Question("buy_per_kwh", "The price of a kWh", "0.25", _number(0))
    yield Question("sell_per_kwh", "What an exported kWh earns", "0", _number(0))


def _local_zone() -> str:
    _, found, name = str(Path("/etc/localtime").resolve()).partition("zoneinfo/")
    return name if found else "UTC"


def _battery_beside(inverter: str) -> str:
    """The battery's profile that is likeliest to go with this inverter's: one of the same maker."""
    if inverter == "sunspec-inverter":
        return "sunspec-storage-124"
    maker = inverter.partition("-")[0]
    return next(
        (each for each in built_in_names("battery") if each.startswith(f"{maker}-")), "sunspec-battery"
    )


def _pairs(place: str, text: str) -> dict[str, str]:
    pairs = {}
    for part in filter(None, map(str.strip, text.split(","))):
        key, equals, value = part.partition("=")
        if not equals or key.strip() in pairs:
            raise InputError(place, f"{part!r}: write each key once, as KEY=VALUE, with commas between")
        pairs[key.strip()] = value
    return pairs


def _as_in(model: type[Model], key: str) -> Callable[[str], Any]:
    """Check an answer by the site file's own rule for the key."""

    def parse(text: str) -> Any:
        try:
            return TypeAdapter(model.model_fields[key].rebuild_annotation()).validate_python(text)
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None

    return parse


def _number(least: float = _SMALLEST_RATING, most: float = _LARGEST) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if least <= (value := float(text)) <= most:
                return value
        except ValueError:
            pass
        raise ValueError(f"{text!r:.60} should be a number from {least:g} to {most:.10g}, without a unit")

    return parse


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 10 and 1 <= int(text) <= MAX_CHARGERS):
        raise ValueError(f"{text!r:.60} should be a whole number from 1 to {MAX_CHARGERS}")
    return int(text)


def _urls(text: str, profile: Profile, needed: int) -> list[str]:
    urls = text.split()
    if any(Address.parse(url).protocol != profile.protocol for url in urls):
        raise ValueError(f"this profile needs a url like {EXAMPLE_URLS[profile.protocol]}")
    if len(urls) == 1 and profile.modbus and profile.modbus.connector_offset:
        return urls  # One station with several connectors.
    if urls and (len(urls) != needed or len(set(urls)) != needed):
        raise ValueError("give one url" if needed == 1 else f"give {needed} different urls, one for each")
    return urls
