"""The words by which columns of times, units and ids are known, in the main European languages.

All patterns are for names as `units.words` gives them: in lower case and without accents.
"""

import re

from controller.series.tables.units import squashed, words

TIME_WORDS = frozenset(
    words("time times timestamp date datetime start starts from begin end to until period hour mtu utc unix")
    + words("epoch datum zeit von bis tijd tid dato arrival departure day fecha data giorno jour yyyymmdd")
)

_TIME_SUFFIX = "(date|time|datetime|zeit|zeitpunkt|datum|tijd|tid|tidspunkt|dato|aika)?"
_START = re.compile(
    "(starts?|starting|from|begin|beginning|mtu|von|ab|anfangs?|beginn|van|fra|fran|debut|inicio|desde"
    f"|inizio|dalle|alku|od|poczatek){_TIME_SUFFIX}"
)
_END = re.compile(
    "(end|ends|ending|to|until|till|stop|bis|ende|tot|til|slut|slutt|fin|eind|einde|fine|fim|hasta|alle"
    f"|loppu|koniec){_TIME_SUFFIX}|(intervall?|period|perioden|zeitraum|hour)(end|ende|ending)"
)
_UNIT_NAME = re.compile(
    "(price|energy|measure|measurement|mess|mass|maal|male|usage|consumption|value|quantity)?"
    "(units?|einheit|eenheid|unite|unidad|unidade|unita|enhet|enhed|yksikko|yksikkotyyppi|jednostka|uom)"
    "(ofmeasure|ofmeasurement|demesure|demedida|dimisura)?|currency"
)
_ID_WORD = re.compile(
    r"id|identifier|identifiant|nr|number|numero|\w*nummer|serial|sn|ean|mpan|mprn|nmi|prm|pdl|pod|cups|esiid"
    "|gsrn|account|code|zip|status|quality|qualitat|flag|version|zahlpunkt|zaehlpunkt"
)


def says_start(name: str) -> bool:
    """Whether a column's name says that its times are starts."""
    return any(map(_START.fullmatch, words(name)))


def says_end(name: str) -> bool:
    """Whether a column's name says that its times are ends."""
    return any(map(_END.fullmatch, words(name)))


def is_unit_name(name: str) -> bool:
    """Whether a column or key with this name holds a unit or a currency."""
    return _UNIT_NAME.fullmatch(squashed(name)) is not None


def is_id_name(name: str) -> bool:
    """Whether whole numbers under this name are labels, such as a meter's number, and not amounts."""
    return any(map(_ID_WORD.fullmatch, words(name)))
