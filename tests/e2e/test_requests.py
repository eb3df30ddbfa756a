"""The protocol at its edges: kinds of socket, malformed requests and limits."""

import msgpack
import pytest
import zmq
from helpers import GROUP, MIB, TIMEOUT_OPTION, value_of

from covey.testing import Cluster

pack = msgpack.packb

UNREADABLE = {
    "nothing": b"",
    "not msgpack": b"\xc1",
    "not an array": pack({"id": 1}),
    "an empty array": pack([]),
    "a negative id": pack([-1, "ping"]),
    "an id that is text": pack(["1", "ping"]),
}
DAMAGED = {
    "cut short": pack([1, "get", GROUP, "key"])[:-1],
    "trailing bytes": pack([1, "ping"]) + b"\0",
    "an array of four billion": b"\xdd\xff\xff\xff\xff\x01",
    "a key of four gigabytes": pack([1, "get", GROUP, None])[:-1] + b"\xc6\xff\xff\xff\xff",
    "deep nesting": pack([1, "get", GROUP, None])[:-1] + b"\x91" * 100_000 + b"\0",
}
MISTAKEN = [
    [],
    [7],
    ["fetch", GROUP, "key"],
    ["get"],
    ["get", GROUP],
    ["get", 7.5, "key"],
    ["get", GROUP, ""],
    ["get", GROUP, None],
    ["get", GROUP, ["key"]],
    ["get", GROUP, "key", "options"],
    ["get", GROUP, "key", {"timeout_ms": "soon"}],
    ["get", GROUP, "key", {"timeout_ms": -1}],
    ["mget", GROUP, "key"],
    ["set", GROUP, "key"],
    ["set", GROUP, "key", None],
    ["set", GROUP, "key", "value", {"ttl_ms": -1}],
    ["delete", GROUP],
    ["delete", GROUP, ""],
    ["flush"],
]


@pytest.fixture(scope="module")
def node():
    """One node for all of these, which is thereby shown to carry on."""
    with Cluster({GROUP: {"memory": "512MiB"}}, 1) as cluster:
        yield cluster["a"]


def test_req_sockets_and_envelopes_are_answered_through_a_peer(start, dial):
    cluster = start()
    keys = cluster.keys_of("b")
    for options in ({}, {"req_correlate": 1, "req_relaxed": 1}):
        client, key = dial(cluster["a"], kind=zmq.REQ, **options), next(keys)
        assert client.call("get", GROUP, key) == ("ok", value_of(key))
        assert client.call("mget", GROUP, [key]) == ("ok", [value_of(key)])
        assert client.call("delete", GROUP, key) == ("ok", {"unreached": []})
        assert client.call("nonsense")[0] == "bad_request"

    socket, key = dial(cluster["a"]).socket, next(keys)
    socket.send_multipart([b"hop", b"", pack([2**64 - 1, "get", GROUP, key])])
    assert socket.recv_multipart() == [b"hop", b"", pack([2**64 - 1, "ok", value_of(key)])]


@pytest.mark.parametrize("name", UNREADABLE | DAMAGED)
def test_a_malformed_frame_is_a_bad_request(node, dial, name):
    client = dial(node)
    client.socket.send((UNREADABLE | DAMAGED)[name])

    reply_id, status, message = client.receive()

    assert (status, type(message)) == ("bad_request", str)
    assert reply_id is None or (name in DAMAGED and reply_id == 1)
    assert client.is_drained()


@pytest.mark.parametrize("mistake", MISTAKEN, ids=str)
def test_a_mistaken_request_is_a_bad_request_with_its_id(node, dial, mistake):
    client = dial(node)
    status, message = client.call(*mistake)
    assert (status, type(message)) == ("bad_request", str)
    assert client.is_drained()


def test_an_unknown_group_is_named(node, dial):
    client = dial(node)
    for operation, *rest in (["get", "k"], ["mget", ["k"]], ["set", "k", "v"], ["flush"]):
        status, message = client.call(operation, "nonesuch", *rest)
        assert status == "no_group"
        assert "nonesuch" in message


def test_text_bytes_and_integers_name_the_same_key(node, dial):
    client = dial(node)
    client.call("set", GROUP, -12, "text")
    for key in (-12, "-12", b"-12"):
        assert client.call("get", GROUP.encode(), key) == ("ok", b"text")


def test_ping_and_stats_name_the_node(node, dial):
    client = dial(node)
    _, ping = client.call("ping")
    _, stats = client.call("stats")
    assert ping == {"node": "a", "version": stats["version"], "protocol": 1}
    assert stats["node"] == "a"
    assert stats["groups"][GROUP]["memory"] == 512 * MIB


def test_limits_on_keys(node, dial):
    client = dial(node)
    assert client.call("get", GROUP, "k" * 4096)[0] == "not_found"
    assert client.call("get", GROUP, "k" * 4097)[0] == "too_large"
    assert client.call("set", GROUP, "k" * 4097, "v")[0] == "too_large"
    assert client.call("mget", GROUP, []) == ("ok", [])
    assert client.call("mget", GROUP, ["none"] * 10_000, TIMEOUT_OPTION) == ("ok", [None] * 10_000)
    assert client.call("mget", GROUP, ["none"] * 10_001)[0] == "too_large"
    assert client.call("delete", GROUP, ["none"] * 10_001)[0] == "too_large"


def test_limits_on_values_and_replies(node, dial):
    client = dial(node)
    largest = bytes(range(256)) * (16 * MIB // 256)
    assert client.call("set", GROUP, "large", largest, TIMEOUT_OPTION)[0] == "ok"
    assert client.call("set", GROUP, "large", largest + b"!", TIMEOUT_OPTION)[0] == "too_large"
    intact = client.call("mget", GROUP, ["large"] * 3, TIMEOUT_OPTION) == ("ok", [largest] * 3)
    assert intact
    assert client.call("mget", GROUP, ["large"] * 5, TIMEOUT_OPTION)[0] == "too_large"


def test_a_loaded_value_past_max_value_is_too_large(start, origin, dial):
    cluster = start(max_value="1KiB")
    origin["fits"], origin["over"] = bytes(1024), bytes(1025)
    for client in map(dial, cluster):
        assert client.call("get", GROUP, "fits") == ("ok", bytes(1024))
        assert client.call("get", GROUP, "over")[0] == "too_large"
