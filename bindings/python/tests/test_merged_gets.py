"""An `AsyncClient` merges the gets of one turn of its loop."""

import asyncio
import contextlib

import msgpack
import pytest
import zmq.asyncio
from helpers import GROUP, TIMEOUT, value_of

import covey
from covey.testing import Port


class ScriptedNode:
    """Notes the reads that it is sent. Every key is a hit, unless `answer` says otherwise."""

    def __init__(self, endpoint, version):
        self.endpoint, self.reads = endpoint, []
        self.answer = hit
        self._version = version
        self.socket = zmq.asyncio.Context.instance().socket(zmq.ROUTER)
        self.socket.bind(endpoint)

    async def serve(self):
        while True:
            sender, frame = await self.socket.recv_multipart()
            request_id, operation, *arguments = msgpack.unpackb(frame)
            if operation == "ping":
                reply = "ok", {"version": self._version}
            else:
                group, keys, options = arguments
                assert options.get("at_once", False) == (operation == "mget")
                self.reads.append((operation, group, keys))
                reply = self.answer(operation, keys)
            if reply:
                await self.socket.send_multipart([sender, msgpack.packb([request_id, *reply])])


def hit(operation, keys):
    return "ok", value_of(keys) if operation == "get" else [value_of(key) for key in keys]


@contextlib.asynccontextmanager
async def scripted(*versions):
    """A client that has connected to the first node, and the nodes."""
    async with contextlib.AsyncExitStack() as stack:
        nodes = [ScriptedNode(stack.enter_context(Port()).endpoint, each) for each in versions]
        for node in nodes:
            stack.callback(node.socket.close, 0)
            stack.callback(asyncio.create_task(node.serve()).cancel)
        endpoints = [node.endpoint for node in nodes]
        async with covey.AsyncClient(endpoints, route=False, timeout=TIMEOUT) as cache:
            await cache.ping()
            yield cache, *nodes


def in_a_loop(test):
    return lambda: asyncio.run(test())


def start(cache, keys, group="g", **options):
    return [asyncio.create_task(cache.get(group, key, **options)) for key in keys]


async def check(cache, keys):
    assert await asyncio.gather(*start(cache, keys)) == list(map(value_of, keys))


@in_a_loop
async def test_the_gets_of_a_turn_share_a_request_for_each_group():
    async with scripted(covey.__version__) as (cache, node):
        await check(cache, "a")
        await check(cache, "b")
        gets = start(cache, "cde") + start(cache, "fg", "h") + start(cache, "i", "j")
        assert await asyncio.gather(*gets) == list(map(value_of, "cdefgi"))
        assert node.reads == [
            *[("get", "g", key) for key in (b"a", b"b")],
            ("mget", "g", [b"c", b"d", b"e"]),
            ("mget", "h", [b"f", b"g"]),
            ("get", "j", b"i"),
        ]


@in_a_loop
async def test_nothing_is_merged_for_a_node_of_the_first_release():
    async with scripted("0.1.0") as (cache, node):
        await check(cache, "abc")
        assert [operation for operation, *_ in node.reads] == ["get"] * 3


@pytest.mark.parametrize(
    "reply",
    [
        ("too_large", "the reply"),
        ("overloaded", "too many replies unread"),
        ("unavailable", "the node is stopping"),
        ("ok", [False, ["overloaded", "the item"]]),
        ("ok", [["unavailable", "the item"], False]),
    ],
)
def test_a_merged_request_that_fails_is_not_repeated_and_fails_no_get(reply):
    async def main():
        async with scripted(covey.__version__, "0.1.0") as (cache, node, old_node):
            node.answer = lambda op, keys: reply if op == "mget" else hit(op, keys)
            await check(cache, "abc")
            assert [operation for operation, *_ in node.reads] == ["mget", "get", "get", "get"]
            assert old_node.reads == []

    asyncio.run(main())


@in_a_loop
async def test_each_get_has_its_own_timeout_and_cancellation():
    async with scripted(covey.__version__) as (cache, node):
        node.answer = lambda op, keys: None if op == "mget" else hit(op, keys)
        first, patient, early, late = start(cache, "abcd")
        [hasty] = start(cache, "e", timeout=0.2)
        await asyncio.sleep(0)
        early.cancel()
        await asyncio.sleep(0)
        late.cancel()

        # It is the merged request that times out first.
        [outcome] = await asyncio.gather(hasty, return_exceptions=True)
        assert isinstance(outcome, covey.TimeoutError)
        assert (await first, await patient) == (value_of("a"), value_of("b"))
        assert {keys for op, _, keys in node.reads if op == "get"} == {b"a", b"b"}


@in_a_loop
async def test_closing_fails_the_gets_that_wait_to_be_merged():
    async with scripted(covey.__version__) as (cache, _):
        *outcomes, _ = await asyncio.gather(
            *start(cache, "abc"), cache.close(), return_exceptions=True
        )
        assert [type(each) for each in outcomes] == [covey.UnavailableError] * 3


def test_hits_do_not_wait_for_a_load_nor_fail_with_a_bad_key(cluster, source):
    async def main():
        async with covey.AsyncClient(cluster.endpoints, timeout=TIMEOUT) as cache:
            await cache.cluster()
            await cache.get_many(GROUP, range(30))
            source.hold()
            hits = start(cache, range(15), GROUP)
            loads = start(cache, [f"slow-{number}" for number in range(9)], GROUP)
            empty, long = start(cache, ["", "x" * 5000], GROUP)
            hits += start(cache, range(15, 30), GROUP)

            assert await asyncio.gather(*hits) == list(map(value_of, range(30)))
            with pytest.raises(covey.BadRequestError):
                await empty
            with pytest.raises(covey.TooLargeError):
                await long
            assert not any(load.done() for load in loads)
            source.release()
            assert await asyncio.gather(*loads) == [value_of(f"slow-{n}") for n in range(9)]
            assert source.loads() == 39

    asyncio.run(main())


def test_a_get_that_begins_after_a_write_shares_no_earlier_request(cluster):
    async def main():
        async with covey.AsyncClient(cluster.endpoints, timeout=TIMEOUT) as cache:
            writer = cluster.client()
            for version in range(20):
                earlier = start(cache, ["key"] * 3, "plain")
                await asyncio.sleep(0)
                writer.set("plain", "key", version)  # it blocks the loop, so no reply is read
                later = await asyncio.gather(*start(cache, ["key"] * 3, "plain"))
                assert later == [b"%d" % version] * 3
                await asyncio.gather(*earlier)

    asyncio.run(main())
