"""The servers that are measured, each started on loopback and driven by the one load generator."""

import contextlib
import json
import os
import re
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import covey
from covey.testing import Port, wait_until

BUILD = Path(os.environ.get("COVEY_BUILD_DIR", Path(__file__).parents[2] / "build"))
FOR_EVER = 3600


def figures(*command):
    """Runs a program that prints JSON, and adds its keys a second."""
    printed = json.loads(subprocess.check_output(list(map(str, command))))
    return printed | {"rate": 1e6 * printed.get("keys", 0) / printed.get("us", 1)}


class Contender(contextlib.ExitStack):
    """One or more processes. Requests go to the first."""

    dialect = "zmtp"
    fills_with = "set"
    has_batches = True

    def __init__(self, value_size=100, nodes=1, memory=8 << 30):
        super().__init__()
        self.memory = memory
        self.value_size = value_size
        self.ports = [self.enter_context(Port()).number for _ in range(nodes)]
        self.endpoints = [f"tcp://127.0.0.1:{port}" for port in self.ports]
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.pids = []

    def __enter__(self):
        try:
            for index, port in enumerate(self.ports):
                command = list(map(str, self.command(index)))
                process = subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=self.folder)
                self.callback(self.enter_context(process).kill)
                self.pids.append(process.pid)
                wait_until(lambda port=port: listens(port), f"{self.name} to listen")
            self.wait_until_ready()
        except BaseException:
            self.close()
            raise
        return self

    def wait_until_ready(self):
        pass

    def run(self, mode, shape, keys, seconds=FOR_EVER, **options):
        """See loadgen.c. The figures also have the server's microseconds of CPU for each key."""
        options = {"value_size": self.value_size, "keys": keys, "ms": int(1000 * seconds)} | options
        options |= zip(("connections", "depth", "batch"), shape, strict=True)
        command = [BUILD / "tests/bench_loadgen", self.dialect, self.ports[0], mode]
        before = self.cpu_seconds()
        run = figures(*command, *(f"{name}={int(value)}" for name, value in options.items()))
        return run | {"cpu": 1e6 * (self.cpu_seconds() - before) / run["keys"]}

    def fill(self, keys, **options):
        depth = min(max(64_000 // options.get("value_size", self.value_size), 1), 64)
        return self.run(self.fills_with, (4, depth, 1), keys, **options)

    def resident(self, field="VmRSS"):
        status = Path(f"/proc/{self.pids[0]}/status").read_text()
        return 1024 * int(re.search(rf"{field}:\s*(\d+)", status)[1])

    def cpu_seconds(self):
        """From the clocks that clock_getcpuclockid(3) names."""
        return sum(time.clock_gettime((~pid << 3) | 2) for pid in self.pids)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Covey(Contender):
    name = "Covey"

    def __init__(self, value_size=100, nodes=1, memory=8 << 30, other_groups=0, **group):
        super().__init__(value_size, nodes, memory)
        self.group, self.other_groups = group, other_groups
        self.write_config()

    def write_config(self):
        names = ["bench", *(f"g{number}" for number in range(self.other_groups))]
        config = {
            "log": "error",
            "nodes": {f"n{at}": endpoint for at, endpoint in enumerate(self.endpoints)},
            "groups": {name: {"memory": self.memory} | self.group for name in names},
        }
        (self.folder / "covey.yaml").write_text(json.dumps(config))

    def command(self, index):
        return [BUILD / "covey", "serve", "covey.yaml", "--node", f"n{index}"]

    def wait_until_ready(self):
        def is_settled(client):
            view = client.cluster()
            return view["settled"] and all(node["up"] for node in view["nodes"])

        for endpoint in self.endpoints:
            with covey.Client(endpoint, route=False) as client:
                wait_until(lambda: is_settled(client), "the cluster to settle")


class CoveyWithGetter(Covey):
    fills_with = "walk"

    def command(self, index):
        return [BUILD / "tests/bench_embedded", "serve", "covey.yaml", f"n{index}"]


class CoveyLibrary(Covey):
    name = "libcovey"

    def command(self, index):
        return [BUILD / "tests/bench_library", "serve", "covey.yaml", f"n{index}"]


class Floor(Contender):
    name = "floor"

    def command(self, _):
        return [BUILD / "tests/bench_floor", self.ports[0], self.value_size]

    def fill(self, keys, **options):
        pass


class Memcached(Contender):
    name = dialect = "memcached"
    threads = 1

    def command(self, _):
        user = ["-u", "root"] if os.geteuid() == 0 else []
        limits = ["-m", self.memory >> 20, "-I", "2m", "-t", self.threads]
        return ["memcached", "-l", "127.0.0.1", "-p", self.ports[0], *user, *limits]


class MemcachedWithTwoThreads(Memcached):
    threads = 2


class Redis(Contender):
    name = "Redis"
    dialect = "redis"

    def command(self, _):
        return ["redis-server", "--bind", "127.0.0.1", "--port", self.ports[0], "--save", ""]


class RedisThatEvicts(Redis):
    def command(self, index):
        limit = ["--maxmemory", self.memory, "--maxmemory-policy", "allkeys-lru"]
        return super().command(index) + limit


class Groupcache(Contender):
    name = "groupcache"
    dialect = "http"
    fills_with = "walk"
    has_batches = False

    def command(self, index):
        ports = self.ports[index:] + self.ports[:index]
        return [BUILD / "tests/bench_groupcache", "serve", self.value_size, *ports]
