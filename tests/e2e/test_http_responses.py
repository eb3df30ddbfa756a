"""How the http source reads a response: its framing, its encodings and its errors."""

import gzip
import random
import zlib

import pytest
from helpers import GROUP, MIB
from scripted import Closing, ScriptedServer, response

import covey
from covey.testing import Cluster

MAX_VALUE = 100_000


@pytest.fixture(scope="module")
def server():
    with ScriptedServer() as server:
        yield server


@pytest.fixture(scope="module")
def node(server):
    with Cluster(
        {GROUP: {"source": server.source(redirects=3), "max_value": MAX_VALUE}}, 1
    ) as cluster:
        yield cluster["a"]


def test_a_long_body_does_not_hide_a_redirect_or_an_error(node, server):
    body = b"the disk is full" + bytes(200_000)
    key = server.add(response(f"Location: /{server.add(response())}", code=302, body=body))
    assert node.client.get(GROUP, key) == b"value"
    with pytest.raises(covey.SourceError, match="the disk is full"):
        node.client.get(GROUP, server.add(response(code=500, body=body)))


@pytest.mark.parametrize("code", [206, 304])
def test_what_was_not_asked_for_is_no_value(node, server, code):
    key = server.add(
        response("Cache-Control: max-age=100", f"Location: /{server.add(response())}", code=code)
    )
    with pytest.raises(covey.SourceError, match=f"answered {code}"):
        node.client.get(GROUP, key)


@pytest.mark.parametrize("reset", [False, True])
def test_a_response_that_is_cut_off_anywhere_is_an_error(node, server, reset):
    chunked = (
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nva\r\n3\r\nlue\r\n0\r\n\r\n"
    )
    chunked = chunked[:-1]  # libcurl does not wait for that byte, which follows the last chunk
    interim = b"HTTP/1.1 100 Continue\r\n\r\n" + response()
    for whole in (interim, chunked, response(code=404), response(code=204, body=b"")):
        for size in range(0, len(whole), 5 if reset else 1):
            key = server.add(Closing(whole[:size], reset))
            with pytest.raises(covey.SourceError):
                pytest.fail(f"{whole[:size]} gave {node.client.get(GROUP, key)}")


def test_a_body_must_have_the_length_that_is_declared(node, server):
    assert node.client.get(GROUP, server.add(Closing(b"HTTP/1.0 200 OK\r\n\r\nvalue"))) == b"value"
    assert node.client.get(GROUP, server.add(response("Content-Length: 5"))) == b"value"
    overflowing = b"HTTP/1.1 200 OK\r\nContent-Length: %s\r\n\r\n" % (b"9" * 30)
    for reply in (response("Content-Length: 50"), overflowing):
        with pytest.raises(covey.SourceError, match="Content-Length"):
            node.client.get(GROUP, server.add(Closing(reply)))


def encoded(coding, body, code=200):
    return response(f"Content-Encoding: {coding}", body=body, code=code)


def test_bodies_are_decoded(node, server):
    value = random.randbytes(MAX_VALUE)  # it grows when it is encoded
    for coding, body in [
        ("gzip", gzip.compress(value)),
        ("X-GZIP, identity", gzip.compress(value[:9]) + gzip.compress(value[9:])),
        ("deflate", zlib.compress(value)),
        ("deflate", zlib.compress(value)[2:-4]),
        ("identity", value),
        ("UTF-8", value),
    ]:
        assert node.client.get(GROUP, server.add(encoded(coding, body))) == value, coding
    assert node.client.get(GROUP, server.add(encoded("gzip", gzip.compress(b"")))) == b""
    for code in (200, 204):
        assert node.client.get(GROUP, server.add(encoded("gzip", b"", code))) == b""
    assert node.client.get(GROUP, server.add(encoded("br", b"?", 404))) is None
    with pytest.raises(covey.SourceError, match=r"answered 500.*the disk is full"):
        node.client.get(GROUP, server.add(encoded("gzip", gzip.compress(b"the disk is full"), 500)))


def test_chunks_are_decoded_whatever_length_is_declared(node, server):
    body = gzip.compress(b"value")
    head = response("Content-Encoding: gzip", "Transfer-Encoding: chunked", body=b"")
    key = server.add(head + b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body))
    assert node.client.get(GROUP, key) == b"value"


def test_decoding_stops_at_max_value(node, server):
    # The second has no end, which a decoder that stops in time never finds out.
    for body in (gzip.compress(bytes(MAX_VALUE + 1)), gzip.compress(bytes(MIB))[:-4]):
        with pytest.raises(covey.TooLargeError):
            node.client.get(GROUP, server.add(encoded("gzip", body)))


def test_what_cannot_be_decoded_is_an_error(node, server):
    packed, deflated = gzip.compress(b"value"), zlib.compress(b"value")
    transfer = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n" + packed
    for reply, message in [
        *((encoded("gzip", packed[:size]), "cut off") for size in range(1, len(packed))),
        *((encoded("deflate", deflated[:size]), "cut off") for size in range(1, len(deflated))),
        (encoded("gzip", packed[:-8] + bytes(8)), "damaged"),
        (encoded("gzip", packed + b"more"), "damaged"),
        (encoded("deflate", deflated + b"more"), "damaged"),
        (encoded("br", b"value"), 'Content-Encoding "br"'),
        (encoded("gzip, gzip", gzip.compress(packed)), "more than one"),
        (Closing(transfer), "Transfer-Encoding"),
        (Closing(response(*["X: " + "x" * 1000] * 280)), "bytes of headers"),
    ]:
        with pytest.raises(covey.SourceError, match=message):
            node.client.get(GROUP, server.add(reply))


@pytest.mark.parametrize(
    "closing", [Closing(), Closing(reset=True), Closing(response("Connection: close", code=408))]
)
def test_a_connection_that_closes_as_it_is_reused_fails_no_load(node, server, closing):
    for _ in range(30):
        key = server.add(lambda request: closing if request.is_reused else response())
        assert node.client.get(GROUP, key) == b"value"


@pytest.mark.parametrize(
    ("path", "echo", "is_shown"),
    [
        ("/{key}", "bad credentials: Basic dXNlcjpodW50ZXIy", False),
        ("/bot123456SECRETTOKEN/{key}", "Cannot GET /bot123456SECRETTOKEN/k", False),
        ("/{key}?sig=ab%2Fcd%2BSECRETSECRET%3D", "bad sig ab/cd+SECRETSECRET=", False),
        ("/{key}", 'bad key "wJalr\\/XUtn', False),
        ("/{key}", "bad key ...7MDENGbPx", False),
        ("/{key}?format=json", "the id has the wrong format", True),
    ],
)
def test_an_error_s_body_is_shown_unless_it_has_a_secret(
    server, serve_source, path, echo, is_shown
):
    url = server.url.replace("//", "//user:hunter2@") + path
    server[path[1:].replace("{key}", "echo")] = response(code=403, body=echo.encode())
    source = server.source(url=url, headers={"X-Api-Key": "wJalr/XUtnFEMIK7MDENGbPx"})
    with pytest.raises(covey.SourceError, match="answered 403" + (": " if is_shown else "$")):
        serve_source(source).client.get(GROUP, "echo")
