"""The benchmarks of nodes. A scenario yields rows, and runs its servers in turn in every round."""

import contextlib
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
    figures,
)
from measure import KEYS, KIB, MIB, Row, medians, running

from covey.testing import Cluster

EVERYONE = (Covey, Memcached, MemcachedWithTwoThreads, Redis, Groupcache, Floor)


def compare(plan, servers, shape, keys=KEYS, figure=lambda run: run["rate"] / 1000):
    def measure(server):
        return server.name, lambda: figure(server.run("get", shape, keys, plan.seconds))

    return medians(plan, [measure(each) for each in servers if each.has_batches or shape[2] == 1])


def label(shape):
    return " x ".join(map(str, shape))


def shapes(plan):
    with running(EVERYONE, plan.scaled(KEYS)) as servers:
        for shape in [(8, 32, 1), (8, 1, 100), (50, 1, 1)]:
            yield Row("rate", label(shape), compare(plan, servers, shape, plan.scaled(KEYS)))
        times = compare(plan, servers, (1, 1, 1), plan.scaled(KEYS), lambda run: -float(run["p50"]))
        yield Row("latency", "1 x 1 x 1", {name: -time for name, time in times.items()})


def large(plan):
    for title, size, keys in [("64 KiB", 64 * KIB, 1000), ("1 MiB", MIB, 100)]:
        with running(EVERYONE, plan.scaled(keys), value_size=size) as servers:
            rates = compare(plan, servers, (8, 1, 1), plan.scaled(keys))
            yield Row("rate", f"8 x 1 x 1, {title} values", rates)


def cluster(plan):
    def cold(server):
        starts = itertools.count(10**9, 10**9)

        def measure():
            return server.run("walk", (8, 32, 1), 10**9, plan.seconds, next(starts))["rate"] / 1000

        return server.name, measure

    # Enough keys that neither side's copies of hot keys come to hold most of them.
    keys = plan.scaled(3 * KEYS)
    with running((CoveyWithGetter, Groupcache), keys, nodes=3) as servers:
        yield Row("rate", "three nodes, 8 x 32 x 1", compare(plan, servers, (8, 32, 1), keys))
        yield Row("rate", "three nodes, cold loads", medians(plan, list(map(cold, servers))))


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
        yield Row(
            "alone", "8 x 32 x 1 with CURVE", {"% of the rate without": 100 * rates[1] / rates[0]}
        )


def embedded(plan):
    def hits(program):
        command = (BUILD / "tests" / program, "hits", 2, int(1000 * plan.seconds))
        return lambda: figures(*command)["rate"] / 1000

    measures = [("Covey", hits("bench_embedded")), ("groupcache", hits("bench_groupcache"))]
    yield Row("rate", "in-process, two threads", medians(plan, measures))


def scale(plan):
    few, million, many = (plan.scaled(count) for count in (KEYS, 10**6, 10**7))
    with running((Covey, Memcached, Redis, Groupcache), few) as servers:
        sizes = {}
        for server in servers:
            before = server.resident()
            server.fill(million - few, few)
            sizes[server.name] = (server.resident() - before) / (million - few)
        yield Row("size", "from 100,000 entries to a million", sizes)
        yield Row(
            "rate", "8 x 32 x 1, a million entries", compare(plan, servers, (8, 32, 1), million)
        )
        servers.pop().close()  # groupcache would need some 7 GB
        for server in servers:
            server.fill(many - million, million)
        yield Row(
            "rate", "8 x 32 x 1, ten million entries", compare(plan, servers, (8, 32, 1), many)
        )
    pause = figures(BUILD / "tests/bench_embedded", "grow", many)["longest_us"] / 1000
    yield Row("alone", "longest set while growing to ten million entries", {"ms": pause})


def churn(plan):
    sizes = [100, 1000, 10_000, 100_000, 100_000, 10_000, 1000, 100]
    budget = plan.scaled(256 * MIB)
    with Covey(memory=budget) as server:
        for phase, size in enumerate(sizes):
            keys = 10 * budget // len(sizes) // (size + 16)
            shape = (4, 32 if size < 10_000 else 2, 1)
            server.run("set", shape, keys, first=phase * 10**9, value_size=size)
        for kind, field in [("resident", "VmRSS"), ("peak resident", "VmHWM")]:
            title = f"{kind} size, writing ten times `memory: 256MiB`"
            yield Row("alone", title, {"MiB": server.resident(field) / MIB})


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


SCENARIOS = shapes, large, cluster, curve, embedded, scale, churn, idle, eviction
