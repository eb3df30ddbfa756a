"""Which node a request goes to, and what happens when that node fails."""

import socket

import pytest
from helpers import GROUP, take, value_of, wait_for_counter

import covey
from covey.testing import Port, wait_until


def gets_by_node(cluster):
    return {node.name: node.counter(GROUP, "gets") for node in cluster}


def test_a_client_learns_the_ring_by_itself_and_goes_to_the_owners(connect, cluster):
    cache = connect(cluster["a"].endpoint)
    remote_key = next(cluster.keys_of("c"))
    wait_until(lambda: cache.get_with_meta(GROUP, remote_key).via == "cache", "the client to learn")
    fetches = cluster.counter(GROUP, "peer_fetches")

    for number in range(50):
        cache.get(GROUP, number)
    assert len(cache.get_many(GROUP, range(1000))) == 1000

    assert cluster.counter(GROUP, "peer_fetches") == fetches


def test_with_routing_off_only_the_given_endpoint_is_used(connect, cluster):
    cache = connect(cluster["b"].endpoint, route=False)
    cache.cluster()
    cache.get_many(GROUP, range(100))
    assert gets_by_node(cluster) == {"a": 0, "b": 100, "c": 0}

    cluster["b"].kill()
    with pytest.raises(covey.UnavailableError):
        cache.get(GROUP, 1)


def test_a_stale_member_list_still_works_and_is_refreshed(connect, cluster):
    cache = connect(cluster["a"].endpoint)
    cache.cluster()
    cluster.add_node("d")
    cluster.remove_node("a")

    assert len(cache.get_many(GROUP, range(100))) == 100
    key = next(cluster.keys_of("d"))
    wait_until(lambda: cache.get_with_meta(GROUP, key).via == "cache", "the client to find d")


def test_with_nothing_listening_the_error_comes_before_the_timeout(connect):
    with Port() as first, Port() as second:
        cache = connect([first.endpoint, second.endpoint], timeout=3600)
        for call in (cache.ping, lambda: cache.set(GROUP, "key", "value")):
            with pytest.raises(covey.UnavailableError) as caught:
                call()
            assert first.endpoint in str(caught.value)
            assert second.endpoint in str(caught.value)


def test_a_host_name_that_does_not_resolve_is_skipped(connect, cluster):
    too_long = f"tcp://{'x' * 70}:7001"
    assert connect([too_long, cluster["b"].endpoint]).ping()["node"] == "b"


def test_reads_and_unsent_writes_fail_over_from_a_dead_node(connect, cluster):
    key = next(cluster.keys_of("a"))
    reader, writer = connect(cluster.endpoints), connect(cluster.endpoints)
    reader.cluster()
    writer.cluster()

    cluster["a"].kill()
    cluster.settle()

    assert reader.get(GROUP, key) == value_of(key)
    assert writer.set(GROUP, key, "new").unreached == ["a"]
    assert connect(cluster.endpoints).delete(GROUP, *range(30)).unreached == ["a"]


def test_a_restart_between_calls_goes_unnoticed(connect, cluster):
    reader, writer = (connect(cluster["a"].endpoint, route=False) for _ in range(2))
    reader.ping()
    writer.ping()

    cluster["a"].restart()

    assert reader.get(GROUP, "key") == value_of("key")
    assert writer.set(GROUP, "key", "new")


def test_a_read_is_retried_when_its_node_dies(connect, cluster, source, threads):
    cache = connect(cluster.endpoints, route=False)
    keys = take(2, cluster.keys_of("b"))
    source.hold()
    one = threads.submit(cache.get, GROUP, keys[0])
    many = threads.submit(cache.get_many, GROUP, keys)
    wait_for_counter(cluster["a"], "gets", 3)

    cluster["a"].kill()
    source.release()

    assert one.result() == value_of(keys[0])
    assert many.result() == {key: value_of(key) for key in keys}


def test_calls_fail_over_from_a_frozen_node_within_the_timeout(connect, cluster):
    key = next(cluster.keys_of("b"))
    connected, fresh = (connect(cluster.endpoints, route=False, timeout=5) for _ in range(2))
    connected.ping()

    cluster["a"].freeze()

    assert connected.get(GROUP, key) == value_of(key)
    assert fresh.set(GROUP, key, "never sent to a")
    assert connected.delete(GROUP, "a key")
    cluster["a"].thaw()
    cluster.settle()
    assert cluster["a"].counter(GROUP, "sets") == cluster["a"].counter(GROUP, "deletes") == 0


def test_a_call_waits_for_a_frozen_node_if_there_is_no_other(connect, cluster, threads):
    cache = connect(cluster["a"].endpoint, route=False)
    cluster["a"].freeze()
    pending_write = threads.submit(cache.set, "plain", "key", "value")

    with pytest.raises(covey.TimeoutError):
        cache.set("plain", "unsent", "value", timeout=1.2)
    cluster["a"].thaw()

    assert pending_write.result()
    assert cache.get_many("plain", ["key", "unsent"]) == {"key": b"value"}


def test_a_slow_load_does_not_cause_failover(connect, cluster, source):
    cache = connect(cluster.endpoints, route=False)
    source.hold()

    with pytest.raises(covey.TimeoutError):
        cache.get(GROUP, "slow", timeout=4)

    assert gets_by_node(cluster) == {"a": 1, "b": 0, "c": 0}


def test_a_write_sent_to_a_node_that_freezes_has_an_unknown_outcome(connect, cluster):
    cache = connect(cluster.endpoints, route=False)
    cache.ping()
    cluster["a"].freeze()

    with pytest.raises(covey.OutcomeUnknownError, match="may or may not"):
        cache.set("plain", "key", "value", timeout=0.5)

    assert cluster.counter("plain", "sets") == 0
    assert cache.set("plain", "key", "next", timeout=5)


@pytest.mark.parametrize("reply", [(), ("timeout", "late"), ("unavailable", "stopping")], ids=str)
def test_a_write_that_is_not_confirmed_is_never_sent_again(
    connect, cluster, fake_node, threads, reply
):
    cache = connect([fake_node.endpoint, *cluster.endpoints], route=False)
    write = threads.submit(cache.set, "plain", "key", "value")

    fake_node.respond(*reply)

    with pytest.raises(covey.OutcomeUnknownError, match=fake_node.endpoint):
        write.result()
    assert cluster.counter("plain", "sets") == 0


@pytest.mark.parametrize(
    "reply", [("unavailable", "stopping"), ("ok", [["unavailable", "stopping"]]), (7, 7)], ids=str
)
def test_a_read_that_a_node_cannot_serve_goes_elsewhere(
    connect, cluster, fake_node, threads, reply
):
    cache = connect([fake_node.endpoint, *cluster.endpoints], route=False)
    read = threads.submit(cache.get_many, GROUP, ["key"])

    fake_node.respond(*reply)

    assert read.result() == {"key": value_of("key")}


@pytest.mark.parametrize(
    ("status", "kind"),
    [
        ("overloaded", covey.OverloadedError),
        ("denied", covey.DeniedError),
        ("unavailable", covey.UnavailableError),
        ("from_a_later_version", covey.UnavailableError),
    ],
)
def test_rare_statuses(connect, fake_node, threads, status, kind):
    read = threads.submit(connect(fake_node.endpoint, route=False).get, GROUP, "key")
    fake_node.respond(status, "the reason")
    with pytest.raises(kind, match="the reason"):
        read.result()


def test_a_server_that_is_not_zeromq_is_unavailable(connect, threads):
    with socket.create_server(("127.0.0.1", 0)) as server:
        ping = threads.submit(connect(f"tcp://127.0.0.1:{server.getsockname()[1]}").ping)
        with server.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

        with pytest.raises(covey.UnavailableError):
            ping.result()


def test_closing_fails_calls_in_flight_and_later_calls(connect, cluster, source, threads):
    cache = connect(cluster.endpoints)
    source.hold()
    read = threads.submit(cache.get, GROUP, "slow")
    source.wait_for_loads(1)

    cache.close()

    for call in (read.result, cache.ping):
        with pytest.raises(covey.UnavailableError, match="closed"):
            call()
