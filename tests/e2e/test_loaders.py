"""The `zmq` source, with loaders that are slow, gone or written without Covey."""

from concurrent.futures import ThreadPoolExecutor

import msgpack
import pytest
import zmq
from helpers import GROUP, TIMEOUT, TIMEOUT_OPTION, Origin, value_of, wait_for_counter

import covey
from covey.testing import Port


def test_a_loader_that_is_down_is_an_error_and_is_used_when_it_returns(start, origin):
    origin.die()
    cluster = start()

    for node in cluster:
        with pytest.raises(covey.SourceError, match=origin.endpoint):
            node.client.get(GROUP, "key")

    origin.start()
    assert cluster["a"].client.get(GROUP, "key") == value_of("key")
    assert origin.loads() == 1


def test_a_loader_that_dies_during_a_load_fails_it(start, origin, dial):
    cluster = start()
    client, key = dial(cluster["a"]), next(cluster.keys_of("b"))
    origin.hold()
    request = client.send("get", GROUP, key, TIMEOUT_OPTION)
    origin.wait_for_loads(1)

    origin.die()

    status, message = client.reply(request)
    assert status == "source_error"
    assert origin.endpoint in message
    origin.release()
    origin.start()
    assert client.call("get", GROUP, key) == ("ok", value_of(key))


def test_a_second_loader_takes_over_a_load(start, origin, cleanup, dial):
    spare = cleanup.enter_context(Origin())
    spare.die()
    (node,) = start(1, source=origin.source(endpoint=[origin.endpoint, spare.endpoint]))
    client = dial(node)
    origin.hold()
    request = client.send("get", GROUP, "key", TIMEOUT_OPTION)
    origin.wait_for_loads(1)

    spare.start()
    origin.die()

    assert client.reply(request) == ("ok", value_of("key"))
    assert spare.loads() == 1


def test_a_source_that_passes_its_timeout_gives_timeout(start, origin, dial):
    cluster = start(source=origin.source(timeout="200ms"))
    origin.hold()
    for client in map(dial, cluster):
        assert client.call("get", GROUP, "key", TIMEOUT_OPTION)[0] == "timeout"
    assert cluster.counter(GROUP, "load_errors") == 3


def test_loads_past_the_concurrency_wait_their_turn(start, origin, dial):
    (node,) = start(1, source=origin.source(concurrency=3))
    client = dial(node)
    origin.hold()

    request = client.send("mget", GROUP, list(range(20)), TIMEOUT_OPTION)
    wait_for_counter(node, "gets", 20)
    origin.wait_for_loads(3)

    assert not client.has_replied(request)
    assert origin.loads() == 3
    origin.release()
    assert client.reply(request) == ("ok", [value_of(number) for number in range(20)])


def test_a_plain_rep_socket_is_a_loader(start, cleanup):
    port = cleanup.enter_context(Port())
    socket = cleanup.enter_context(zmq.Context.instance().socket(zmq.REP))
    socket.rcvtimeo, socket.linger = TIMEOUT * 1000, 0
    socket.bind(port.endpoint)
    (node,) = start(1, source={"type": "zmq", "endpoint": port.endpoint})

    with ThreadPoolExecutor(1) as threads:
        entry = threads.submit(node.client.get_with_meta, GROUP, "key")
        request_id, operation, group, key, *_ = msgpack.unpackb(socket.recv())
        socket.send(msgpack.packb([request_id, "ok", key.upper(), {"ttl_ms": 600_000}]))

    assert (operation, group) == ("get", GROUP)
    assert entry.result().value == b"KEY"
    assert 500 < entry.result().ttl <= 600


def test_another_cluster_is_a_loader(start, origin, make_cluster):
    (back,) = start(1)
    source = {"type": "zmq", "endpoint": back.endpoint, "batch": 10}
    front = make_cluster({GROUP: {"source": source}}, ["front"])
    front.start()
    origin["missing"] = None

    assert front.client().get_many(GROUP, ["key", "missing"]) == {"key": value_of("key")}
    assert back.counter(GROUP, "gets") == 2
