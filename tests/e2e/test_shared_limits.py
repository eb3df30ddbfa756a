"""Every entrance shares a group's limits, and one group's waiting gets crowd out nobody else."""

import resource
import select
import socket
import struct

import pytest
from helpers import (
    GROUP,
    MIB,
    TIMEOUT,
    TIMEOUT_OPTION,
    Dealer,
    Origin,
    take,
    value_of,
    wait_for_counter,
)
from web import fetch

from covey.testing import wait_until

MOST_WAITING_GETS = 6144
HOUR = {"timeout_ms": 3_600_000}
SLOW_GET = f"GET /cache/{GROUP}/slow?timeout_ms=3600000 HTTP/1.1\r\n\r\n".encode()


@pytest.fixture
def other_origin(cleanup):
    return cleanup.enter_context(Origin(["other"]))


@pytest.fixture
def node(make_cluster, origin, other_origin, cleanup):
    """GROUP's source is stalled. The group "other" has one that works."""
    groups = {
        GROUP: {"source": origin.source(), "memory": "256MiB"},
        "other": {"source": other_origin.source()},
    }
    (node,) = cluster = make_cluster(groups, 1, http=True)
    cleanup.callback(origin.release)
    cleanup.callback(other_origin.release)
    cluster.start()
    origin.hold()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return node


@pytest.fixture
def send_http(node, cleanup):
    """send_http(data) gives a new connection to the gateway, on which the bytes have been sent."""
    host, _, port = node.listing["http"].rpartition(":")

    def send(data=SLOW_GET):
        connection = cleanup.enter_context(socket.create_connection((host, int(port)), TIMEOUT))
        connection.sendall(data)
        return connection

    return send


def waiting_bytes(node):
    return node.counter(GROUP, "waiting_bytes")


def start_slow_load(node, origin, dial):
    """Returns what is left waiting: the load and one get."""
    dial(node).send("get", GROUP, "slow", HOUR)
    origin.wait_for_loads(1)
    return waiting_bytes(node)


def read_to_end(connection):
    return b"".join(iter(lambda: connection.recv(MIB), b""))


def wait_for_probe(connection):
    urgent = select.poll()
    urgent.register(connection, select.POLLPRI)
    assert urgent.poll(TIMEOUT * 1000)


def flood_with_few_descriptors(node, send_http, gets):
    """With 1,024 descriptors, 672 gets may wait."""
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (1024, 1024))
    before = node.counter(GROUP, "gets")
    for sent in range(1, gets + 1):
        send_http()
        if sent % 50 == 0 or sent == gets:
            wait_for_counter(node, "gets", before + sent)


def assert_others_are_served(node):
    assert fetch(node, "/cache/other/k", "DELETE").code == 200
    assert fetch(node, "/cache/other/k").body == b"value of k"
    assert fetch(node, f"/cache/{GROUP}/k", "PUT", b"v").code == 200
    assert fetch(node, f"/cache/{GROUP}/k", "DELETE").code == 200


def test_http_callers_that_have_hung_up_hold_nothing(node, origin, dial, send_http):
    before = start_slow_load(node, origin, dial)

    for sent in range(1, 6201):
        send_http().close()
        if sent % 200 == 0:
            wait_for_counter(node, "gets", 1 + sent)

    assert_others_are_served(node)
    wait_until(lambda: waiting_bytes(node) == before, "the gets to be cancelled")
    assert origin.loads() == 1


def test_an_http_caller_that_resets_its_connection_holds_nothing(node, origin, dial, send_http):
    before = start_slow_load(node, origin, dial)
    connection = send_http()
    wait_until(lambda: waiting_bytes(node) > before, "the get to wait")

    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()

    wait_until(lambda: waiting_bytes(node) == before, "the get to be cancelled")


def test_an_http_caller_that_has_only_finished_sending_gets_its_answer(node, origin, send_http):
    send_http(b"")  # libmicrohttpd treats its oldest connection differently
    connection = send_http()
    connection.shutdown(socket.SHUT_WR)
    wait_for_probe(connection)

    origin.release()

    response = read_to_end(connection)
    assert response.startswith(b"HTTP/1.1 200 OK\r\n")
    assert response.endswith(b"\r\n\r\nvalue of slow")


@pytest.mark.parametrize(
    "line", ["GET /cache/other/k", "DELETE /cache/other/k", "PUT /cache/other/k"]
)
def test_a_short_wait_is_answered_after_a_half_close(send_http, line):
    send_http(b"")
    connection = send_http(f"{line} HTTP/1.1\r\nContent-Length: 1\r\n\r\nv".encode())
    connection.shutdown(socket.SHUT_WR)

    assert read_to_end(connection).startswith(b"HTTP/1.1 200 OK\r\n")


def test_an_http_caller_that_closes_after_the_probe_holds_nothing(node, origin, dial, send_http):
    before = start_slow_load(node, origin, dial)
    connection = send_http()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_LINGER2, 3)  # a minute by default
    connection.shutdown(socket.SHUT_WR)
    wait_for_probe(connection)
    with pytest.raises(BlockingIOError):  # this takes the urgent byte, so closing sends no reset
        connection.setblocking(False)
        connection.recv(1)
    assert waiting_bytes(node) > before

    connection.close()

    wait_until(lambda: waiting_bytes(node) == before, "the get to be cancelled")


def test_waiting_gets_leave_descriptors_for_writes(node, dial, send_http):
    flood_with_few_descriptors(node, send_http, 1100)

    assert node.counter(GROUP, "overloads") == 1100 - 672
    assert_others_are_served(node)
    assert dial(node).call("delete", GROUP, "k")[0] == "ok"


def test_a_stalled_group_does_not_displace_anothers_half_closed_caller(
    node, other_origin, send_http
):
    flood_with_few_descriptors(node, send_http, 700)
    assert node.counter(GROUP, "overloads") > 0
    other_origin.hold()
    connection = send_http(b"GET /cache/other/k?timeout_ms=3600000 HTTP/1.1\r\n\r\n")
    connection.shutdown(socket.SHUT_WR)
    other_origin.wait_for_loads(1)

    assert fetch(node, "/healthz").code == 200  # by now the gateway has seen the shutdown
    refused = send_http()
    wait_for_counter(node, "gets", 701)
    other_origin.release()

    assert read_to_end(connection).startswith(b"HTTP/1.1 200 OK\r\n")
    assert refused.recv(MIB).startswith(b"HTTP/1.1 503 ")


def test_a_half_closed_caller_is_the_first_of_its_group_to_be_displaced(node, send_http):
    half_closed = send_http()
    half_closed.shutdown(socket.SHUT_WR)
    wait_for_probe(half_closed)

    flood_with_few_descriptors(node, send_http, 672)

    assert half_closed.recv(MIB).startswith(b"HTTP/1.1 503 ")
    assert node.counter(GROUP, "overloads") == 1


@pytest.mark.unsanitized
def test_a_stalled_groups_http_gets_leave_room_for_writes_and_other_groups(node, send_http):
    for _ in range(6200):
        send_http()
    wait_for_counter(node, "gets", 6200)
    assert node.counter(GROUP, "overloads") == 6200 - MOST_WAITING_GETS

    assert_others_are_served(node)

    # The other group's miss has taken the place of one of the stalled gets.
    assert node.counter(GROUP, "overloads") == 6200 - MOST_WAITING_GETS + 1
    assert node.counter("other", "overloads") == 0


def test_a_zeromq_client_that_has_gone_holds_nothing(node, origin, dial):
    stays = dial(node)
    request = stays.send("get", GROUP, "slow", HOUR)
    origin.wait_for_loads(1)
    before = waiting_bytes(node)

    with Dealer(node.endpoint) as goes:
        for _ in range(1000):
            goes.send("get", GROUP, "slow", HOUR)
            goes.send("mget", GROUP, ["slow", "slow"], HOUR)
        wait_for_counter(node, "gets", 3001)
    newcomer = dial(node)  # it is likely to be given the same descriptor
    assert newcomer.call("ping")[0] == "ok"

    wait_until(lambda: waiting_bytes(node) == before, "the gets to be cancelled")
    origin.release()
    assert stays.reply(request) == ("ok", b"value of slow")


def test_a_client_with_its_own_routing_id_gets_its_reply_after_reconnecting(node, origin, dial):
    before = start_slow_load(node, origin, dial)
    with Dealer(node.endpoint, routing_id=b"mine") as first:
        request = first.send("get", GROUP, "slow", HOUR)
        wait_until(lambda: waiting_bytes(node) > before, "the get to wait")
    kept = waiting_bytes(node)
    with Dealer(node.endpoint) as marker:  # once its get is cancelled, the node has looked at both
        marker.send("get", GROUP, "slow", HOUR)
        wait_for_counter(node, "gets", 3)
    wait_until(lambda: waiting_bytes(node) == kept, "the other get to be cancelled")

    second = dial(node, routing_id=b"mine")
    assert second.call("ping")[0] == "ok"
    origin.release()

    assert second.reply(request) == ("ok", b"value of slow")


def test_http_gets_share_the_groups_limit_with_zeromq(node, dial):
    client = dial(node)
    while node.counter(GROUP, "overloads") == 0:
        client.send("mget", GROUP, ["k" * 4000] * 1000, HOUR)
        client.call("ping")

    refused = fetch(node, f"/cache/{GROUP}/slow")

    assert refused.failure == (503, "overloaded")
    assert refused.json["message"] == f"too many requests are waiting in group {GROUP}"
    assert_others_are_served(node)


def test_the_hits_that_mgets_hold_do_not_overload_other_misses(node, origin, dial):
    keys, value = list(range(34)), bytes(MIB)
    for key in keys:
        node.client.set(GROUP, key, value)
    clients = dial(node), dial(node)
    requests = [client.send("mget", GROUP, [*keys, "slow"], TIMEOUT_OPTION) for client in clients]
    wait_for_counter(node, "gets", 2 * 35)
    origin.wait_for_loads(1)
    release = origin.let_new_loads_pass()

    assert node.client.get(GROUP, "a") == b"value of a"
    assert dial(node).call("mget", GROUP, [0, "b"]) == ("ok", [value, b"value of b"])
    assert fetch(node, f"/cache/{GROUP}/c").body == b"value of c"
    assert waiting_bytes(node) > 68 * MIB
    release()

    for client, request in zip(clients, requests, strict=True):
        assert client.reply(request) == ("ok", [value] * 34 + [b"value of slow"])
    assert node.counter(GROUP, "overloads") == 0
    wait_until(lambda: waiting_bytes(node) == 0, "the hits to be let go")


def test_the_values_that_mgets_hold_from_a_peer_count_as_hits(start, origin, dial):
    cluster = start(2, memory="256MiB", hot_lease=0)
    *keys, slow = take(35, cluster.keys_of("b"))
    value = bytes(MIB)
    for key in keys:
        cluster["b"].client.set(GROUP, key, value)
    origin.hold()
    clients = dial(cluster["a"]), dial(cluster["a"])
    requests = []
    for client in clients:
        requests.append(client.send("mget", GROUP, [*keys, slow], TIMEOUT_OPTION))
        wait_until(lambda: waiting_bytes(cluster["a"]) > 34 * MIB * len(requests), "the values")

    assert dial(cluster["a"]).call("mget", GROUP, keys[:3]) == ("ok", [value] * 3)
    origin.release()
    for client, request in zip(clients, requests, strict=True):
        assert client.reply(request) == ("ok", [value] * 34 + [value_of(slow)])
    wait_until(lambda: waiting_bytes(cluster["a"]) == 0, "the values to be let go")


def test_an_idle_group_takes_an_mget_with_long_keys_and_a_full_reply(start, origin, dial):
    cluster = start(2, memory="256MiB", hot_lease=0)
    *keys, missing = take(63, cluster.keys_of("b"))
    long_key = next(cluster.keys_of("a", prefix="k" * 4000))
    cluster["a"].client.set(GROUP, long_key, b"v")
    for key in keys:
        cluster["b"].client.set(GROUP, key, bytes(MIB))

    asked = [long_key] * 9900 + keys + [missing]
    status, values = dial(cluster["a"]).call("mget", GROUP, asked, TIMEOUT_OPTION)

    assert status == "ok"
    assert [value for value in values if isinstance(value, list)] == []
    assert values == [b"v"] * 9900 + [bytes(MIB)] * 62 + [value_of(missing)]
    wait_until(lambda: waiting_bytes(cluster["a"]) == 0, "the values to be let go")


def test_many_small_hits_do_not_overload_other_misses_either(node, origin, dial):
    start_slow_load(node, origin, dial)
    origin.let_new_loads_pass()
    node.client.set(GROUP, "k", b"v")
    client = dial(node)
    for _ in range(120):
        client.send("mget", GROUP, ["k"] * 9999 + ["slow"], HOUR)
    # A million hits take long under TSan.
    wait_until(lambda: node.counter(GROUP, "gets") > 120 * 10_000, "the mgets", timeout=150)

    assert node.client.get(GROUP, "a") == b"value of a"
    assert node.counter(GROUP, "overloads") == 0


def test_the_hits_that_mgets_hold_are_bounded_and_leave_room_for_small_ones(node, origin, dial):
    keys = list(range(34))
    for key in keys:
        node.client.set(GROUP, key, bytes(MIB))
    client = dial(node)
    for _ in range(4):
        client.send("mget", GROUP, [*keys, "slow"], HOUR)
    wait_until(lambda: waiting_bytes(node) > 4 * 34 * MIB, "the mgets to wait")
    origin.wait_for_loads(1)
    origin.let_new_loads_pass()

    assert client.call("mget", GROUP, [*keys, "slow"])[0] == "overloaded"
    assert client.call("mget", GROUP, [0, "b"]) == ("ok", [bytes(MIB), b"value of b"])
    assert waiting_bytes(node) < 192 * MIB
