"""Parsing XML from outside safely."""

from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from controller.series.source import Source

MAX_TAGS = 2_500_000
"""Bounds the memory that parsing the XML can take."""


def parse_xml(text: str, source: Source) -> Element:
    """Parse a document. One with a DOCTYPE or with too many tags is refused."""
    if text.count("<") > MAX_TAGS:
        raise source.error(f"has more than the limit of {MAX_TAGS:,} XML tags")
    try:
        root: Element = fromstring(text.lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise source.error(
            "is a web page or has a DOCTYPE, which is refused: entities can expand without end"
        ) from None
    except (ParseError, ValueError) as error:
        raise source.error(f"not valid XML: {error}") from None
    return root


def text_at(element: Element, path: str) -> str:
    """The text of the child at `path`, in any namespace. Empty if there is no such child."""
    return (element.findtext("{*}" + path) or "").strip()
