"""etcd as it runs in production: with TLS, with users, and as a cluster."""

import contextlib
import json
import re
import ssl
import subprocess
import urllib.request
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

from helpers import TIMEOUT
from servers import Etcd, program

from covey.testing import Port

PASSWORD = 'hunter2 "\\é'


def make_signed(folder, name, subject="/O=Covey", signer=None):
    """NAME.pem and NAME.key, for this machine. With no `signer`, it is a CA."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = [program("openssl"), "req", "-x509", "-newkey", "ec", "-nodes", "-days", "2"]
    command += ["-pkeyopt", "ec_paramgen_curve:prime256v1", "-subj", subject]
    if signer:
        command += ["-CA", folder / f"{signer}.pem", "-CAkey", folder / f"{signer}.key"]
        command += ["-addext", "subjectAltName=IP:127.0.0.1,IP:::1"]
        command += ["-addext", "basicConstraints=CA:FALSE"]
    subprocess.run([*command, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    return {"tls_cert": certificate, "tls_key": key}


def encoded(text):
    return b64encode(text.encode()).decode()


class TunedEtcd(Etcd):
    """`flags` come last, and so win over the usual ones."""

    def __init__(self, *flags, host="127.0.0.1"):
        super().__init__()
        self.flags = [*flags, "--bcrypt-cost=4"]
        self.url = f"http://{host}:{self.port}"
        self._tls = None

    def prepare(self):
        pass

    def command(self):
        return [*super().command(), *self.flags]

    def answers(self):
        return self.post("maintenance/status").get("leader")

    def _open(self, request):
        handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=self._tls)
        return urllib.request.build_opener(*handlers).open(request, timeout=TIMEOUT)

    def watchers(self):
        with self._open(f"{self.url}/metrics") as metrics:
            return int(
                re.search(rb"(?m)^etcd_debugging_mvcc_watcher_total (.+)", metrics.read())[1]
            )

    def post(self, path, token=None, **fields):
        request = urllib.request.Request(f"{self.url}/v3/{path}", json.dumps(fields).encode())
        if token:
            request.add_header("Authorization", token)
        with self._open(request) as answer:
            return json.load(answer)

    def add_user(self, name, prefix, access="READWRITE"):
        end = prefix[:-1] + chr(ord(prefix[-1]) + 1)
        permission = {"permType": access, "key": encoded(prefix), "range_end": encoded(end)}
        self.post("auth/user/add", name=name, password=PASSWORD)
        self.post("auth/role/add", name=name)
        self.post("auth/role/grant", name=name, perm=permission)
        self.post("auth/user/grant", user=name, role=name)

    def require_users(self):
        self.post("auth/user/add", name="root", password=PASSWORD)
        self.post("auth/user/grant", user="root", role="root")
        self.post("auth/enable")


class SecureEtcd(TunedEtcd):
    """It speaks TLS and wants a client's certificate. `files` are a node's settings for that."""

    def prepare(self):
        self.url = self.url.replace("http", "https")
        ca = make_signed(self.folder, "ca", "/CN=Test CA")["tls_cert"]
        self.files = {"ca_file": ca} | make_signed(self.folder, "client", signer="ca")
        make_signed(self.folder, "server", signer="ca")
        self.flags += ["--cert-file=server.pem", "--key-file=server.key"]
        self.flags += ["--client-cert-auth", "--trusted-ca-file=ca.pem"]
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._tls.load_verify_locations(ca)
        self._tls.load_cert_chain(self.files["tls_cert"], self.files["tls_key"])


@contextlib.contextmanager
def etcd_cluster(size):
    """The servers, with the leader last."""
    with contextlib.ExitStack() as stack:
        peers = [f"http://127.0.0.1:{stack.enter_context(Port()).number}" for _ in range(size)]
        everyone = ",".join(f"e{number}={peer}" for number, peer in enumerate(peers))
        servers = [
            TunedEtcd(
                *(f"--name=e{number}", f"--initial-cluster={everyone}", "--pre-vote"),
                *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
                "--election-timeout=500",
            )
            for number, peer in enumerate(peers)
        ]
        with ThreadPoolExecutor(size) as threads:  # none answers until most have started
            list(threads.map(stack.enter_context, servers))

        def is_leader(server):
            status = server.post("maintenance/status")
            return status.get("leader") == status["header"]["member_id"]

        yield sorted(servers, key=is_leader)
