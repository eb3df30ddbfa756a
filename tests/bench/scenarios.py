"""The benchmarks of nodes. A scenario yields rows, and runs its servers in turn in every round."""

import contextlib
import functools
import itertools
import json
import lzma
import random
import struct
import subprocess
import tempfile
import time
from collections import OrderedDict

from contenders import (
    BUILD,
    Covey,
    CoveyWithGetter,
    Floor,
    Groupcache,
    Memcached,
    MemcachedWithTwoThreads,
    Redis,
    RedisThatEvicts,
    figures,
)
from measure import KEYS, KIB, MIB, Medians, Row, in_turn, medians, running

from covey.testing import Cluster

EVERYONE = (Covey, Memcached, MemcachedWithTwoThreads, Redis, Groupcache, Floor)


def column(runs, field, scale=1):
    return Medians({name: [scale * run[field] for run in each] for name, each in runs.items()})


def compare(plan, title, servers, run):
    """A row of rates, and one of the servers' CPU time in the same runs."""
    measures = [(server.name, functools.partial(run, server)) for server in servers]
    runs = in_turn(plan, measures, lambda run: run["rate"])
    yield Row("rate", title, column(runs, "rate", 1 / 1000))
    yield Row("cpu", title, column(runs, "cpu"))


def compare_at_random(plan, servers, shape, keys, note="", mode="get"):
    title = " x ".join(map(str, shape)) + (note and f", {note}")
    able = [server for server in servers if server.has_batches or shape[2] == 1]
    return compare(plan, title, able, lambda server: server.run(mode, shape, keys, plan.seconds))


def shapes(plan):
    keys = plan.scaled(KEYS)
    with running(EVERYONE, keys) as servers:
        for shape in [(8, 32, 1), (8, 1, 100), (50, 1, 1)]:
            yield from compare_at_random(plan, servers, shape, keys)
        lone = [
            (server.name, functools.partial(server.run, "get", (1, 1, 1), keys, plan.seconds))
            for server in servers
        ]
        yield Row(
            "latency", "1 x 1 x 1", column(in_turn(plan, lone, lambda run: -run["p50"]), "p50")
        )


def writes(plan):
    keys = plan.scaled(KEYS)
    with running((Covey, Memcached, MemcachedWithTwoThreads, Redis), keys) as servers:
        yield from compare_at_random(plan, servers, (8, 32, 1), keys, "all sets", "overwrite")

    def churn(server):
        run = server.run("churn", (8, 32, 1), keys, plan.seconds, first=firsts[server.pids[0]])
        firsts[server.pids[0]] += run["taken"]
        return run

    # Each is full from the start, and has room for the keys that are read.
    kinds = (Covey, Memcached, MemcachedWithTwoThreads, RedisThatEvicts)
    with running(kinds, 4 * KEYS, memory=32 * MIB) as servers:
        firsts = {server.pids[0]: 4 * KEYS - keys for server in servers}
        yield from compare(plan, "8 x 32 x 1, a tenth sets, evicting", servers, churn)


def large(plan):
    for title, size, keys in [("64 KiB", 64 * KIB, 1000), ("1 MiB", MIB, 100)]:
        with running(EVERYONE, plan.scaled(keys), value_size=size) as servers:
            note = f"{title} values"
            yield from compare_at_random(plan, servers, (8, 1, 1), plan.scaled(keys), note)


def cluster(plan):
    def cold(server):
        return server.run("walk", (8, 32, 1), 10**9, plan.seconds, first=next(starts))

    starts = itertools.count(10**9, 10**9)
    # Enough keys that neither side's copies of hot keys come to hold most of them.
    keys = plan.scaled(3 * KEYS)
    with running((CoveyWithGetter, Groupcache), keys, nodes=3) as servers:
        yield from compare_at_random(plan, servers, (8, 32, 1), keys, "three nodes")
        yield from compare(plan, "8 x 32 x 1, three nodes, cold loads", servers, cold)


def curve(plan):
    def start(stack, folder, settings):
        cluster = Cluster({"g": {}}, 1, settings=settings, binary=BUILD / "covey", directory=folder)
        return stack.enter_context(cluster)["a"].endpoint

    def rate(endpoint, *more):
        command = [BUILD / "covey", "bench", "g", "--endpoint", endpoint, "--fill", "--json", *more]
        command += ["--depth=32", f"--keys={plan.scaled(KEYS)}", f"--duration={plan.seconds}s"]
        return lambda: json.loads(subprocess.check_output(command))["keys_per_second"]

    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        subprocess.check_output([BUILD / "covey", "keygen", f"{folder}/cluster"])
        key = f"{folder}/cluster.key_secret"
        plain = rate(start(stack, f"{folder}/plain", {}))
        secure = start(stack, folder, {"security": {"key": key}})
        rates = medians(plan, [(0, plain), (1, rate(secure, "--key", key, "--server-key", key))])
        yield Row("ratio", "8 x 32 x 1 with CURVE, over without", {"": rates.ratios(1, 0)})


def embedded(plan):
    def hits(threads, load="hits", program="bench_embedded"):
        command = (BUILD / "tests" / program, load, threads, int(1000 * plan.seconds))
        return lambda: figures(*command)["rate"] / 1000

    measures = [("Covey", hits(2)), ("groupcache", hits(2, program="bench_groupcache"))]
    yield Row("rate", "in-process, two threads", medians(plan, measures))
    for load, note in [("hits", ""), ("skewed", ", by Zipf's law")]:
        rates = medians(plan, [(threads, hits(threads, load)) for threads in (1, 2)])
        yield Row("ratio", f"in-process hits{note}: two threads over one", {"": rates.ratios(2, 1)})


def scale(plan):
    million, many = plan.scaled(10**6), plan.scaled(10**7)
    with running((Covey, Memcached, Redis, Groupcache), million) as servers:
        yield from compare_at_random(plan, servers, (8, 32, 1), million, "a million entries")
        servers.pop().close()  # groupcache would need some 7 GB
        for server in servers:
            server.fill(many - million, first=million)
        yield from compare_at_random(plan, servers, (8, 32, 1), many, "ten million entries")


def idle(plan):
    with running([Covey], plan.scaled(KEYS), nodes=3) as [server]:
        seconds, before = plan.rounds * plan.seconds, server.cpu_seconds()
        time.sleep(seconds)
        share = (server.cpu_seconds() - before) / seconds
        yield Row("alone", "an idle cluster of three nodes", {"% of a core": 100 * share})


def exact_lru_misses(keys, entries):
    held, misses = OrderedDict(), 0
    for key in keys:
        misses += held.pop(key, None) is None
        held[key] = True
        if len(held) > entries:
            held.popitem(last=False)
    return misses


def made_up_traces(plan):
    """Zipf, and the same with a scan of new keys now and then."""
    count, chance = plan.scaled(200_000), random.Random(1)
    keys = chance.choices(range(50_000), [rank**-0.9 for rank in range(1, 50_001)], k=count)
    yield "Zipf 0.9", keys
    yield (
        "Zipf 0.9 with scans",
        [10**6 + at if at % 10_000 < 2500 else keys[at] for at in range(count)],
    )


def eviction(plan):
    def replay(keys, entries, policy):
        command = [BUILD / "tests/bench_embedded", "replay", policy, str(entries)]
        return int(subprocess.check_output(command, input=struct.pack(f">{len(keys)}I", *keys)))

    def read(path):
        data = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
        return path.name.split(".")[0], struct.unpack(f">{len(data) // 4}I", data)

    for name, keys in itertools.chain(made_up_traces(plan), map(read, plan.traces)):
        for entries in (500, 2000):
            misses = {"exact LRU": exact_lru_misses(keys, entries)}
            misses |= {each: replay(keys, entries, each) for each in ("lru", "fifo", "s3fifo")}
            shares = {policy: 100 * count / len(keys) for policy, count in misses.items()}
            yield Row("misses", f"{name}, {entries:,} entries", shares)


SCENARIOS = shapes, writes, large, cluster, curve, embedded, scale, idle, eviction
