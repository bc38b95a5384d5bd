"""The text of a first site file, from the answers to `wattyard init`. Does no I/O."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

from controller.devices.profiles.schema import Profile
from controller.site.connection import Address
from controller.site.writing import toml_table

FIRST_MODBUS_PORT, FIRST_OPCUA_PORT = 15020, 14840  # For simulated devices, as in deploy/site.example.toml.
_ASSUMED = "ASSUMED: "
_SIMULATED = "simulated: put in the real address"
_COMMENTS = {
    "limit_a": "the main fuse, on each phase",
    "phase_voltage_v": "from phase to neutral",
    "export_limit_kw": "the most that the site may feed in",
    "reserve_kw": "the most that other loads draw; used while the meter cannot be read",
    "buy_per_kwh": "for time-of-use and market prices, see docs/prices.md",
    "sell_per_kwh": "what exported energy earns",
    "wiring": "the site's phase at each terminal; a list gives one for each charger",
    "max_a": "on each phase",
    "max_kw": "for each charger",
    "failsafe_a": "what each offers if the controller stops: 0, or from 6 A",
    "rated_kw": "the most that it can generate",
    "capacity_kwh": "of the whole battery",
    "max_charge_kw": "on the AC side",
    "max_discharge_kw": "on the AC side",
    "battery": "the battery behind the same inverter",
    "ac_limit_kw": "the most that panels and battery give together",
    "stations": "each one's station id and connector, as set in the station",
}
_DRIVER_PRICE = "# driver_per_kwh = 0.35         # what drivers pay; without it, charging is free"
_CIRCUITS = """\
# If a cable or fuse on the way to some chargers carries less than they can draw, describe it,
# and add circuit = "car-park" to their table.
# [[circuits]]
# id = "car-park"
# limit_a = 63"""


@dataclass(slots=True)
class Answers:
    """The answers about the site, or about one of its devices."""

    values: dict[str, Any] = field(default_factory=dict)
    assumed: set[str] = field(default_factory=set)
    """The keys that nobody gave, so that a default was taken."""


def site_text(
    site: Answers, devices: Mapping[str, Sequence[Answers]], profiles: Mapping[str, Profile], schema_name: str
) -> str:
    """`devices` has a list for each of meter, chargers, pv, battery and hybrid."""
    head = [
        f"#:schema ./{schema_name}",
        "# A Wattyard site file. docs/site.md explains every key. Run `wattyard check` after each change.",
    ]
    writer = _Writer(profiles)
    tables = [
        [*head, *_table("", site, "name", "timezone")],
        _table("[grid]", site, "limit_a", "phase_voltage_v", "export_limit_kw", "reserve_kw"),
        _table("[grid.meter]", writer.connected(devices["meter"][0]), "profile", "url"),
        [*_table("[tariff]", site, "currency", "buy_per_kwh", "sell_per_kwh"), _DRIVER_PRICE],
        *(writer.pv(each) for each in devices["pv"]),
        *(writer.battery(each) for each in devices["battery"]),
        *(writer.hybrid(each) for each in devices["hybrid"]),
        [_CIRCUITS],
        *(writer.chargers(each) for each in devices["chargers"]),
    ]
    if any(profiles[each.values["profile"]].ocpp for each in devices["chargers"]):
        tables.append(_ocpp(is_simulated=not devices["meter"][0].values["url"]))
    return "\n\n".join("\n".join(each) for each in tables) + "\n"


def _table(heading: str, answers: Answers, *keys: str) -> list[str]:
    comments = dict(_COMMENTS)
    comments |= {key: _ASSUMED + _COMMENTS.get(key, "put in your own") for key in answers.assumed}
    if "url" in answers.assumed:
        comments["url"] = _SIMULATED
    return list(
        toml_table(heading, {key: answers.values[key] for key in keys if key in answers.values}, comments)
    )


def _ocpp(*, is_simulated: bool) -> list[str]:
    if is_simulated:
        keys = {"listen": "127.0.0.1:8887", "security": "none"}
        comments = {"listen": 'simulated; real stations need "0.0.0.0:8887"'}
        comments["security"] = 'simulated; real stations need "password" or better: see docs/ocpp.md'
    else:
        keys = {"listen": "0.0.0.0:8887", "security": "password"}
        comments = {"listen": "set each station to dial ws://THIS-PC:8887/STATION-ID"}
        comments["security"] = "each station's password is a secret: see docs/ocpp.md"
    return list(toml_table("[ocpp]", keys, comments))


class _Writer:
    """Writes the devices' tables. It gives out ids, and a loopback address where none was given."""

    def __init__(self, profiles: Mapping[str, Profile]) -> None:
        self._profiles = profiles
        self._ports = {"modbus": count(FIRST_MODBUS_PORT), "opcua": count(FIRST_OPCUA_PORT)}
        self._numbers: dict[str, Iterator[int]] = {}

    def connected(self, answers: Answers, devices: int = 1) -> Answers:
        """With `url` as the site file has it, in place of the list of addresses that were given."""
        profile, urls = self._profiles[answers.values["profile"]], answers.values["url"]
        assumed = answers.assumed - {"url"}
        if not urls:
            scheme, needed = ("opc.tcp", 1) if profile.opcua else ("modbus", devices)
            unit = f"/{profile.modbus.unit}" if profile.modbus else ""
            urls = [
                f"{scheme}://127.0.0.1:{next(self._ports[profile.protocol])}{unit}" for _ in range(needed)
            ]
            assumed |= {"url"}
        return Answers(answers.values | {"url": urls if len(urls) > 1 else urls[0]}, assumed)

    def pv(self, answers: Answers) -> list[str]:
        return self._generator(self.connected(answers))

    def battery(self, answers: Answers) -> list[str]:
        return self._battery(self.connected(answers), self._id("battery"))

    def hybrid(self, answers: Answers) -> list[str]:
        """A generator and a battery at one address."""
        both, battery_id = self.connected(answers), self._id("battery")
        battery = Answers(
            both.values | {"profile": both.values["battery_profile"]}, both.assumed - {"profile"}
        )
        if "battery_profile" in both.assumed:
            battery.assumed.add("profile")
        if "url" in both.assumed and (modbus := self._profiles[battery.values["profile"]].modbus):
            battery.values["url"] = replace(Address.parse(both.values["url"]), unit=modbus.unit).url
        both.values["battery"] = battery_id
        return [
            "# A hybrid inverter is a generator and a battery.",
            *self._generator(both),
            "",
            *self._battery(battery, battery_id),
        ]

    def chargers(self, answers: Answers) -> list[str]:
        profile, number = self._profiles[answers.values["profile"]], answers.values["count"]
        ids = [f"P{next(self._numbers.setdefault('P', count(1)))}" for _ in range(number)]
        if profile.ocpp:
            group = Answers(answers.values | {"stations": [f"{id_}/1" for id_ in ids]}, answers.assumed)
        else:
            group = self.connected(answers, number)
        group.values |= {"ids": ids, "wiring": "L1-L2-L3"}
        if "max_a" in group.values:
            group.values["failsafe_a"] = 0
        keys = ("ids", "profile", "url", "stations", "wiring", "max_a", "max_kw", "failsafe_a")
        lines = _table("[[chargers]]", group, *keys)
        if profile.opcua:
            lines.append("# OPC UA is signed and encrypted: run `wattyard trust` once the server is running.")
        return lines

    def _id(self, stem: str) -> str:
        number = next(self._numbers.setdefault(stem, count(1)))
        return stem if number == 1 else f"{stem}-{number}"

    def _generator(self, answers: Answers) -> list[str]:
        answers.values |= {"id": self._id("pv"), "kind": "pv"}
        return _table(
            "[[generators]]", answers, "id", "kind", "profile", "url", "rated_kw", "battery", "ac_limit_kw"
        )

    def _battery(self, answers: Answers, id_: str) -> list[str]:
        powers = ("max_charge_kw", "max_discharge_kw")
        values = answers.values | {"id": id_} | dict.fromkeys(powers, answers.values["battery_kw"])
        assumed = answers.assumed | (set(powers) if "battery_kw" in answers.assumed else set())
        return _table(
            "[[batteries]]", Answers(values, assumed), "id", "profile", "url", "capacity_kwh", *powers
        )
