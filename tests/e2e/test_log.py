"""The log shows each request at the debug level, and holds up nothing if nobody reads it."""

import re
import signal
import subprocess

import pytest
from helpers import GROUP, MIB, TIMEOUT, TIMEOUT_OPTION
from web import fetch

from covey.testing import wait_until

KEYS = 30_000


@pytest.fixture
def stalled(make_cluster, binary, cleanup, dial):
    """The process of a node that has logged KEYS gets into a pipe that nobody has read."""
    node = make_cluster({GROUP: {}}, 1, log="debug")["a"]
    node.write_config()
    command = [binary, "serve", node.config_path]
    process = cleanup.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
    cleanup.callback(process.kill)
    client = dial(node, rcvtimeo=20_000)
    for first in range(0, KEYS, 1000):
        assert client.call("mget", GROUP, list(range(first, first + 1000)))[0] == "ok"
    return process


def test_every_line_is_written_by_the_exit_or_counted_as_dropped(stalled):
    stalled.send_signal(signal.SIGTERM)
    log = stalled.communicate(timeout=TIMEOUT)[1]

    dropped = sum(map(int, re.findall(r"warning (\d+) log lines were dropped", log)))
    assert dropped > 0
    # The lines that say that it is leaving and has stopped may be among the dropped.
    assert KEYS <= log.count(f" get {GROUP} ") + dropped <= KEYS + 2
    assert stalled.returncode == 0


def test_a_node_exits_though_its_log_is_never_read(stalled):
    stalled.send_signal(signal.SIGTERM)

    assert stalled.wait(TIMEOUT) == 0


def test_http_requests_are_in_the_debug_log(start):
    (node,) = start(1, http=True, settings={"log": "debug"})

    for method, body in ("GET", None), ("PUT", b"secret"), ("GET", None), ("DELETE", None):
        assert fetch(node, f"/cache/{GROUP}/k", method, body).code == 200

    node.wait_for_log(f'delete {GROUP} "k"')
    assert re.findall(rf'(?:get|set|delete) {GROUP} "k".*', node.log) == [
        f'get {GROUP} "k": ok, after a load, owner a',
        f'set {GROUP} "k"',
        f'get {GROUP} "k": ok, hit, owner a',
        f'delete {GROUP} "k"',
    ]


def test_refusals_are_in_the_debug_log_from_either_entrance(start, dial):
    (node,) = start(1, http=True, settings={"log": "debug"}, max_value="1KiB")

    assert dial(node).call("get", "first", "k")[0] == "no_group"
    assert fetch(node, "/cache/second/k").code == 404
    assert fetch(node, f"/cache/{GROUP}/k", "PUT", bytes(2000)).code == 413

    node.wait_for_log('refused a request: no_group, there is no group "first"')
    node.wait_for_log('refused a request: no_group, there is no group "second"')
    node.wait_for_log("refused a request: too_large")


@pytest.mark.parametrize(
    ("method", "headers", "line"),
    [
        ("POST", {}, "bad_request, this path takes"),
        ("GET", {"Host": "elsewhere.example"}, "denied, without gateway.token"),
        ("PUT", {"Transfer-Encoding": "gzip"}, "bad_request, Transfer-Encoding"),
    ],
)
def test_the_gateways_own_refusals_are_in_the_debug_log(start, method, headers, line):
    (node,) = start(1, http=True, settings={"log": "debug"})

    fetch(node, f"/cache/{GROUP}/k", method, **headers)

    node.wait_for_log(f"refused a request: {line}")


def test_a_reply_that_turns_out_too_large_is_in_the_debug_log(start, origin, dial):
    (node,) = start(1, settings={"log": "debug"})
    node.client.set(GROUP, "k", bytes(MIB - 8))

    keys = ["k"] * 64 + ["m" * 1000]
    assert dial(node).call("mget", GROUP, keys, TIMEOUT_OPTION)[0] == "too_large"

    node.wait_for_log("refused a request: too_large, the reply would be over")


def test_a_refusal_for_unread_replies_is_in_the_debug_log(start, dial):
    (node,) = start(1, settings={"log": "debug"})
    node.client.set(GROUP, "k", bytes(MIB))
    non_reader = dial(node, rcvhwm=1, rcvbuf=4096)

    for _ in range(200):
        non_reader.send("get", GROUP, "k")

    node.wait_for_log("refused a request: overloaded, this connection has too many replies unread")


def test_a_failed_readiness_check_is_not_logged_as_a_refusal(start, origin, dial):
    (node,) = start(1, http=True, settings={"log": "debug"})
    origin.hold()
    dial(node).send("get", GROUP, "slow", TIMEOUT_OPTION)  # it keeps the node draining
    origin.wait_for_loads(1)

    node.send_signal(signal.SIGTERM)
    wait_until(lambda: fetch(node, "/readyz").code == 503, "the node to drain")
    origin.release()
    node.wait_for_exit()

    assert "refused a request" not in node.log
