"""The Loader, as a node sees it on the wire."""

import asyncio
import contextlib
import functools
import logging
import threading

import pytest
import zmq
from helpers import TIMEOUT, TIMEOUT_OPTION, Dealer

import covey
from covey import Loaded
from covey.testing import Port, wait_until

ANY_PORT = "tcp://127.0.0.1:*"


@contextlib.contextmanager
def serving(function, *, concurrency=64, **options):
    loader = covey.Loader(ANY_PORT, concurrency=concurrency)
    loader.group("g", **options)(function)
    with loader, Dealer(loader.endpoint) as node:
        yield node


def round_trip(node, *request):
    node.send(*request)
    return node.receive()[1:]


RESULTS = {
    b"bytes": b"\xff",
    b"text": "é",
    b"missing": None,
    b"brief": Loaded(b"x", 1.5),
    b"not kept": Loaded(b"y", 0),
    b"briefly missing": Loaded(None, 2),
}


def plain(key):
    return RESULTS[key]


async def awaitable(key):
    await asyncio.sleep(0)
    return RESULTS[key]


def batch(keys):
    return {key.decode(): RESULTS.get(key, KeyError(key)) for key in keys if key != b"missing"}


async def awaitable_batch(keys):
    return batch(keys)


@pytest.mark.parametrize(
    "function",
    [
        plain,
        awaitable,
        functools.partial(awaitable),
        lambda key: asyncio.sleep(0, plain(key)),
        batch,
        awaitable_batch,
    ],
)
def test_every_kind_of_function_answers_get_and_mget(function):
    failure = ["source_error", "KeyError: b'other'"]
    with serving(function, batch=function in (batch, awaitable_batch)) as node:
        assert round_trip(node, "get", "g", "bytes") == ["ok", b"\xff"]
        assert round_trip(node, "get", "g", "missing") == ["not_found", None]
        assert round_trip(node, "get", "g", "brief") == ["ok", b"x", {"ttl_ms": 1500}]
        assert round_trip(node, "get", "g", "not kept") == ["ok", b"y", {"ttl_ms": 0}]
        assert round_trip(node, "get", "g", "other") == failure
        assert round_trip(node, "mget", "g", ["text", "other"]) == ["ok", ["é".encode(), failure]]
        assert round_trip(node, "mget", "g", list(RESULTS)) == [
            "ok",
            [b"\xff", "é".encode(), None, b"x", b"y", None],
            {"ttl_ms": [None, None, None, 1500, 0, 2000]},
        ]


def test_a_codec_encodes_the_values():
    with serving(lambda key: Loaded({"id": int(key)}, 1), codec=covey.JSON) as node:
        assert round_trip(node, "get", "g", 7) == ["ok", b'{"id":7}', {"ttl_ms": 1000}]


def raise_(error):
    raise error


@pytest.mark.parametrize(
    ("function", "is_batch", "message"),
    [
        (lambda key: next(iter(())), False, "StopIteration"),
        (lambda key: raise_(OSError("\udcff")), False, "OSError: ?"),
        (lambda key: {"a": 1}, False, "a value is bytes"),
        (lambda key: Loaded(b"", -1), False, "ttl"),
        (lambda keys: 1 / 0, True, "ZeroDivisionError"),
        (lambda keys: [b"x"], True, "returns a dict"),
    ],
)
def test_an_error_in_the_function_is_a_source_error(function, is_batch, message, monkeypatch):
    logged = []  # not through caplog, whose report cannot hold a lone surrogate
    monkeypatch.setattr(logging.getLogger("covey.loader"), "filters", [logged.append])
    with serving(function, batch=is_batch) as node:
        status, text = round_trip(node, "get", "g", "key")
    assert status == "source_error"
    assert message in text
    assert [record.exc_info[0].__name__ for record in logged] == [text.partition(":")[0]]


def test_bad_requests_are_refused_and_the_loader_keeps_serving():
    with serving(plain) as node:
        node.socket.send(b"\xc1")
        assert node.receive()[:2] == [None, "bad_request"]
        for request in (
            ["set", "g", "k", "v"],
            ["get", "g"],
            ["get", "g", 0.5],
            ["mget", "g", "k"],
        ):
            assert node.call(*request)[0] == "bad_request"
        assert node.call("get", "other", "k")[0] == "no_group"
        assert node.call("ping")[0] == "ok"
        with Dealer(node.socket.last_endpoint.decode(), zmq.REQ) as plain_socket:
            assert plain_socket.call("get", "g", "bytes") == ("ok", b"\xff")


def test_loads_run_in_parallel_up_to_the_concurrency_limit():
    started, gate = [], threading.Event()

    def load(key):
        started.append(key)
        gate.wait(TIMEOUT)
        return key

    with serving(load, concurrency=4) as node:
        request = node.send("mget", "g", list(range(10)), TIMEOUT_OPTION)
        wait_until(lambda: len(started) == 4, "four loads")
        assert node.call("get", "g", "too late", {"timeout_ms": 50})[0] == "timeout"
        assert len(started) == 4
        gate.set()
        assert node.reply(request) == ("ok", [b"%d" % number for number in range(10)])
    assert b"too late" not in started


def test_stop_from_another_thread_lets_running_loads_finish():
    started, gate = threading.Event(), threading.Event()
    with Port() as port, Dealer(port.endpoint) as node:
        loader = covey.Loader(port.endpoint, grace=TIMEOUT)

        @loader.group("g")
        def load(key):
            started.set()
            gate.wait(TIMEOUT)
            return key

        server = threading.Thread(target=loader.serve, daemon=True)
        server.start()
        request = node.send("get", "g", "key", TIMEOUT_OPTION)
        assert started.wait(TIMEOUT)
        loader.stop()
        gate.set()

        assert node.reply(request) == ("ok", b"key")
        server.join(TIMEOUT)
        assert not server.is_alive()


def test_serve_async_runs_functions_on_the_callers_loop():
    async def main():
        loop = asyncio.get_running_loop()
        with Port() as port, Dealer(port.endpoint) as node:
            loader = covey.Loader(port.endpoint)

            @loader.group("g")
            async def load(key):
                loader.stop()
                return str(asyncio.get_running_loop() is loop)

            request = node.send("get", "g", "key")
            await loader.serve_async()
            return node.reply(request)

    assert asyncio.run(main()) == ("ok", b"True")


def test_setup_errors():
    with covey.Loader(ANY_PORT) as first:
        with pytest.raises(OSError, match=f"cannot listen on {first.endpoint}"):
            covey.Loader(first.endpoint).start()
        with pytest.raises(RuntimeError, match="already serving"):
            first.serve()
        with pytest.raises(TypeError, match="group's name"):
            first.group(plain)
        first.group("g")(plain)
        with pytest.raises(ValueError, match="already has a function"):
            first.group("g")(plain)
