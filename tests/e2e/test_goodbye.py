"""What a client is told of a write that was not done, so that it can send it elsewhere."""

import threading

import zmq
from helpers import GROUP, Dealer, take

GOODBYE = [None, "unavailable", "the node has stopped", {"refused": True}]


def test_after_a_goodbye_just_the_writes_that_were_confirmed_are_done(start_plain, dial):
    cluster = start_plain()
    keys = [key for name in "abc" for key in take(20, cluster.keys_of(name))]
    client = dial(cluster["a"], reconnect_ivl=60_000)
    assert client.result("ping", {"goodbye": True})["goodbye"] is True
    sent, confirmed = {}, {}

    def send(key):
        request = client.send("set", GROUP, key, str(len(sent)), {"meta": True})
        sent[request] = key, b"%d" % len(sent)

    for key in keys:
        send(key)
    stop = threading.Thread(target=cluster["a"].stop)
    stop.start()
    while (reply := client.receive()) != GOODBYE:
        key, value = sent[reply[0]]
        if reply[1] == "ok":
            confirmed[key] = value
        else:
            assert reply[1::2] == ["unavailable", {"refused": True}]
        send(key)
    stop.join()

    assert cluster["b"].client.get_many(GROUP, keys) == confirmed


def test_an_idle_connection_gets_its_goodbye_and_no_other_gets_one(start_plain, dial):
    node = start_plain(1)["a"]
    asks, plain = dial(node), dial(node)
    asks.result("ping", {"goodbye": True})
    assert "goodbye" not in plain.result("ping")
    named = dial(node, routing_id=b"mine")
    assert "goodbye" not in named.result("ping", {"goodbye": True})
    assert "goodbye" not in dial(node, kind=zmq.REQ).result("ping", {"goodbye": True})
    for _ in range(2100):  # the node forgets idle connections after twice 1024 others
        with Dealer(node.endpoint) as other:
            other.call("ping")

    node.stop()

    assert asks.receive() == GOODBYE
    assert not plain.socket.poll(50)
    assert not named.socket.poll(0)


def test_a_refusal_is_told_only_to_a_write_that_asks(start_plain, dial):
    cluster = start_plain()
    key = next(cluster.keys_of("b"))
    cluster["b"].overrides["groups"] = {"other": {}}
    cluster["b"].reload()
    client = dial(cluster["a"])

    for request in (["set", GROUP, key, b"new"], ["swap", GROUP, key, None, b"new"]):
        client.send(*request, {"meta": True})
        assert client.receive()[1::2] == ["unavailable", {"refused": True}]
        client.send(*request)
        assert client.receive()[1::2] == ["unavailable"]


def test_a_write_that_may_have_reached_its_owner_is_no_refusal(start_plain, dial):
    cluster = start_plain()
    key = next(cluster.keys_of("b"))
    client = dial(cluster["a"])
    cluster["b"].freeze()

    client.send("set", GROUP, key, b"new", {"meta": True, "timeout_ms": 50})
    assert client.receive()[1::2] == ["timeout"]
    client.send("swap", GROUP, key, None, b"new", {"meta": True})
    client.call("flush", GROUP, {"timeout_ms": 50})
    cluster["b"].kill()
    _, status, message = client.receive()

    assert status == "unavailable"
    assert "may or may not" in message
