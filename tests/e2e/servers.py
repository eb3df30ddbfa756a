"""Third-party servers, started by the tests that need them, on loopback, each in its own folder."""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import urllib.request
from base64 import b64decode, b64encode
from pathlib import Path

from helpers import TIMEOUT

from covey.testing import Port, wait_until


def program(name, *folders):
    """A missing server fails its tests. `./dev test` installs them all."""
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin", *map(str, folders)])
    found = shutil.which(name, path=path)
    assert found, f"{name} is not installed"
    return found


class Server:
    """A process that keeps its port and its folder through restarts."""

    stop_signal = signal.SIGTERM
    # Databases refuse to run as root.
    unprivileged = False

    def __init__(self):
        self._port = Port()
        self.port = self._port.number
        self.folder = Path(tempfile.mkdtemp(prefix="covey-server-"))
        self._process = None
        self._account = {}
        if self.unprivileged and os.geteuid() == 0:
            self._account = {"user": "nobody", "group": "nogroup", "extra_groups": []}
            shutil.chown(self.folder, "nobody", "nogroup")

    def __enter__(self):
        try:
            self.prepare()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        self._port.close()
        shutil.rmtree(self.folder)

    def prepare(self):
        """Makes what the first start needs."""

    def command(self):
        raise NotImplementedError

    def answers(self):
        socket.create_connection(("127.0.0.1", self.port), TIMEOUT).close()
        return True

    def run(self, *command, **options):
        """Runs one of the server's tools, and gives what it prints."""
        options |= {"cwd": self.folder, "capture_output": True, "text": True, "timeout": TIMEOUT}
        done = subprocess.run(command, check=False, **options, **self._account)
        if done.returncode:
            raise OSError(f"{command[0]} failed: {done.stdout}{done.stderr}")
        return done.stdout

    def start(self):
        if self._process:
            return
        with open(self.folder / "output", "ab") as log:
            self._process = subprocess.Popen(
                self.command(), cwd=self.folder, stdout=log, stderr=log, **self._account
            )

        def ready():
            assert self._process.poll() is None, self.output
            try:
                return self.answers()
            except OSError:
                return False

        wait_until(ready, f"{type(self).__name__} to start", TIMEOUT)

    def stop(self):
        if self._process:
            self.send_signal(self.stop_signal)
            self.send_signal(signal.SIGCONT)
            self._process.wait(TIMEOUT)
            self._process = None

    def send_signal(self, number):
        self._process.send_signal(number)

    @property
    def pid(self):
        return self._process.pid

    @property
    def output(self):
        return (self.folder / "output").read_text(errors="replace")


class Etcd(Server):
    stop_signal = signal.SIGKILL

    def prepare(self):
        self.url = f"http://127.0.0.1:{self.port}"

    def command(self):
        peers = "unix://peers:0"  # a socket in its folder
        return [
            program("etcd"),
            *("--listen-client-urls", self.url, "--advertise-client-urls", self.url),
            *("--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers),
            *("--initial-cluster", f"default={peers}"),
            *("--heartbeat-interval", "20", "--election-timeout", "200"),
        ]

    def answers(self):
        return self.values("/") is not None

    def call(self, path, **fields):
        body = json.dumps(
            {name: b64encode(text.encode()).decode() for name, text in fields.items()}
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"{self.url}/v3/{path}", body.encode(), TIMEOUT) as answer:
            return json.load(answer)

    def values(self, prefix):
        pairs = self.call("kv/range", key=prefix, range_end=prefix + "~").get("kvs", [])
        return {b64decode(pair["value"]).decode() for pair in pairs}


class Dnsmasq(Server):
    """On port 53, so for a test that has a network of its own."""

    def prepare(self):
        self.port = 53
        self.hosts = self.folder / "hosts"
        self.hosts.touch()

    def command(self):
        return [
            program("dnsmasq"),
            *("--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/#/"),
            *("--listen-address=127.0.0.1", "--bind-interfaces", f"--addn-hosts={self.hosts}"),
        ]

    def publish(self, name, *addresses):
        self.hosts.write_text("".join(f"{address} {name}\n" for address in addresses))
        self.send_signal(signal.SIGHUP)


def make_certificate(folder):
    """A self-signed certificate for localhost, and its key."""
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    command = [program("openssl"), "req", "-x509", "-newkey", "ec", "-nodes", "-days", "2"]
    command += ["-pkeyopt", "ec_paramgen_curve:prime256v1", "-subj", "/CN=localhost"]
    command += ["-addext", "subjectAltName=DNS:localhost", "-out", certificate, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    key.chmod(0o644)
    return certificate, key


class Nginx(Server):
    """Serves `root` on `url`, and with TLS on `secure_url`. `locations` is more configuration."""

    def __init__(self, locations=""):
        super().__init__()
        self._locations = locations

    def prepare(self):
        self.root = self.folder / "root"
        self.root.mkdir()
        self._secure = Port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.secure_url = f"https://localhost:{self._secure.number}"
        self.certificate, key = make_certificate(self.folder)
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (self.folder / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid pid; error_log stderr; events {{}}
            http {{
                {"".join(f"{kind}_temp_path {kind};" for kind in kinds)}
                log_format brief '$connection $request_uri';
                access_log access brief;
                server {{
                    listen 127.0.0.1:{self.port};
                    listen 127.0.0.1:{self._secure.number} ssl;
                    ssl_certificate {self.certificate}; ssl_certificate_key {key};
                    root {self.root};
                    {self._locations.replace("SECURE", self.secure_url).replace("PLAIN", self.url)}
                }}
            }}""")

    def __exit__(self, *_):
        super().__exit__()
        self._secure.close()

    def command(self):
        return [program("nginx"), "-p", self.folder, "-c", "nginx.conf", "-e", "stderr"]

    def requests(self):
        """(connection, path) for each request so far."""
        return [tuple(line.split()) for line in (self.folder / "access").read_text().splitlines()]
