"""Claims and swaps in a cluster that still has a released node, b."""

import signal

import pytest
from helpers import GROUP, Dealer, take

import covey
from covey.testing import Cluster


@pytest.fixture
def cluster(release, current, mixed_binary):
    settings = {"down_after": "20s", "handoff_rate": "64KiB", "handoff_time": "60s"}
    with Cluster({GROUP: {}}, settings=settings, binary=mixed_binary(current, b=release)) as nodes:
        yield nodes


@pytest.fixture
def client(cluster):
    with Dealer(cluster["a"].endpoint) as dealer:
        yield dealer


def test_with_a_released_owner_they_fail_clearly_and_change_nothing(cluster, client):
    key, absent = take(2, cluster.keys_of("b"))
    client.result("set", GROUP, key, b"old")

    for name in (key, absent):
        for operation, *operands in [
            ("claim",),
            ("renew", bytes(8)),
            ("fill", bytes(8), b"new"),
            ("release", bytes(8)),
            ("swap", None, b"new"),
            ("swap", b"old", None),
        ]:
            status, message = client.call(operation, GROUP, name, *operands)
            assert status == "bad_request"
            assert "node b, is of release 0.1.0" in message

    assert cluster["c"].client.get_many(GROUP, [key, absent]) == {key: b"old"}


@pytest.mark.parametrize("node", "ab")
def test_python_says_to_upgrade_and_runs_nothing(cluster, node):
    key = next(cluster.keys_of("b"))
    cache = cluster[node].client
    for call in (lambda: cache.get_or_set(GROUP, key, pytest.fail), lambda: cache.incr(GROUP, key)):
        with pytest.raises(covey.BadRequestError, match=r"release 0\.1\.0.*upgrade it"):
            call()


def test_a_write_through_a_released_node_voids_a_token(cluster, client):
    key = next(cluster.keys_of("c"))
    token = client.result("claim", GROUP, key, {"hold_ms": 60_000})["token"]

    cluster["b"].client.delete(GROUP, key)

    assert client.result("fill", GROUP, key, token, b"old") == {"kept": False}
    assert client.result("swap", GROUP, key, None, b"new")["swapped"]
    assert cluster["b"].client.get(GROUP, key) == b"new"


def test_they_see_the_values_that_a_released_node_is_handing_over(cluster, client):
    keys = take(200, cluster.keys_of("b"))
    old = bytes(10_000)
    for key in keys:
        client.result("set", GROUP, key, old)
    cluster["b"].send_signal(signal.SIGTERM)
    for node in "ac":
        cluster[node].wait_for_log("node b is leaving")

    for key in keys[:5]:
        assert client.result("swap", GROUP, key, old, b"new")["swapped"]
    for key in keys[5:10]:
        assert client.result("claim", GROUP, key) == {"value": old}
    cluster["b"].kill()
