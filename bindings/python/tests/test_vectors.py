"""The vectors that the C tests check too."""

import json
from pathlib import Path

import msgpack
import pytest
from helpers import Dealer, Origin

import covey
from covey.testing import Cluster

VECTORS = Path(__file__).parents[3] / "tests/vectors"
RINGS = json.loads((VECTORS / "ring.json").read_bytes())["rings"]
PROTOCOL = json.loads((VECTORS / "protocol.json").read_bytes())
EXCHANGES = {
    each["name"]: (bytes.fromhex(each["request_hex"]), bytes.fromhex(each["reply_hex"]))
    for each in PROTOCOL["exchanges"]
}


@pytest.mark.parametrize("ring", RINGS)
def test_owners_and_stand_ins(ring):
    weights = {node["name"]: node["weight"] for node in ring["nodes"]}
    whole = covey.Ring(weights, ring["ring_points"])
    without = {name: covey.Ring(weights | {name: 0}, ring["ring_points"]) for name in weights}

    assert ring["keys"]
    for vector in ring["keys"]:
        key = bytes.fromhex(vector["key_hex"])
        assert whole.owner(key) == vector["owner"]
        assert without[vector["owner"]].owner(key) == vector["stand_in"]


def test_a_node_gives_the_example_replies():
    group = PROTOCOL["source"]["group"]
    with Origin([group]) as origin, Cluster({group: {"source": origin.source()}}, 1) as cluster:
        origin.default = lambda key: PROTOCOL["source"]["rows"].get(key.decode())
        with Dealer(cluster["a"].endpoint) as client:
            for request, reply in EXCHANGES.values():
                client.socket.send(request)
                assert client.socket.recv() == reply


def failed_keys(call):
    with pytest.raises(covey.CoveyError) as caught:
        call()
    return caught.value.status, caught.value.found, list(caught.value.failed)


CALLS = {
    "get": (lambda cache: cache.get("scores", "Tom"), b"630"),
    "not found": (lambda cache: cache.get("scores", "Zed"), None),
    "mget": (
        lambda cache: failed_keys(lambda: cache.get_many("scores", ["Tom", "Zed", ""])),
        ("bad_request", {"Tom": b"630"}, [""]),
    ),
    "set": (lambda cache: cache.set("scores", "Ann", 7, ttl=60).unreached, []),
    "delete": (lambda cache: cache.delete("scores", "Ann").unreached, []),
    "no group": (lambda cache: failed_keys(lambda: cache.get("x", "Tom")), ("no_group", {}, [])),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_client_sends_the_example_requests_and_reads_the_replies(
    connect, fake_node, threads, name
):
    request, reply = map(msgpack.unpackb, EXCHANGES[name])
    call, expected = CALLS[name]
    result = threads.submit(call, connect(fake_node.endpoint, route=False))

    *sent, options = fake_node.respond(*reply[1:])

    # The client chooses its own ids, and always states its timeout. A write asks for `meta`.
    del options["timeout_ms"]
    if name in ("set", "delete"):
        del options["meta"]
    assert ([*sent, options] if options else sent) == request[1:]
    assert result.result() == expected
