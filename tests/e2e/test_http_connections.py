"""The gateway frees connections whose clients have gone, and no crowd keeps a health check out."""

import contextlib
import os
import resource
import socket
import ssl
from dataclasses import dataclass

import pytest
from helpers import GROUP, MIB, TIMEOUT, Hammer, value_of, wait_for_counter
from servers import make_certificate
from web import connect, fetch, read_response

from covey.testing import Node, Port, wait_until

AT = f"/cache/{GROUP}/"
GET = f"GET {AT}k HTTP/1.1\r\n\r\n".encode()
PUT = f"PUT {AT}k HTTP/1.1\r\n".encode()
PART_OF_A_HANDSHAKE = b"\x16\x03\x01\x02\x00\x01"
UNFINISHED = {
    "nothing": b"",
    "line": GET[:10],
    "header": GET[:-2] + b"Accept: te",
    "long header": GET[:-2] + b"Accept: " + b"x" * 20_000,
    "no body": PUT + b"Content-Length: 9\r\n\r\n",
    "body": PUT + b"Content-Length: 9\r\n\r\nhalf",
    "chunk size": PUT + b"Transfer-Encoding: chunked\r\n\r\n1\r\nv\r\n1",
    "trailer": PUT + b"Transfer-Encoding: chunked\r\n\r\n0\r\nLate: ",
    "no next request": GET,
    "next request": GET + GET[:10],
}
DESCRIPTORS, PLACES, CROWD = 128, 64, 110
SOON = 15  # seconds: before the gateway's deadlines would end a connection anyway


@dataclass
class Gateway:
    node: Node
    tls: ssl.SSLContext | None
    cleanup: contextlib.ExitStack

    def send(self, data, *, raw=False):
        """A new connection. What is sent stays with the system until it is flushed or ended."""
        host, _, port = self.node.listing["http"].rpartition(":")
        connection = socket.create_connection((host, int(port)), SOON)
        if self.tls and not raw:
            connection = self.tls.wrap_socket(connection, server_hostname="localhost")
        self.cleanup.enter_context(connection)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
        connection.sendall(data)
        return connection

    def crowd(self, data, count=CROWD, **options):
        connections = [flush(self.send(data, **options)) for _ in range(count)]
        self.cleanup.callback(close_all, connections)
        return connections

    def connect(self):
        connection = connect(self.node.listing["http"], self.tls)
        connection.timeout = SOON
        return self.cleanup.enter_context(contextlib.closing(connection))

    def check_health(self):
        with contextlib.closing(self.connect()) as connection:
            connection.request("GET", "/healthz")
            assert read_response(connection).code == 200

    def counter(self, name):
        return self.node.client.stats()["counters"][name]

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.node.pid}/fd"))

    def limit_descriptors(self):
        resource.prlimit(self.node.pid, resource.RLIMIT_NOFILE, (DESCRIPTORS, DESCRIPTORS))


def flush(connection):
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
    return connection


def close_all(connections):
    for connection in connections:
        connection.close()


def end(connection):
    """Sends the end together with the last data, which is when libmicrohttpd misses it."""
    socket.socket.shutdown(connection, socket.SHUT_WR)
    return connection


def read_to_end(connection):
    return b"".join(iter(lambda: connection.recv(MIB), b""))


@pytest.fixture(params=["plain", "tls"])
def gateway(request, start, tmp_path, cleanup):
    settings, tls = {}, None
    if request.param == "tls":
        certificate, key = make_certificate(tmp_path)
        settings = {"gateway": {"tls_cert": certificate, "tls_key": key}}
        tls = ssl.create_default_context(cafile=certificate)
    (node,) = start(1, http=True, settings=settings)
    node.client.set(GROUP, "k", b"v")
    return Gateway(node, tls, cleanup)


plain = pytest.mark.parametrize("gateway", ["plain"], indirect=True)


def test_a_connection_that_ends_at_any_point_is_freed_at_once(gateway):
    before = gateway.descriptors()
    ended = [end(gateway.send(data)) for data in UNFINISHED.values() for _ in range(3)]
    if gateway.tls:
        ended += [end(gateway.send(PART_OF_A_HANDSHAKE, raw=True)) for _ in range(3)]

    for connection in ended:
        with contextlib.suppress(ssl.SSLError):
            read_to_end(connection)

    wait_until(lambda: gateway.descriptors() <= before, "the descriptors to be freed", SOON)
    wait_until(lambda: gateway.counter("http_connections") == 0, "the gauge to fall", SOON)
    assert gateway.node.client.get(GROUP, "k") == b"v"


def test_all_that_came_before_the_end_is_answered(gateway):
    large = bytes(MIB)
    put = f"PUT {AT}large HTTP/1.1\r\nContent-Length: {MIB}\r\n\r\n".encode() + large
    gets = (f"GET {AT}{key} HTTP/1.1\r\n\r\n".encode() for key in ["k", "large", "missed"])

    responses = read_to_end(end(gateway.send(put + b"".join(gets))))

    assert responses.count(b"HTTP/1.1 200 OK\r\n") == 4
    assert large in responses
    assert responses.endswith(value_of("missed"))


@pytest.mark.parametrize("kind", ["nothing", "header", "body", "no next request"])
def test_a_health_check_gets_through_a_crowd(gateway, kind):
    gateway.limit_descriptors()
    gateway.crowd(UNFINISHED[kind], raw=kind == "nothing")

    gateway.check_health()

    assert gateway.counter("http_displaced") > 0
    assert gateway.counter("http_connections") <= PLACES
    assert gateway.node.client.get(GROUP, "new") == value_of("new")  # descriptors are left


@plain
@pytest.mark.unsanitized
def test_a_health_check_gets_through_clients_that_do_not_read(gateway):
    gateway.node.client.set(GROUP, "k", bytes(9 * MIB // 2))
    gateway.limit_descriptors()
    gateway.crowd(GET)
    wait_for_counter(gateway.node, "gets", PLACES)

    gateway.check_health()


@plain
def test_a_health_check_gets_through_clients_that_are_never_idle(gateway):
    gateway.limit_descriptors()
    busy = [gateway.connect() for _ in range(PLACES)]

    def ask_on_all():
        with contextlib.suppress(OSError):  # on a slow machine, one is idle for long enough
            for connection in busy:
                connection.request("GET", AT + "k")
            for connection in busy:
                assert read_response(connection).code == 200
            return
        close_all(busy)

    with Hammer(ask_on_all) as hammer:
        hammer.wait_for_rounds(2)
        gateway.check_health()


def test_a_crowd_displaces_neither_an_upload_nor_a_kept_connection(gateway):
    gateway.limit_descriptors()
    kept, upload = gateway.connect(), gateway.connect()
    kept.request("GET", AT + "k")
    assert read_response(kept).body == b"v"
    upload.request("PUT", AT + "k", bytes(10_000), {"Content-Length": "10001"})
    wait_until(lambda: gateway.counter("http_requests") == 2, "the upload to begin")

    gateway.crowd(PART_OF_A_HANDSHAKE if gateway.tls else GET[:10], 2 * PLACES, raw=True)
    gateway.check_health()

    upload.send(b"!")
    assert read_response(upload).code == 200
    kept.request("GET", AT + "k")
    assert read_response(kept).body == bytes(10_000) + b"!"


@plain
@pytest.mark.unsanitized
@pytest.mark.parametrize("data", [b"", f"GET {AT}slow?timeout_ms=60000 HTTP/1.1\r\n\r\n".encode()])
def test_a_health_check_gets_through_when_other_clients_have_the_descriptors(
    gateway, origin, dial, data
):
    assert gateway.node.client.get(GROUP, "warm")
    origin.hold()
    dial(gateway.node).send("get", GROUP, "slow", {"timeout_ms": TIMEOUT * 1000})
    origin.wait_for_loads(2)
    gateway.limit_descriptors()
    while gateway.descriptors() < DESCRIPTORS - 20:
        dial(gateway.node).call("ping")
    gateway.crowd(data, 30)
    wait_until(
        lambda: gateway.descriptors() == DESCRIPTORS or gateway.counter("http_displaced"),
        "the descriptors to run out",
    )

    gateway.check_health()


def test_a_token_that_is_withdrawn_during_an_upload_writes_nothing(start, cleanup):
    (node,) = start(1, http=True, settings={"gateway": {"token": "sesame"}})
    upload = cleanup.enter_context(contextlib.closing(connect(node.listing["http"])))
    upload.request(
        "PUT", AT + "k", b"ha", {"Content-Length": "4", "Authorization": "Bearer sesame"}
    )
    wait_until(lambda: node.client.stats()["counters"]["http_requests"], "the upload to begin")
    node.overrides["gateway"] = {"token": "barley"}
    node.reload()

    upload.send(b"lf")

    assert read_response(upload).failure == (401, "denied")
    assert node.client.get(GROUP, "k") == value_of("k")


def test_the_gateway_listens_on_ipv6(make_cluster, cleanup):
    (node,) = cluster = make_cluster({GROUP: {}}, 1)
    node.listing["http"] = f"[::1]:{cleanup.enter_context(Port()).number}"
    cluster.start()

    assert fetch(node, AT + "k", "PUT", b"v").code == 200
    assert fetch(node, AT + "k").body == b"v"
    assert fetch(node, AT + "k", Host="[2001:db8::1]").failure == (403, "denied")
