"""Speaking HTTP to a node: with no client-side cleverness, and through headless Chromium."""

import http.client
import json
import os
from base64 import b64decode
from dataclasses import dataclass
from email.message import Message

from helpers import TIMEOUT
from servers import Server, program

from covey.testing import wait_until

CHROMIUM_FLAGS = """headless disable-gpu disable-quic no-first-run disable-background-networking
    disable-component-update disable-sync disable-dev-shm-usage no-proxy-server hide-scrollbars"""


@dataclass
class Response:
    code: int
    headers: Message
    body: bytes

    @property
    def json(self):
        assert self.headers["Content-Type"].startswith("application/json")
        return json.loads(self.body)

    @property
    def failure(self):
        return self.code, self.json["status"]


def connect(address, tls=None):
    if tls:
        port = int(address.rpartition(":")[2])
        return http.client.HTTPSConnection("localhost", port, timeout=TIMEOUT, context=tls)
    return http.client.HTTPConnection(address, timeout=TIMEOUT)


def read_response(connection):
    response = connection.getresponse()
    return Response(response.status, response.headers, response.read())


def request(address, method, path, body=None, *, tls=None, **headers):
    """The path goes out as it is. `If_None_Match` stands for If-None-Match."""
    connection = connect(address, tls)
    try:
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(method, path, body, named)
        return read_response(connection)
    finally:
        connection.close()


def fetch(node, path, method="GET", body=None, **options):
    return request(node.listing["http"], method, path, body, **options)


class Browser(Server):
    """Chromium, driven over WebDriver. It can reach nothing but loopback."""

    _session = None

    def command(self):
        return [program("chromedriver"), f"--port={self.port}"]

    def __enter__(self):
        super().__enter__()
        flags = CHROMIUM_FLAGS.split()
        flags += ["host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        flags += [f"user-data-dir={self.folder}/profile"] + ["no-sandbox"] * (os.geteuid() == 0)
        wanted = {
            "goog:chromeOptions": {
                "binary": program("chromium"),
                "args": [f"--{f}" for f in flags],
            },
            "goog:loggingPrefs": {"browser": "ALL"},
        }
        try:
            made = self._send("POST", "/session", {"capabilities": {"alwaysMatch": wanted}})
        except BaseException:
            self.__exit__()
            raise
        self._session = f"/session/{made['sessionId']}"
        return self

    def __exit__(self, *_):
        if self._session:
            self._send("DELETE", self._session)
        super().__exit__()

    def _send(self, method, path, body=None):
        text = None if body is None else json.dumps(body)
        response = request(f"127.0.0.1:{self.port}", method, path, text)
        assert response.code == 200, response.body
        return response.json["value"]

    def call(self, path, **body):
        return self._send("POST", self._session + path, body)

    def visit(self, node):
        self.call("/url", url=f"http://{node.listing['http']}/")

    def evaluate(self, expression, *arguments):
        return self.call("/execute/sync", script=f"return {expression}", args=arguments)

    def texts(self, selector):
        """Of the matching elements that can be seen."""
        found = "[...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility())"
        return self.evaluate(f"{found}.map(e => e.textContent)", selector)

    def wait_for(self, selector, *texts):
        wait_until(lambda: self.texts(selector) == list(texts), f"{selector} to show {texts}")

    def submit(self, selector, text):
        """Types the text into a field, and presses Enter."""
        [element] = self.call("/element", using="css selector", value=selector).values()
        self.call(f"/element/{element}/clear")
        self.call(f"/element/{element}/value", text=text + "\ue007")

    def complaints(self):
        """What the console has shown since the last call."""
        return [entry["message"] for entry in self.call("/se/log", type="browser")]

    def screenshot(self):
        return b64decode(self._send("GET", f"{self._session}/screenshot"))
