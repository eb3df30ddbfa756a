"""The benchmarks of client libraries, each beside the usual one for Redis. Every read is a hit."""

import asyncio
import contextlib
import itertools
import random
import time

import msgpack
import pymemcache
import redis
import redis.asyncio
import zmq
from contenders import BUILD, Covey, Memcached, Redis, figures
from measure import KEYS, MIB, NEAR_LEASE, Row, keep_copies, medians, running

import covey

BATCH = 100
ROOM_FOR_ALL = 256 * MIB


class CoveyWithLeases(Covey):
    def __init__(self):
        super().__init__(near_lease=NEAR_LEASE)


def random_batches(plan):
    """Every key once. They are drawn beforehand, since a draw takes as long as a near hit."""
    keys = [f"k{number:015}" for number in range(plan.scaled(KEYS))]
    random.shuffle(keys)
    return [keys[at : at + BATCH] for at in range(0, len(keys), BATCH)]


def timed(plan, read, batches):
    """A measure of thousands of keys a second. `read` takes a batch, and returns its values."""
    endless = itertools.cycle(batches)

    def measure():
        began, count = time.perf_counter(), 0
        while time.perf_counter() - began < plan.seconds:
            batch = next(endless)
            values = read(batch)
            assert len(values) == len(batch) and all(values)
            count += len(batch)
        return count / (time.perf_counter() - began) / 1000

    return measure


def one_by_one(get):
    return lambda keys: [get(key) for key in keys]


def compare(plan, title, reads, batches):
    measures = [(name, timed(plan, read, batches)) for name, read in reads.items()]
    return Row("clients", title, medians(plan, measures))


def bare_get(socket, batches):
    """A round trip to the same node, with the request packed beforehand and the reply unread."""
    frames = {key: msgpack.packb([1, "get", "bench", key]) for key in itertools.chain(*batches)}

    def get(key):
        socket.send(frames[key])
        return socket.recv()

    return get


def bare_get_many(socket, batches):
    frames = {keys[0]: msgpack.packb([1, "mget", "bench", keys]) for keys in batches}

    def get_many(keys):
        socket.send(frames[keys[0]])
        return [socket.recv()] * len(keys)

    return get_many


def python(plan):
    batches = random_batches(plan)
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        node, memcached, server = enter(running((Covey, Memcached, Redis), plan.scaled(KEYS)))
        ours = enter(covey.Client(node.endpoints)).group("bench")
        first = enter(redis.Redis("127.0.0.1", server.ports[0]))
        second = pymemcache.Client(("127.0.0.1", memcached.ports[0]), no_delay=True)
        socket = enter(enter(zmq.Context()).socket(zmq.DEALER))
        socket.connect(node.endpoints[0])

        gets = {"Covey": ours.get, "Redis": first.get, "memcached": second.get}
        gets["bare pyzmq"] = bare_get(socket, batches)
        reads = {name: one_by_one(get) for name, get in gets.items()}
        yield compare(plan, "Python `get`, no near cache", reads, batches)
        reads = {
            "Covey": lambda keys: ours.get_many(keys).values(),
            "Redis": first.mget,
            "memcached": lambda keys: second.get_many(keys).values(),
            "bare pyzmq": bare_get_many(socket, batches),
        }
        yield compare(plan, f"Python `get_many` of {BATCH}", reads, batches)


def gather(plan):
    async def read(get, keys):
        return await asyncio.gather(*map(get, keys))

    with contextlib.ExitStack() as stack:
        node, server = stack.enter_context(running((Covey, Redis), plan.scaled(KEYS)))
        run = stack.enter_context(contextlib.closing(asyncio.new_event_loop())).run_until_complete
        ours = covey.AsyncClient(node.endpoints)
        theirs = redis.asyncio.Redis(host="127.0.0.1", port=server.ports[0], max_connections=BATCH)
        stack.callback(lambda: run(ours.close()))
        stack.callback(lambda: run(theirs.aclose()))
        group, batches = ours.group("bench"), random_batches(plan)
        reads = {
            "Covey": lambda keys: run(read(group.get, keys)),
            "Redis": lambda keys: run(read(theirs.get, keys)),
        }
        for connect in reads.values():
            connect(batches[0])
        yield compare(plan, f"Python, {BATCH} concurrent async gets", reads, batches)


def near(plan):
    batches, keys = random_batches(plan), plan.scaled(KEYS)

    def in_c(server):
        program, length = BUILD / "tests/bench_clients", int(1000 * plan.seconds)
        command = program, server.name, server.ports[0], keys, 2, length
        return server.name, lambda: figures(*command)["rate"] / 1000

    with running((CoveyWithLeases, Redis), keys) as (node, server):
        with (
            covey.Client(node.endpoints, near_cache=ROOM_FOR_ALL) as client,
            redis.Redis("127.0.0.1", server.ports[0]) as theirs,
        ):
            ours = client.group("bench")
            keep_copies(client, "bench", batches)
            reads = {"Covey": one_by_one(ours.get), "Redis": one_by_one(theirs.get)}
            yield compare(plan, "Python, near hit", reads, batches)
        rates = medians(plan, [in_c(node), in_c(server)])
        yield Row("clients", "C, near hit, two threads", rates)


SCENARIOS = near, python, gather
