"""One load for any number of readers, and one reply for each in its own time."""

from collections import Counter

from helpers import GROUP, TIMEOUT_OPTION, Origin, take, value_of, wait_for_counter


def test_100_000_gets_for_a_slow_key_cause_one_load(start, origin, dial):
    cluster = start()
    clients = [dial(node) for node in cluster]
    origin.hold()

    sent = [[], [], []]
    for number in range(100_000):
        sent[number % 3].append(clients[number % 3].send("get", GROUP, "slow", TIMEOUT_OPTION))
    wait_for_counter(cluster, "gets", 100_000)
    origin.release()

    for client, requests in zip(clients, sent, strict=True):
        assert Counter(map(client.reply, requests)) == {("ok", value_of("slow")): len(requests)}
        assert client.is_drained()
    assert origin.loads() == 1


def test_500_stuck_loads_hold_up_neither_hits_nor_other_groups(make_cluster, origin, cleanup, dial):
    other = cleanup.enter_context(Origin(["other"]))
    stuck_source = origin.source(concurrency=500)
    cluster = make_cluster({GROUP: {"source": stuck_source}, "other": {"source": other.source()}})
    cluster.start()
    client = dial(cluster["a"])
    warm = [f"warm-{number}" for number in range(30)]
    client.call("mget", GROUP, warm, TIMEOUT_OPTION)
    origin.hold()
    stuck = {client.send("get", GROUP, number, TIMEOUT_OPTION): number for number in range(500)}
    origin.wait_for_loads(len(warm) + 500)

    for reader in (client, *map(dial, cluster)):
        for key in warm:
            assert reader.call("get", GROUP, key) == ("ok", value_of(key))
            assert reader.call("get", "other", key) == ("ok", value_of(key))

    assert client.is_drained()
    origin.release()
    for request, key in stuck.items():
        assert client.reply(request) == ("ok", value_of(key))


def test_the_first_callers_timeout_does_not_fail_the_other_waiters(start, origin, dial):
    cluster = start()
    clients = [dial(node) for node in cluster]

    # The get with the short timeout goes to the owner once, and to a peer once.
    for loads, key in enumerate((next(cluster.keys_of("a")), next(cluster.keys_of("b"))), 1):
        origin.hold()
        short_get = clients[0].send("get", GROUP, key, {"timeout_ms": 300})
        origin.wait_for_loads(loads)
        long_gets = [client.send("get", GROUP, key, TIMEOUT_OPTION) for client in clients]

        assert clients[0].reply(short_get)[0] == "timeout"
        origin.release()
        for client, request in zip(clients, long_gets, strict=True):
            assert client.reply(request) == ("ok", value_of(key))
            assert client.is_drained()
        assert origin.loads(key) == 1


def test_a_failed_load_reaches_every_waiter_and_the_next_get_tries_again(start, origin, dial):
    cluster = start()
    clients = [dial(node) for node in cluster]
    origin["key"] = RuntimeError("no luck")
    origin.hold()
    waiting = [
        (client, client.send("get", GROUP, "key", TIMEOUT_OPTION)) for client in clients * 20
    ]
    wait_for_counter(cluster, "gets", 60)
    wait_for_counter(cluster, "peer_requests", 2)
    origin.wait_for_loads(1)
    origin["key"] = "better"
    origin.release()

    for client, request in waiting:
        status, message = client.reply(request)
        assert status == "source_error"
        assert "no luck" in message
    assert origin.loads() == 1
    assert clients[0].call("get", GROUP, "key") == ("ok", b"better")
    assert origin.loads() == 2


def test_an_mget_that_runs_out_of_time_keeps_what_it_has(start, origin, dial):
    cluster = start()
    warm, cold = take(2, cluster.keys_of("a"))
    client = dial(cluster["a"])
    client.call("get", GROUP, warm)
    origin.hold()

    status, items = client.call("mget", GROUP, [warm, cold], {"timeout_ms": 100})

    assert (status, items[0], items[1][0]) == ("ok", value_of(warm), "timeout")


def test_waiters_past_the_bound_are_told_overloaded(start, origin, dial):
    (node,) = start(1)
    client = dial(node)
    client.call("get", GROUP, "warm")
    origin.hold()

    requests = [client.send("mget", GROUP, ["slow"] * 10_000, TIMEOUT_OPTION) for _ in range(50)]
    wait_for_counter(node, "overloads", 1)
    assert client.call("get", GROUP, "warm") == ("ok", value_of("warm"))
    origin.release()

    outcomes = set()
    for status, items in map(client.reply, requests):
        outcomes |= {status} if status != "ok" else {i[0] if type(i) is list else i for i in items}
    assert outcomes == {value_of("slow"), "overloaded"}
    assert client.call("get", GROUP, "cold") == ("ok", value_of("cold"))
    assert origin.loads("slow") == 1
