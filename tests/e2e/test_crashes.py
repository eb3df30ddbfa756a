"""Nodes that are killed, or were never there."""

import itertools

from helpers import (
    GROUP,
    TIMEOUT_OPTION,
    Hammer,
    member,
    take,
    value_of,
    wait_for_counter,
    wait_for_state,
)

import covey


def test_every_key_is_served_with_a_listed_node_that_never_started(make_cluster, origin):
    cluster = make_cluster({GROUP: {"source": origin.source()}}, 4)
    cluster.start("a", "b", "c")
    expected = {number: value_of(number) for number in range(400)}

    for name in "abc":
        assert cluster[name].client.get_many(GROUP, expected) == expected
        assert not member(cluster[name], "d")["up"]
    assert origin.loads() == 400


def test_a_kill_under_load_fails_no_get_through_the_others(start, dial):
    cluster = start()

    def reader(client):
        numbers = itertools.count()

        def read():
            keys = [number % 5000 for number in take(20, numbers)]
            requests = [client.send("get", GROUP, key) for key in keys]
            assert [client.reply(each) for each in requests] == [("ok", value_of(k)) for k in keys]

        return read

    with Hammer(reader(dial(cluster["a"])), reader(dial(cluster["c"]))) as readers:
        readers.wait_for_rounds(20)
        cluster["b"].kill()
        readers.wait_for_rounds(20)
        cluster.start("b")
        readers.wait_for_rounds(20)


def test_a_stampede_on_a_dead_nodes_key_causes_one_load(start, origin, dial):
    cluster = start()
    key = next(cluster.keys_of("b"))
    clients = [dial(cluster["a"]), dial(cluster["c"])]
    origin.hold()

    cluster["b"].kill()
    waiting = [
        (client, client.send("get", GROUP, key, TIMEOUT_OPTION)) for client in clients * 1000
    ]
    wait_for_counter(cluster, "gets", 2000)
    wait_for_counter(cluster, "peer_requests", 1)
    origin.release()

    assert {client.reply(request) for client, request in waiting} == {("ok", value_of(key))}
    assert origin.loads() == 1
    stand_in = covey.Ring({"a": 1, "c": 1}).owner(key)
    assert cluster[stand_in].counter(GROUP, "loads") == 1


def test_fetches_in_flight_go_to_the_stand_in(start, origin, dial):
    cluster = start()
    key = next(cluster.keys_of("b"))
    clients = [dial(cluster["a"]), dial(cluster["c"])]
    origin.hold()
    requests = [client.send("get", GROUP, key, TIMEOUT_OPTION) for client in clients]
    wait_for_counter(cluster["b"], "peer_requests", 2)
    origin.wait_for_loads(1)

    cluster["b"].kill()
    origin.wait_for_loads(2)
    origin.release()

    for client, request in zip(clients, requests, strict=True):
        assert client.reply(request) == ("ok", value_of(key))
    assert origin.loads() == 2


def test_writes_succeed_at_the_stand_in_and_name_who_was_missed(start):
    cluster = start()
    key = next(cluster.keys_of("b"))
    a, c = cluster["a"].client, cluster["c"].client
    cluster["b"].kill()

    assert a.set(GROUP, key, "written").unreached == ["b"]
    assert c.get(GROUP, key) == b"written"
    assert c.delete(GROUP, key).unreached == ["b"]
    assert a.get(GROUP, key) == value_of(key)
    assert a.flush(GROUP).unreached == ["b"]

    cluster.start("b")
    assert a.delete(GROUP, key).unreached == []


def test_a_death_is_seen_at_once_and_logged_once(start):
    cluster = start(settings={"down_after": "10m"})
    watcher = cluster["a"]
    logged = len(watcher.log)

    cluster["b"].kill()
    wait_for_state(watcher, "b", "down")
    watcher.client.get_many(GROUP, range(100))
    cluster.start("b")

    assert watcher.log[logged:].count("b is down") == 1
    assert watcher.log[logged:].count("b is up") == 1
