"""SIGINT and SIGTERM end a node in good order. `stop` raises unless the exit status is 0."""

import signal

import pytest
from helpers import GROUP, TIMEOUT_OPTION, take, value_of, wait_for_state

from covey.testing import wait_until


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_node_stops_cleanly_and_frees_its_port(start, number):
    (node,) = start(1)
    node.client.get(GROUP, "key")

    node.stop(number)
    node.start()

    assert node.counter(GROUP, "entries") == 0


def test_a_leaving_node_tells_its_peers_and_finishes_its_requests(start, origin, dial):
    cluster = start()
    leaving = cluster["b"]
    direct, relayed = dial(leaving), dial(cluster["a"])
    first, second = take(2, cluster.keys_of("b"))
    origin.hold()
    requests = (
        direct.send("get", GROUP, first, TIMEOUT_OPTION),
        relayed.send("get", GROUP, second, TIMEOUT_OPTION),
    )
    origin.wait_for_loads(2)

    leaving.send_signal(signal.SIGTERM)
    wait_for_state(cluster["a"], "b", "leaving")
    origin.release()

    assert direct.reply(requests[0]) == ("ok", value_of(first))
    assert relayed.reply(requests[1]) == ("ok", value_of(second))
    leaving.wait_for_exit()


def test_a_stuck_load_does_not_keep_a_node_from_stopping(start, origin, dial):
    (node,) = start(1, settings={"handoff_time": "100ms"})
    client = dial(node)
    origin.hold()
    request = client.send("get", GROUP, "key", TIMEOUT_OPTION)
    origin.wait_for_loads(1)

    node.stop()

    assert client.reply(request)[0] == "unavailable"


def test_debug_logging_shows_each_requests_path_on_one_line(start):
    cluster = start(settings={"log": "debug"})
    key = next(cluster.keys_of("b", "forged\nline-"))

    cluster["a"].client.get(GROUP, key)

    for node in cluster["a"], cluster["b"]:
        wait_until(lambda node=node: "forged" in node.log, "the key in the log")
        assert "forged\n" not in node.log
