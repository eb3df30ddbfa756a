"""What a node sends to a loader, on which connections, and what it tells another node."""

from collections import Counter

import msgpack
import pytest
import zmq
from helpers import GROUP, TIMEOUT, TIMEOUT_OPTION

from covey.testing import Port


class Router:
    """A loader that the test itself answers for."""

    def __init__(self, socket, endpoint):
        self.socket = socket
        self.source = {"type": "zmq", "endpoint": endpoint, "timeout": f"{TIMEOUT}s"}

    def receive(self):
        connection, _, frame = self.socket.recv_multipart()
        return connection, msgpack.unpackb(frame)

    def send(self, connection, reply):
        self.socket.send_multipart([connection, b"", msgpack.packb(reply)])


@pytest.fixture
def bind(cleanup):
    def bind_router(**options):
        port = cleanup.enter_context(Port())
        socket = cleanup.enter_context(zmq.Context.instance().socket(zmq.ROUTER))
        for name, value in ({"rcvtimeo": TIMEOUT * 1000, "linger": 0} | options).items():
            setattr(socket, name, value)
        socket.bind(port.endpoint)
        return Router(socket, port.endpoint)

    return bind_router


@pytest.fixture
def front_of(make_cluster):
    def start_front(endpoint, **source):
        source |= {"type": "zmq", "endpoint": endpoint}
        cluster = make_cluster({GROUP: {"ttl": "1h", "source": source}}, ["front"])
        cluster.start()
        return cluster["front"]

    return start_front


@pytest.mark.parametrize("batch", [0, 10])
def test_a_loader_is_sent_no_option_but_the_timeout(serve_source, bind, dial, batch):
    loader = bind()
    dial(serve_source(loader.source | {"batch": batch})).send("get", GROUP, "key")

    _, (_, *request, options) = loader.receive()

    assert request == (["mget", GROUP, [b"key"]] if batch else ["get", GROUP, b"key"])
    assert list(options) == ["timeout_ms"]


def test_a_connection_that_one_group_breaks_fails_no_other_group(make_cluster, bind, dial):
    loader = bind(maxmsgsize=1000)
    cluster = make_cluster({name: {"source": loader.source} for name in "gh"}, 1)
    cluster.start()
    client = dial(cluster["a"])
    good = client.send("get", "g", "key", TIMEOUT_OPTION)
    connection, (request_id, *_) = loader.receive()

    assert client.call("get", "h", "x" * 2000, TIMEOUT_OPTION)[0] == "source_error"

    loader.send(connection, [request_id, "ok", b"value"])
    assert client.reply(good) == ("ok", b"value")


@pytest.mark.parametrize(
    ("strays", "status", "words"),
    [
        ([[None, "too_large", "a bad key"]], "too_large", "a bad key"),
        (["rubbish"], "source_error", "malformed reply"),
        ([[None, "too_large", "a bad key"], "rubbish"], "source_error", "several replies"),
    ],
)
def test_a_reply_with_no_id_fails_only_its_own_load(
    serve_source, bind, dial, strays, status, words
):
    loader = bind()
    client = dial(serve_source(loader.source))
    good = client.send("get", GROUP, "good", TIMEOUT_OPTION)
    connection, (request_id, *_) = loader.receive()
    bad = [client.send("get", GROUP, key, TIMEOUT_OPTION) for key in range(len(strays))]
    assert {loader.receive()[0] for _ in bad} == {connection}

    for reply in [*strays, [request_id, "ok", b"value"]]:
        loader.send(connection, reply)

    assert client.reply(good) == ("ok", b"value")
    for got, message in map(client.reply, bad):
        assert got == status
        assert words in message


@pytest.mark.parametrize(("loads", "connections"), [(64, 16), (500, 33)])
def test_loads_spread_over_a_bounded_number_of_connections(
    serve_source, bind, dial, loads, connections
):
    loader = bind()
    client = dial(serve_source(loader.source | {"concurrency": loads}))
    client.send("mget", GROUP, list(range(loads)), TIMEOUT_OPTION)

    requests = Counter(loader.receive()[0] for _ in range(loads))

    assert len(requests) == connections
    assert max(requests.values()) - min(requests.values()) <= 1


def test_a_batch_stays_one_request_to_another_node(start, front_of):
    (back,) = start(1)
    front = front_of(back.endpoint, batch=100, concurrency=1)
    before = back.client.stats()["counters"]["requests"]

    assert len(front.client.get_many(GROUP, range(100))) == 100

    assert back.client.stats()["counters"]["requests"] - before < 50


def test_only_a_cache_is_told_lifetimes_and_also_through_a_proxy(start, dial):
    (node,) = start(1, ttl="1h")
    client = dial(node)
    request = msgpack.packb([1, "mget", GROUP, ["key", ""]])

    client.socket.send_multipart([b"another client", b"", request])
    assert len(msgpack.unpackb(client.socket.recv_multipart()[-1])) == 3

    client.socket.send_multipart([b"covey-cache-1", b"", request])
    *_, lifetimes = msgpack.unpackb(client.socket.recv_multipart()[-1])
    assert lifetimes == {
        "left_ms": [pytest.approx(3_600_000, rel=0.2), None],
        "stale": [False, False],
    }


def test_a_cache_is_answered_before_the_time_at_which_it_gives_up(start, origin, dial):
    """Or a stale value, which waits for a hung source until then, would come too late."""
    (node,) = start(1)
    socket = dial(node).socket
    origin.hold()

    def get(sender, timeout_ms):
        request = [1, "get", GROUP, "key", {"timeout_ms": timeout_ms}]
        socket.send_multipart([sender, b"", msgpack.packb(request)])

    get(b"covey-cache-1", 1000)
    origin.wait_for_loads(1)
    get(b"another client", 970)

    assert socket.recv_multipart()[0] == b"covey-cache-1"


def test_replies_refused_for_want_of_room_open_no_connections(serve_source, bind, dial):
    loader = bind()
    client = dial(serve_source(loader.source | {"batch": 100, "concurrency": 1}))
    request = client.send("get", GROUP, "key", TIMEOUT_OPTION)
    connections = set()

    for _ in range(20):
        connection, (request_id, *_) = loader.receive()
        connections.add(connection)
        loader.send(
            connection, [request_id, "overloaded", "this connection has too many replies unread"]
        )
    connection, (request_id, *_) = loader.receive()
    loader.send(connection, [request_id, "ok", [b"value"]])

    assert client.reply(request) == ("ok", b"value")
    assert connections == {connection}
