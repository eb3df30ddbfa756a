"""The benchmarks of memory: for each entry, against a budget, and the pauses that it costs."""

import os
import signal
import time

import msgpack
import zmq
from contenders import BUILD, Covey, CoveyLibrary, Memcached, Redis, figures
from measure import KIB, MIB, Row

import covey

# A key's size, a value's, and whether that is the mean of a mix.
SIZES = [
    (8, 8, False),
    (20, 37, False),
    (16, 100, False),
    (16, 101, False),
    (24, 246, True),
    (20, 1000, False),
    (20, 4100, False),
    (20, 10_000, True),
    (20, 20_000, False),
    (20, 33_000, False),
    (20, 300_000, False),
]
TTL = 3600


def allowed(payload):
    """The most that an entry is to take."""
    return 1.02 * payload + 28


def sizes(plan):
    def measure(kind, key_size, value_size, mixed):
        # The first part warms the server's buffers up, and is not counted.
        count = plan.scaled(min(1024 * MIB // value_size, 2 * 10**6))
        options = {"key_size": key_size, "mixed": mixed, "ttl": TTL}
        with kind(value_size, **{"ttl": f"{TTL}s"} if issubclass(kind, Covey) else {}) as server:
            server.fill(count // 4, **options)
            before = settled_resident(server)
            written = server.fill(count, first=count // 4, **options)["written"]
            return (settled_resident(server) - before) / count, written / count

    for key_size, value_size, mixed in SIZES:
        values = {}
        for kind in (Covey, CoveyLibrary, Memcached, Redis):
            values[kind.name], payload = measure(kind, key_size, value_size, mixed)
        title = f"{key_size} + {'a mix with the mean ' * mixed}{value_size:,}"
        yield Row("size", title, values | {"payload + 2% + 28": allowed(payload)})


def settled_resident(server):
    time.sleep(0.6)  # a node gives back freed memory four times a second
    return server.resident()


def keep_to_budget(plan, kind):
    """Writes ten budgets, of sizes that shift, and then cuts the budget to an eighth."""
    phases = [100, 1000, 10_000, 100_000, 300, 40_000, 4100, 100]
    budget, found = plan.scaled(256 * MIB), {}
    with kind(memory=budget) as server, covey.Client(server.endpoints[0]) as client:
        fewest, most = 1, 0
        for phase, size in enumerate(phases):
            keys = max(10 * budget // len(phases) // (size + 16), 1)
            options = {"first": phase * 10**9, "value_size": size, "mixed": phase % 2 == 0}
            payload = server.fill(keys, **options)["written"] / keys
            entries = client.stats()["groups"]["bench"]["entries"]
            fewest, most = (
                min(fewest, entries * allowed(payload) / budget),
                max(most, server.resident()),
            )
            # Some keys are written again, so that eviction does not follow the order of the pages.
            server.run("overwrite", (4, 8, 1), keys, plan.seconds / 4, **options)
        found["Resident MiB after each size, the most"] = most / MIB
        found["Resident MiB at the peak"] = server.resident("VmHWM") / MIB
        found["Entries, % of what payload + 2% + 28 allows, the fewest"] = 100 * fewest

        hot = range(phase * 10**9 + keys // 2, phase * 10**9 + keys, 10)
        for at in range(0, len(hot), 1000):
            client.get_many("bench", [f"k{number:015}" for number in hot[at : at + 1000]])
        server.memory = budget // 8
        server.write_config()
        os.kill(server.pids[0], signal.SIGHUP)
        began = time.monotonic()
        limit = 1.05 * server.memory + 32 * MIB
        while server.resident() > limit and time.monotonic() < began + 60:
            time.sleep(0.01)
        found["After a cut to 32 MiB, seconds to 1.05x + 32 MiB"] = time.monotonic() - began
        time.sleep(plan.seconds)
        found["After that cut, resident MiB"] = server.resident() / MIB
    return found


def budget(plan):
    found = {kind.name: keep_to_budget(plan, kind) for kind in (Covey, CoveyLibrary)}
    for title in found["Covey"]:
        yield Row("budget", title, {name: each[title] for name, each in found.items()})


def pauses(plan):
    for title, *arguments in [
        ("while growing to ten million entries", "grow", plan.scaled(10**7)),
        ("while sizes shift in 256 MiB", "shift", plan.scaled(256)),
    ]:
        run = figures(BUILD / "tests/bench_embedded", *arguments)
        yield Row("alone", f"longest set {title}", {"ms": run["longest_us"] / 1000})
        yield Row("alone", f"most CPU time for a set {title}", {"ms": run["on_cpu_us"] / 1000})


def groups(plan):
    count = plan.scaled(2000)
    with Covey(memory=MIB) as server:
        alone = settled_resident(server)
    with Covey(memory=MIB, other_groups=count) as server:
        for entries in (0, 100):
            with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
                dealer.connect(server.endpoints[0])
                for group in range(count):
                    for key in range(entries):
                        dealer.send(msgpack.packb([key, "set", f"g{group}", key, bytes(100)]))
                    assert all(msgpack.unpackb(dealer.recv())[1] == "ok" for _ in range(entries))
            each = (settled_resident(server) - alone) / count / KIB
            yield Row("alone", f"each of 2,000 groups, with {entries} entries", {"KiB": each})
        before = server.cpu_seconds()
        time.sleep(plan.seconds)
        share = (server.cpu_seconds() - before) / plan.seconds
        yield Row("alone", "those 2,000 groups, idle", {"% of a core": 100 * share})


SCENARIOS = sizes, budget, pauses, groups
