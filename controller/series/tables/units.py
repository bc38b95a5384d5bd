"""The words and units in a column's name."""

import re
import unicodedata
from dataclasses import dataclass

CURRENCIES = frozenset(
    [
        "aud",
        "bgn",
        "brl",
        "cad",
        "chf",
        "cny",
        "czk",
        "dkk",
        "eur",
        "gbp",
        "hkd",
        "huf",
        "ils",
        "inr",
        "isk",
        "jpy",
        "krw",
        "mxn",
        "nok",
        "nzd",
        "pln",
        "ron",
        "rsd",
        "sek",
        "sgd",
        "try",
        "uah",
        "usd",
        "zar",
    ]
)
_CURRENCY_NAMES = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "zl": "PLN", "kc": "CZK"}
_HUNDREDTHS: dict[str, str | None] = {
    **dict.fromkeys(["c", "ct", "cts", "cent", "cents", "¢", "ore", "øre", "snt"]),
    **dict.fromkeys(["p", "pence", "gbx"], "GBP"),
    **dict.fromkeys(["eurocent", "eurocents", "eurct"], "EUR"),
    **dict.fromkeys(["rp", "rappen"], "CHF"),
}
KW_IN = {"w": 1e-3, "watt": 1e-3, "watts": 1e-3, "kw": 1.0, "mw": 1e3}
KWH_IN = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
_OTHER_UNITS = {"per", "pro", "kr", "$", "%", "m", "s", "km", "h", "m2"}


def words(name: str) -> list[str]:
    """Split a name into lower-case words without accents: `SpotPrice (€/MWh)` gives spot, price, €, mwh."""
    plain = "".join(
        each for each in unicodedata.normalize("NFKD", name[:300]) if not unicodedata.combining(each)
    )
    # Tools that split names at capitals write kWh as "k Wh" or "k_wh", which must not become Wh.
    plain = re.sub(r"(?<![^\W_])([kKM]|m(?=.[wW][hH]))[ _-]([wW][hH]?)(?![^\W_])", r"\1\2", plain)
    plain = re.sub(r"(?i:[km]wh)|[kKM]W(?![a-z])", lambda unit: f" {unit[0].lower()} ", plain)
    return re.findall(r"[^\W_]+|[€£$¢%]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


def spaced(name: str) -> str:
    """A name's words with one space between them, for matching patterns."""
    return " ".join(words(name))


def squashed(name: str) -> str:
    """A name with its case, spaces and punctuation taken out, for comparing."""
    return "".join(words(name))


def is_unit(text: str) -> bool:
    """Whether the text consists only of units and currencies, such as `EUR/MWh`."""
    known = (CURRENCIES, _CURRENCY_NAMES, _HUNDREDTHS, KW_IN, KWH_IN, _OTHER_UNITS)
    return bool(parts := words(text)) and all(any(part in each for each in known) for part in parts)


def unit_among(name: str, units: dict[str, float]) -> str | None:
    """The last of `units` that `name` mentions."""
    return next((word for word in reversed(words(name)) if word in units), None)


@dataclass(frozen=True, slots=True)
class PriceUnit:
    """The unit of a price, such as ct/kWh, as far as a text states it."""

    currency: str | None
    energy: str | None
    in_hundredths: bool
    names_money: bool

    @classmethod
    def parse(cls, text: str) -> "PriceUnit":
        parts = words(text)
        # A lone "p" or "c" means money only right before the unit of energy, or in "c€".
        joined = [word for word in parts if word not in ("per", "pro")]
        small = [
            word
            for word, following in zip(joined, [*joined[1:], ""], strict=False)
            if word in _HUNDREDTHS and (len(word) > 1 or word == "¢" or following in (*KWH_IN, "€", "eur"))
        ]
        named = [
            _CURRENCY_NAMES.get(word, word.upper())
            for word in parts
            if word in {*CURRENCIES, *_CURRENCY_NAMES}
        ]
        currency = named[-1] if named else _HUNDREDTHS[small[-1]] if small else None
        names_money = bool(named or small or {"$", "kr"} & set(parts))
        per_many = re.search(r"\b10+ [km]?wh", " ".join(parts))
        return cls(currency, None if per_many else unit_among(text, KWH_IN), bool(small), names_money)

    @property
    def divisor(self) -> float:
        """Divide a price in this unit by this to get whole currency per kWh."""
        return KWH_IN[self.energy or "kwh"] * (100 if self.in_hundredths else 1)
