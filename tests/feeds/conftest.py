import threading
from http.server import ThreadingHTTPServer

import pytest

from tests.feeds.rig import NOW, TOKEN, Handler, Rig, table


@pytest.fixture
def server():
    """It gives its `answers` in turn, and the last one from then on. A body of None trickles for ever."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.answers, server.closing = [], [(200, {}, table(1, 2))], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setenv("FEED_TOKEN", TOKEN)
    return lambda text, now=NOW: Rig(text, tmp_path, now)
