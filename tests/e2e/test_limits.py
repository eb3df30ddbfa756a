"""Abusive clients. The node's memory is capped, and a bystander is served throughout."""

import contextlib
import os
import random
import resource
import socket
import struct

import msgpack
import pytest
import zmq
from helpers import GROUP, MIB, TIMEOUT, Dealer, Hammer, Origin, resident_bytes, wait_for_counter
from web import connect, fetch, read_response

import covey
from covey.testing import wait_until

pytestmark = pytest.mark.unsanitized

CAP = 2048 * MIB  # of address space for data, so that a failure here cannot take the machine
LONG = {"timeout_ms": 3_600_000}

# ZMTP 3.0, by hand: a greeting with no security, and a DEALER's READY command.
GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
HANDSHAKE = GREETING + b"\x04\x1c\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER"


def frame(body, declared=None):
    return struct.pack(">BQ", 2, len(body) if declared is None else declared) + body


@pytest.fixture
def node(make_cluster, origin, cleanup):
    """Its group "other" has a source of its own, for the bystander."""
    other = cleanup.enter_context(Origin(["other"]))
    groups = {GROUP: {"source": origin.source()}, "other": {"source": other.source()}}
    (node,) = cluster = make_cluster(groups, 1, http=True)
    cleanup.callback(origin.release)
    cluster.start()
    resource.prlimit(node.pid, resource.RLIMIT_DATA, (CAP, CAP))
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return node


@pytest.fixture
def within(node, dial):
    """`with within(mib):` bounds the node's peak size, while a client on each port is served."""
    client, web = dial(node), connect(node.listing["http"])

    def read_as_bystander():
        assert client.call("delete", "other", "k")[0] == "ok"
        assert client.call("get", "other", "k") == ("ok", b"value of k")
        web.request("GET", "/cache/other/k")
        assert read_response(web).code == 200

    @contextlib.contextmanager
    def bound(mib):
        with Hammer(read_as_bystander) as bystander:
            bystander.wait_for_rounds(1)
            yield bystander
            bystander.wait_for_rounds(3)
        peak = resident_bytes(node, "VmHWM") // MIB
        print(f"the node's peak was {peak} MiB")
        assert peak < mib

    yield bound
    web.close()


@pytest.fixture
def raw(node, cleanup):
    """raw(data) connects to the node, or with http=True to its gateway, and sends the bytes."""

    def send(data, http=False):
        port = int((node.listing["http"] if http else node.endpoint).rpartition(":")[2])
        connection = cleanup.enter_context(socket.create_connection(("127.0.0.1", port), TIMEOUT))
        with contextlib.suppress(ConnectionError):
            connection.sendall(data)
        return connection

    return send


@pytest.fixture
def greeted(raw):
    """greeted(data) sends the bytes after a proper handshake."""

    def send(data):
        connection = raw(HANDSHAKE)
        read_until(connection, b"READY")
        with contextlib.suppress(ConnectionError):
            connection.sendall(data)
        return connection

    return send


def read_to_end(connection):
    received = b""
    with contextlib.suppress(ConnectionResetError):
        while more := connection.recv(MIB):
            received += more
    return received


def read_until(connection, text):
    received = b""
    while text not in received:
        more = connection.recv(4096)
        assert more, received
        received += more


def descriptors(node):
    return len(os.listdir(f"/proc/{node.pid}/fd"))


def test_huge_declared_sizes_and_deep_nesting(node, within, dial):
    start = msgpack.packb([1, "mget", GROUP, None])[:-1]
    whole = msgpack.packb([1, "set", GROUP, "key", b"value" * 100])
    hollow = [start + kind + b"\xff" * 4 for kind in (b"\xdd", b"\xdf", b"\xc6", b"\xdb", b"\xc9")]
    nested = [start + opening * 100_000 + b"\x00" for opening in (b"\x91", b"\x81\x00")]
    stacked = [start + b"\xdd\x00\x01\x00\x00" * 14 + bytes(0x10000)]
    truncated = [whole[:size] for size in range(len(whole))]
    client = dial(node)

    with within(96):
        for request in (hollow + nested + stacked) * 50 + truncated:
            client.socket.send(request)
            assert client.receive()[1] in ("bad_request", "too_large")
        client.socket.send(start + b"\xdd" + struct.pack(">I", 20 * MIB) + bytes(20 * MIB))
        assert client.receive()[:2] == [1, "too_large"]
    assert node.counter(GROUP, "sets") == 0


def test_a_frame_past_the_limit_ends_the_connection(within, greeted):
    with within(64):
        for declared in (128 * MIB + 1, 2**40, 2**64 - 1):
            assert read_to_end(greeted(frame(b"\x94", declared))) == b""


def test_frames_that_never_end_take_no_memory(within, raw, greeted):
    with within(96):
        unfinished = [greeted(frame(b"\x94\x01", 127 * MIB)) for _ in range(8)]
        unfinished += [raw(HANDSHAKE[:size]) for size in range(len(HANDSHAKE))]
        unfinished += [raw(b"GET /cache/other/k HTTP/1.1\r\nHo", http=True) for _ in range(500)]
        head = f"PUT /cache/{GROUP}/k HTTP/1.1\r\nContent-Length: {16 * MIB}\r\n\r\nv".encode()
        unfinished += [raw(head, http=True) for _ in range(500)]


def test_abandoned_uploads_are_let_go_at_once(node, within, raw):
    head = f"PUT /cache/{GROUP}/k HTTP/1.1\r\nContent-Length: {16 * MIB}\r\n\r\n".encode()
    with within(128):
        before = descriptors(node)
        for size in [15 * MIB, 100] * 30:
            raw(head + bytes(size), http=True).close()
        wait_until(lambda: descriptors(node) <= before + 8, "the connections to be let go", 15)


def test_extra_frames(node, within, dial):
    client, request = dial(node), msgpack.packb([7, "ping"])
    with within(96):
        for frames in ([request] * 2, [b"", request, b""], [request, *[b"x"] * 100_000]):
            client.socket.send_multipart(frames)
            reply_id, status, message = msgpack.unpackb(client.socket.recv_multipart()[-1])
            assert (reply_id, status) == (7, "bad_request") and "one frame" in message
        assert client.is_drained()


def test_bytes_that_are_neither_zeromq_nor_http(node, within, raw, greeted):
    chance = random.Random(7)
    noises = [
        b"GET / HTTP/1.1\r\n\r\n",
        b"*1\r\n$4\r\nPING\r\n",
        b"\x16\x03\x01\x02\x00",
        bytes(MIB),
    ]
    noises += [chance.randbytes(chance.randrange(1, 50_000)) for _ in range(100)]
    before = descriptors(node)
    with within(96):
        for noise in noises:
            for connection in (raw(noise), raw(GREETING + noise), greeted(noise)):
                connection.close()
            raw(noise, http=True).close()
        for head in (b"GET /" + b"k" * MIB, b"GET / HTTP/1.1\r\nName: " + b"v" * MIB):
            assert read_to_end(raw(head, http=True))[:12] in (b"HTTP/1.1 414", b"HTTP/1.1 431", b"")
    # libmicrohttpd may not notice the end of half a request until it has been idle for a while.
    wait_until(lambda: descriptors(node) < before + len(noises) + 5, "the connections to be let go")


def test_a_client_that_never_reads(node, within, dial):
    node.client.set(GROUP, "large", bytes(8 * MIB))
    with within(200):
        non_reader = dial(node, rcvhwm=1, rcvbuf=4096)
        for _ in range(5000):
            non_reader.send("get", GROUP, "large")
        wait_for_counter(node, "gets", 5000)
        assert len(node.client.get(GROUP, "large")) == 8 * MIB
    assert node.client.stats()["counters"]["replies_refused"] > 4980
    non_reader.socket.close()
    wait_until(lambda: node.client.stats()["counters"]["unread_bytes"] == 0, "the replies to go")


def test_a_swap_that_is_refused_for_unread_replies_says_that_it_changed_nothing(start_plain):
    """The client's libzmq takes in a few replies by itself, each of which may spoil a round."""
    (node,) = start_plain(1, memory="256MiB", settings={"workers": 1})
    node.client.set(GROUP, "large", bytes(8 * MIB))
    swaps = {bytes(2048): [], b"refused only for what the key holds": []}
    with Dealer(node.endpoint, rcvhwm=1, rcvbuf=4096) as client:
        for _ in range(6):
            for _ in range(10):
                client.send("get", GROUP, "large")
            for value, ids in swaps.items():
                ids.append(client.send("swap", GROUP, "large", None, value, {"meta": True}))
        wait_for_counter(node, "gets", 60)
        replies = {reply[0]: reply[1::2] for reply in (client.receive() for _ in range(72))}
    for ids in swaps.values():
        assert ["overloaded", {"refused": True}] in [replies[each] for each in ids]


def test_http_clients_that_never_read(node, within, raw):
    with within(700):
        non_readers = []
        for number in range(70):
            node.client.set(GROUP, "large", bytes([number]) * 12 * MIB)
            non_readers.append(
                raw(f"GET /cache/{GROUP}/large HTTP/1.1\r\n\r\n".encode(), http=True)
            )
            wait_for_counter(node, "gets", number + 1)
        assert fetch(node, f"/cache/{GROUP}/large").failure == (503, "overloaded")
    for connection in non_readers:
        connection.close()
    wait_until(lambda: fetch(node, f"/cache/{GROUP}/large").code == 200, "room for the value")


def test_requests_that_come_faster_than_they_are_served(node, within, greeted):
    request = frame(msgpack.packb([1, "delete", GROUP, [b"%0100d" % n for n in range(10_000)]]))
    with within(150):
        connection = greeted(b"")
        for _ in range(1500):
            connection.sendall(request)
        wait_for_counter(node, "deletes", 1500 * 10_000)


def test_a_million_misses_on_a_stalled_source(node, origin, within, dial):
    origin.hold()
    client, refused = dial(node), 0

    def take_replies():
        nonlocal refused
        with contextlib.suppress(zmq.Again):
            while reply := client.socket.recv(zmq.DONTWAIT):
                assert b"overloaded" in reply
                refused += 1

    with within(256):
        for key in range(1_000_000):
            client.send("get", GROUP, key, LONG)
            if key % 1000 == 0:
                take_replies()
        wait_for_counter(node, "gets", 1_000_000)
    overloads = node.counter(GROUP, "overloads")
    wait_until(lambda: take_replies() or refused == overloads, "the refusals to arrive")
    assert 500_000 < refused < 950_000
    assert origin.loads() == 16
    node.kill()


def test_five_thousand_connections_on_each_port(within, raw, greeted):
    request = frame(msgpack.packb([1, "get", "other", "crowd"]))
    with within(450):
        crowd = [greeted(request) for _ in range(5000)]
        crowd += [raw(b"GET /cache/other/crowd HTTP/1.1\r\n\r\n", http=True) for _ in range(5000)]
        for connection in crowd:
            read_until(connection, b"value of crowd")


def test_the_gateway_turns_away_what_is_past_its_limits(node, origin, raw):
    origin.hold()
    assert fetch(node, "/cache/other/k").code == 200
    request = f"GET /cache/{GROUP}/slow?timeout_ms=100000 HTTP/1.1\r\n\r\n".encode()
    for _ in range(6144):
        raw(request, http=True)
    wait_for_counter(node, "gets", 6144)
    read_until(raw(request, http=True), b"too many requests are waiting")
    assert fetch(node, "/cache/other/k").code == 200

    idle = [raw(b"", http=True) for _ in range(8192 - 6144)]
    assert fetch(node, "/healthz").code == 200
    assert idle[0].recv(1) == b""
    assert resident_bytes(node, "VmHWM") < 400 * MIB


def test_running_out_of_descriptors(node, within, raw, dial):
    with within(96) as bystander:
        most = descriptors(node) + 50
        resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (most, most))
        crowd = [raw(HANDSHAKE) for _ in range(100)] + [raw(b"", http=True) for _ in range(100)]
        wait_until(lambda: descriptors(node) == most, "the descriptors to run out")
        bystander.wait_for_rounds(20)
        with pytest.raises(covey.SourceError, match="Too many open files"):
            node.client.get(GROUP, "needs a new connection to its source")
        for connection in crowd:
            connection.close()
        wait_until(lambda: descriptors(node) < most - 40, "the descriptors to come back")
        assert dial(node).call("get", GROUP, "k") == ("ok", b"value of k")
        assert fetch(node, f"/cache/{GROUP}/k").code == 200
