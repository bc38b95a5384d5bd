"""The sheet of QR codes, one label for each charger."""

from collections.abc import Mapping

import jinja2
import segno


def sheet(site_name: str, links: Mapping[str, str]) -> str:
    """One HTML file, which needs no other. `links` are by charger id."""
    templates = jinja2.Environment(loader=jinja2.PackageLoader("controller.web"), autoescape=True)
    labels = [
        (id_, link, segno.make_qr(link, error="q").svg_inline(omitsize=True, title=link))
        for id_, link in links.items()
    ]
    return templates.get_template("sheet.html").render(site_name=site_name, labels=labels)
