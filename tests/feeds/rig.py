"""Feeds on a stepped clock, and a web server on loopback for them to ask."""

from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qsl, urlsplit

from controller.clock import SteppedClock
from controller.feeds.polling import Feeds
from controller.forecast.outlook import Forecaster
from tests.forecast.sites import at, make_site

NOW = at("2025-06-01T00:10Z")
START = int(NOW - 600)
TOKEN = "sesame/0123456789"
PLACE = "[forecast]\nlatitude = 52.1\nlongitude = 4.5\n"


def table(*values, header="EUR/kWh"):
    return f"time,{header}\n" + "".join(f"{START + 3600 * n},{value}\n" for n, value in enumerate(values))


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, parts = self.server, urlsplit(self.path)
        server.requests.append((parts.path, dict(parse_qsl(parts.query)), self.headers["Authorization"]))
        status, headers, body = server.answers.pop(0) if len(server.answers) > 1 else server.answers[0]
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        try:
            while body is None and not server.closing.wait(0.02):
                self.wfile.write(b" ")
            self.wfile.write(body.encode() if isinstance(body, str) else body or b"")
        except ConnectionError:
            pass

    def log_message(self, *_):
        pass


class Rig:
    def __init__(self, text, folder, now=NOW):
        site = make_site(text, folder=folder)
        self.clock, self.forecaster = SteppedClock(now), Forecaster(site)
        self.feeds = Feeds(site, self.forecaster, self.clock, folder / "state")

    @property
    def market(self):
        return self.forecaster.prices.market.values.tolist()

    async def after(self, seconds=0):
        self.clock.advance(seconds)
        await self.feeds.refresh()
        return self.feeds.troubles()


def dynamic(url, more=""):
    return f'[tariff.dynamic]\nurl = "{url}"\n{more}\n'
