"""Runs an application under a real web server, and requests its pages."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import urllib.error
import urllib.request

from helpers import TIMEOUT

_GUNICORN = ["gunicorn", "--bind", "fd://{fd}", "--graceful-timeout", "1"]
SERVERS = {
    "sync-preload": [*_GUNICORN, "--workers", "2", "--preload"],
    "gthread": [*_GUNICORN, "--worker-class", "gthread", "--threads", "16"],
    "gevent": [*_GUNICORN, "--worker-class", "gevent"],
    "gevent-preload": [*_GUNICORN, "--worker-class", "gevent", "--preload"],
    "uvicorn": ["uvicorn", "--fd", "{fd}"],
}


class WebServer:
    """Serves `app`, such as "app:app", from `folder` for the length of a `with`.

    `kind` is a key of SERVERS. The port listens from the start, so requests need not wait for it.
    """

    def __init__(self, kind, app, folder, **environment):
        self._command = [sys.executable, "-m", *SERVERS[kind], app]
        self._folder = folder
        # Gunicorn puts a control socket under one of these, and two servers must not share it.
        private = dict.fromkeys(["HOME", "XDG_RUNTIME_DIR"], str(folder))
        self._environment = os.environ | private | environment
        self._log_path = folder / f"{kind}.log"
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def __enter__(self):
        with socket.create_server(("127.0.0.1", 0)) as listener, self._log_path.open("wb") as log:
            self.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            self._process = subprocess.Popen(
                [word.format(fd=listener.fileno()) for word in self._command],
                cwd=self._folder,
                env=self._environment,
                pass_fds=[listener.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return self

    def __exit__(self, *_):
        # The group holds the server and its workers. An orderly stop would take a second or two.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        print(self.log)  # pytest shows it if the test fails

    @property
    def log(self):
        return self._log_path.read_text()

    def request(self, path, method="GET", body=None, headers=None):
        """The status and the body."""
        request = urllib.request.Request(self.url + path, body, headers or {}, method=method)
        try:
            with self._opener.open(request, timeout=TIMEOUT) as response:
                return response.status, response.read()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read()

    def get(self, path):
        """The body of a page that must succeed."""
        status, body = self.request(path)
        assert status == 200, body
        return body
