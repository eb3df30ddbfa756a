"""Nodes that join and leave pass their entries on, and the source hardly notices."""

import random
import signal

import pytest
from helpers import GROUP, Hammer, scaled, take, value_of, wait_for_state

from covey import Loaded
from covey.testing import wait_until

KEYS = range(scaled(100_000))


@pytest.fixture
def warm(start, origin):
    cluster = start(source=origin.source(batch=1000))
    assert len(cluster.client().get_many(GROUP, KEYS)) == origin.loads() == len(KEYS)
    return cluster


def readers(cluster):
    """Clients that know several endpoints: one that follows the ring, and one that does not."""

    def reader(client):
        def read():
            key, *others = random.sample(KEYS, 20)
            assert client.get(GROUP, key) == value_of(key)
            assert client.get_many(GROUP, others) == {key: value_of(key) for key in others}

        return read

    return Hammer(reader(cluster.client()), reader(cluster.client(route=False)))


def reloaded_share(cluster, origin):
    assert len(cluster.client().get_many(GROUP, KEYS)) == len(KEYS)
    return origin.loads() / len(KEYS) - 1


def test_growing_to_four_nodes_reloads_next_to_nothing(warm, origin):
    with readers(warm) as hammer:
        hammer.wait_for_rounds(10)
        newcomer = warm.add_node()
        hammer.wait_for_rounds(10)

    assert reloaded_share(warm, origin) <= 0.02
    assert newcomer.counter(GROUP, "entries") > 0.2 * len(KEYS)
    wait_until(
        lambda: warm.counter(GROUP, "entries") < 1.01 * len(KEYS), "the old owners to let go"
    )


def test_a_rolling_restart_reloads_next_to_nothing(warm, origin):
    with readers(warm) as hammer:
        for node in warm:
            hammer.wait_for_rounds(10)
            node.restart()
            warm.settle()

    assert reloaded_share(warm, origin) <= 0.02


def test_a_hand_off_does_not_lengthen_lifetimes(start, origin):
    cluster = start(ttl="10h")
    key = next(cluster.keys_of("b"))
    origin[key] = Loaded("value", 3600)
    before = cluster["b"].client.get_with_meta(GROUP, key).ttl

    cluster["b"].stop()

    assert 3400 < cluster["a"].client.get_with_meta(GROUP, key).ttl < before
    assert origin.loads() == 1


@pytest.fixture
def slow_handoff(start, origin):
    """Node b has begun to leave, with a hundred times more than it may pass on in a second."""
    cluster = start(hot_lease=0, settings={"handoff_rate": "20KiB", "handoff_time": "3s"})
    origin.default = bytes(4096)
    keys = take(500, cluster.keys_of("b"))
    for key in keys:
        cluster["b"].client.get(GROUP, key)
    cluster["b"].send_signal(signal.SIGTERM)
    for name in "ac":
        wait_for_state(cluster[name], "b", "leaving")
    yield cluster, keys
    if cluster["b"].running:
        cluster["b"].wait_for_exit()


def test_a_hand_off_keeps_to_its_rate_and_time(slow_handoff):
    cluster, _ = slow_handoff
    cluster["b"].wait_for_exit()
    assert 1 <= cluster.counter(GROUP, "handed_in") < 100


def test_a_hand_off_that_is_cut_short_has_passed_on_the_recent_entries(start, origin):
    settings = {"handoff_rate": "1MiB", "handoff_time": "1s"}
    cluster = start(settings=settings, source=origin.source(batch=1000))
    origin.default = bytes(400)
    keys = take(20_000, cluster.keys_of("b"))
    older, recent = keys[:10_000], keys[10_000:]
    cluster["b"].client.get_many(GROUP, older)
    cluster["b"].client.get_many(GROUP, recent)

    cluster["b"].stop()

    origin.default = None
    assert cluster["a"].client.get_many(GROUP, recent)
    assert not cluster["a"].client.get_many(GROUP, older)


def test_a_new_owner_asks_the_previous_one_and_revives_nothing(slow_handoff, origin):
    cluster, keys = slow_handoff
    assert len(cluster["a"].client.get_many(GROUP, keys[:10])) == 10
    assert origin.loads() == len(keys)

    origin.default = "new"
    cluster["c"].client.delete(GROUP, *keys)
    assert set(cluster["a"].client.get_many(GROUP, keys[::2]).values()) == {b"new"}
    cluster["b"].wait_for_exit()
    assert set(cluster["a"].client.get_many(GROUP, keys).values()) == {b"new"}


def test_a_value_that_is_set_as_its_owner_returns_can_be_read_at_once(start_plain):
    cluster = start_plain()
    cluster.client().set_many(GROUP, dict.fromkeys(range(scaled(5000)), b"other"))
    keys = cluster.keys_of("b")
    client = cluster["a"].client

    def set_and_get():
        batch = take(20, keys)
        client.set_many(GROUP, dict.fromkeys(batch, b"value"))
        assert client.get_many(GROUP, batch) == dict.fromkeys(batch, b"value")

    with Hammer(set_and_get) as hammer:
        for _ in range(10):
            hammer.wait_for_rounds(5)
            cluster["b"].restart()
            cluster.settle()
