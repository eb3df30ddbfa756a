"""Runs three nodes with keys under reads, writes, expiry, reloads and restarts, and prints their
resident size over time. Node a is never restarted. It fails on a wrong answer, a failed get, or a
size past what docs/operations.md promises. `./dev soak` runs this."""

import argparse
import itertools
import os
import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "e2e"))

from helpers import MIB, Hammer, resident_bytes
from web import fetch

import covey
from covey.testing import Cluster, Port, find_binary

MEMORY = 64  # MiB for each of two groups
MOST_RESIDENT = 2 * MEMORY * 1.15 + 32
READINGS = 10


def make_cluster(folder, stack):
    subprocess.run([find_binary(), "keygen", folder / "cluster"], check=True, capture_output=True)
    sqlite3.connect(folder / "empty.db").close()
    query = "SELECT printf('%s %.500c', ?, '.')"
    usual = {"memory": MEMORY * MIB, "ttl_jitter": "50%"}
    groups = {
        "set": usual | {"ttl": "30s"},
        "loaded": usual
        | {
            "ttl": "10s",
            "stale_while_revalidate": "2s",
            "source": {"type": "sqlite", "path": "empty.db", "query": query},
        },
    }
    settings = {"security": {"key": "cluster.key_secret"}, "gateway": {"token": "soak"}}
    cluster = Cluster(groups, settings=settings, directory=folder)
    for node in cluster:
        node.listing["http"] = f"127.0.0.1:{stack.enter_context(Port()).number}"
    return stack.enter_context(cluster)


def workloads(cluster):
    chance, client, steady = random.Random(1), cluster.client(), cluster["a"]
    sizes = itertools.cycle(["100", "2000", "50000"])
    key = cluster.directory / "cluster.key_secret"
    bench = [cluster.binary, "bench", "--endpoint", steady.endpoint, "--duration=1s", "--zipf=0.8"]
    bench += ["--key", key, "--server-key", key, "--keys=2000000", "--connections=4", "--depth=8"]

    def flood():
        writes = ["set", "--writes=50%", "--value-size", next(sizes)]
        for more in (writes, ["loaded", "--batch=20"]):
            done = subprocess.run([*bench, *more], capture_output=True, check=False)
            # A write may fail while its owner is being killed.
            assert done.returncode in ((0, 3) if more is writes else (0,)), done

    def check():
        key = str(chance.randrange(1000))
        value = f"{key} {'.' * 500}".encode()
        assert client.get("loaded", key) == value
        assert fetch(steady, f"/cache/loaded/{key}", Authorization="Bearer soak").body == value
        try:
            client.delete("loaded", key)
        except covey.OutcomeUnknownError:
            return

    return flood, check


def disturb(cluster, turn):
    node = cluster["bc"[turn % 2]]
    (node.stop if turn % 4 < 2 else node.kill)()
    cluster.start()
    cluster["a"].reload()
    if turn % 5 == 4:
        cluster["a"].client.flush("set")


def main():
    parser = argparse.ArgumentParser(prog="./dev soak", description=__doc__)
    parser.add_argument("seconds", nargs="?", type=float, default=600)
    seconds = parser.parse_args().seconds
    with ExitStack() as stack:
        cluster = make_cluster(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        steady, began = cluster["a"], time.monotonic()
        print("| Seconds | Resident MiB, a | b | c | Cached MiB, a | Descriptors, a |")
        print("|--:" * 6 + "|")
        with Hammer(*workloads(cluster)) as load:
            for turn in range(READINGS):
                disturb(cluster, turn)
                time.sleep(max(began + seconds * (turn + 1) / READINGS - time.monotonic(), 0))
                cached = sum(steady.counter(group, "bytes") for group in cluster.groups)
                sizes = [size // MIB for size in (*map(resident_bytes, cluster), cached)]
                descriptors = len(os.listdir(f"/proc/{steady.pid}/fd"))
                cells = [round(time.monotonic() - began), *sizes, descriptors]
                print("|", " | ".join(map(str, cells)), "|", flush=True)
                assert max(sizes) < MOST_RESIDENT
            load.wait_for_rounds(1)
        for name in ("gets", "sets", "deletes", "loads", "evictions", "expirations"):
            print(f"{name} on a: {sum(steady.counter(group, name) for group in cluster.groups):,}")
        print(f"peak of a: {resident_bytes(steady, 'VmHWM') // MIB} MiB")


if __name__ == "__main__":
    main()
