"""`claim`, `renew`, `fill` and `release`. Node b owns the key, and the others ask it."""

import signal

import pytest
from helpers import (
    GROUP,
    MIB,
    TIMEOUT_OPTION,
    Dealer,
    scaled,
    sleep_for,
    take,
    value_of,
    wait_for_counter,
)

from covey.testing import wait_until

LONG = TIMEOUT_OPTION | {"hold_ms": 60_000}
BRIEF = TIMEOUT_OPTION | {"hold_ms": 50}


class Key:
    """One key of node b's, and a client of each node."""

    def __init__(self, cluster, dial):
        self.cluster = cluster
        self.name = next(cluster.keys_of("b"))
        self.clients = {node.name: dial(node) for node in cluster}

    def ask(self, node, operation, *arguments):
        return self.clients[node].result(operation, GROUP, self.name, *arguments)

    def get(self, node):
        return self.clients[node].call("get", GROUP, self.name)[1]

    def token(self, node, options=LONG):
        result = self.ask(node, "claim", options)
        assert list(result) == ["token"]
        return result["token"]

    def wait_at(self, node, options=LONG):
        """Parks a claim at the owner, and returns a function that gives its reply."""
        before = self.cluster["b"].counter(GROUP, "coalesced")
        request = self.clients[node].send("claim", GROUP, self.name, options)
        wait_for_counter(self.cluster["b"], "coalesced", before + 1)
        return lambda: self.clients[node].reply(request)

    def make_stale(self):
        self.ask("a", "set", b"old", {"ttl_ms": 1})
        sleep_for(0.01)


@pytest.fixture
def make_key(start_plain, dial):
    return lambda **group: Key(start_plain(**group), dial)


@pytest.fixture
def key(make_key):
    return make_key()


def test_one_of_many_claims_gets_the_token_and_the_rest_its_value(key):
    requests = [
        (client, client.send("claim", GROUP, key.name, LONG))
        for client in key.clients.values()
        for _ in range(50)
    ]
    wait_for_counter(key.cluster["b"], "coalesced", len(requests) - 1)
    (holder,) = wait_until(
        lambda: [each for each in requests if each[0].has_replied(each[1])], "the token"
    )
    requests.remove(holder)
    token = holder[0].reply(holder[1])[1]["token"]
    assert key.cluster.counter(GROUP, "claims_held") == 1
    assert {key.get(node) for node in "abc"} == {None}  # a get does not wait

    assert key.ask("c", "fill", token, b"\0value\xff", {"ttl_ms": 60_000}) == {"kept": True}

    for client, request in requests:
        assert client.reply(request) == ("ok", {"value": b"\0value\xff"})
    assert key.ask("a", "claim") == {"value": b"\0value\xff"}
    assert 50 < key.cluster["a"].client.get_with_meta(GROUP, key.name).ttl <= 60
    counted = {
        name: key.cluster.counter(GROUP, name) for name in ("claims", "fills", "claims_held")
    }
    assert counted == {"claims": 1, "fills": 1, "claims_held": 0}
    wait_until(lambda: key.cluster.counter(GROUP, "waiting_bytes") == 0, "the records to go")


@pytest.mark.parametrize("node", "ab")
def test_a_token_is_spent_by_its_fill_or_its_release(key, node):
    first = key.token(node)
    second, third = key.wait_at("c"), key.wait_at("a")

    assert key.ask(node, "release", first) == {}
    token = second()[1]["token"]
    assert token != first
    assert key.ask(node, "renew", first) == {"held": False}
    assert key.ask(node, "fill", first, b"released") == {"kept": False}
    assert key.ask(node, "fill", token, b"") == {"kept": True}

    assert third() == ("ok", {"value": b""})
    assert key.ask(node, "fill", token, b"again") == {"kept": False}
    assert key.get("c") == b""
    assert key.cluster.counter(GROUP, "claims_released") == 1


def test_a_renewed_claim_outlasts_its_hold_and_then_lapses(key):
    token = key.token("a", LONG | {"hold_ms": 1000})
    assert key.ask("c", "renew", token, LONG) == {"held": True}
    assert key.wait_at("a", {"timeout_ms": 1200})()[0] == "timeout"
    assert key.cluster.counter(GROUP, "timeouts") == 0

    waiter = key.wait_at("c")
    assert key.ask("c", "renew", token, BRIEF) == {"held": True}

    assert waiter()[1]["token"] != token
    assert key.ask("a", "renew", token) == {"held": False}
    assert key.cluster.counter(GROUP, "claims_lapsed") == 1


def test_a_late_fill_is_kept_if_it_is_the_first(key):
    tokens = [key.token("a", BRIEF) for _ in range(3)]
    holder = key.token("c")
    waiter = key.wait_at("a")

    assert key.ask("a", "fill", tokens[0], b"first") == {"kept": True}

    assert waiter() == ("ok", {"value": b"first"})
    for token in (*tokens[1:], holder):
        assert key.ask("c", "fill", token, b"later") == {"kept": False}
    assert key.get("c") == b"first"


def test_a_lapsed_token_holds_again_if_no_other_does(key):
    token = key.token("a", BRIEF)
    wait_for_counter(key.cluster, "claims_lapsed", 1)

    assert key.ask("a", "renew", token, LONG) == {"held": True}
    assert key.cluster.counter(GROUP, "claims_held") == 1


@pytest.mark.parametrize("write", ["delete", "flush", "set", "swap"])
@pytest.mark.parametrize("node", "ab")
def test_a_write_voids_the_tokens(key, write, node):
    lapsed = key.token("a", BRIEF)
    token = key.token("c")
    waiter = key.wait_at("a")

    operands = {"delete": [key.name], "flush": [], "set": [key.name, b"new"]}
    key.clients[node].result(write, GROUP, *operands.get(write, [key.name, None, b"new"]))

    for each in (lapsed, token):
        assert key.ask("c", "renew", each) == {"held": False}
        assert key.ask("c", "fill", each, b"old") == {"kept": False}
    result = waiter()[1]
    if write in ("delete", "flush"):
        assert key.ask("a", "fill", result["token"], b"new") == {"kept": True}
    else:
        assert result == {"value": b"new"}
    assert {key.get(each) for each in "abc"} == {b"new"}
    assert key.cluster.counter(GROUP, "claims_voided") == 1


def test_writes_to_other_keys_void_nothing(key):
    token = key.token("a")
    key.cluster.client().delete(GROUP, *(f"other {number}" for number in range(scaled(20_000))))

    assert key.ask("a", "fill", token, b"value") == {"kept": True}


def test_a_token_is_good_for_its_own_key_and_group_alone(make_cluster, dial):
    cluster = make_cluster({GROUP: {}, "other": {}}, 1)
    cluster.start()
    client = dial(cluster["a"])
    places = [(GROUP, "one"), (GROUP, "two"), ("other", "one")]
    tokens = [client.result("claim", *place, LONG)["token"] for place in places]

    for token in (*tokens[1:], b"", "text", bytes(8)):
        assert client.result("fill", GROUP, "one", token, b"wrong") == {"kept": False}
    assert client.result("fill", GROUP, "one", tokens[0], b"right") == {"kept": True}


@pytest.mark.parametrize("limit", [{"max_value": "1KiB"}, {"memory": "1MiB"}])
def test_the_waiters_get_a_value_that_is_too_large_to_keep(make_key, limit):
    key = make_key(**limit)
    token = key.token("a")
    waiters = [key.wait_at(node) for node in "abc"]

    assert key.ask("a", "fill", token, bytes(MIB)) == {"kept": False}

    for waiter in waiters:
        assert waiter() == ("ok", {"value": bytes(MIB)})
    assert key.token("c") != token


@pytest.mark.unsanitized
def test_so_do_more_waiters_at_a_peer_than_its_link_holds_replies_for(make_key, dial):
    key = make_key(memory="16MiB")
    token = key.token("b")
    clients = [dial(key.cluster["a"]) for _ in range(20)]
    requests = [client.send("claim", GROUP, key.name, LONG) for client in clients]
    wait_for_counter(key.cluster["b"], "coalesced", len(clients))
    key.cluster["a"].freeze()

    assert key.ask("b", "fill", token, bytes(6 * MIB)) == {"kept": False}
    key.cluster["a"].thaw()

    for client, request in zip(clients, requests, strict=True):
        assert list(client.reply(request)[1]) == ["value"]


def test_a_key_that_is_claimed_often_gets_a_hot_copy(make_key):
    key = make_key(hot_lease="30s")
    key.ask("b", "fill", key.token("b"), b"value")

    def claim_is_hot():
        assert key.ask("a", "claim") == {"value": b"value"}
        return key.cluster["a"].counter(GROUP, "hot_hits")

    wait_until(claim_is_hot, "a hot copy")
    key.ask("c", "delete")
    key.token("a")


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_the_waiters_move_on_when_the_owner_goes(key, end):
    token = key.token("a")
    waiters = [key.wait_at(node) for node in "ac"]

    getattr(key.cluster["b"], end)()

    wait_until(lambda: sum(key.cluster[n].counter(GROUP, "coalesced") for n in "ac"), "a waiter")
    assert sum(key.cluster[node].counter(GROUP, "claims") for node in "ac") == 1
    assert key.ask("a", "fill", token, b"old") == {"kept": False}
    key.ask("a", "set", b"new")
    assert sorted(list(waiter()[1]) for waiter in waiters) == [["token"], ["value"]]


def test_a_token_is_not_good_after_a_restart(key):
    old = key.token("a")
    key.cluster["b"].restart()
    key.cluster.settle()
    new = key.token("a")

    assert key.ask("a", "fill", old, b"old") == {"kept": False}
    assert key.ask("a", "fill", new, b"new") == {"kept": True}


@pytest.mark.parametrize("gone", ["a client of the owner", "a client of a peer", "a peer"])
def test_a_waiter_that_has_gone_holds_up_nobody(key, gone):
    token = key.token("b")
    node = key.cluster["b" if gone.endswith("owner") else "a"]
    with Dealer(node.endpoint) as client:
        client.send("claim", GROUP, key.name, LONG)
        wait_for_counter(key.cluster["b"], "coalesced", 1)
        waiting = node.counter(GROUP, "waiting_bytes")
    if gone == "a peer":
        node.kill()
        key.cluster["b"].wait_for_log("node a .*down")
    else:
        wait_until(lambda: node.counter(GROUP, "waiting_bytes") < waiting, "the claim to end")
    waiter = key.wait_at("c", LONG | {"timeout_ms": 20_000})

    key.ask("b", "release", token)

    assert "token" in waiter()[1]


def test_a_new_owner_gives_no_token_for_a_value_that_it_is_being_handed(start_plain, dial):
    cluster = start_plain(2, settings={"handoff_rate": "64KiB", "handoff_time": "60s"})
    keys = take(200, cluster.keys_of("b"))
    client = dial(cluster["a"])
    for key in keys:
        client.result("set", GROUP, key, bytes(10_000))
    cluster["b"].send_signal(signal.SIGTERM)
    cluster["a"].wait_for_log("node b is leaving")

    claims = [client.send("claim", GROUP, key) for key in keys[:20]]

    assert [client.reply(claim) for claim in claims] == [("ok", {"value": bytes(10_000)})] * 20
    cluster["b"].kill()


@pytest.mark.parametrize("node", "ab")
def test_within_stale_while_revalidate_nobody_waits(make_key, node):
    key = make_key(stale_while_revalidate="1m")
    key.make_stale()

    first = key.ask(node, "claim", LONG)
    token = first.pop("token")

    assert first == key.ask("c", "claim") == {"value": b"old", "stale": True}
    assert key.get(node) is None
    assert key.ask(node, "fill", token, b"new") == {"kept": True}
    assert key.ask("c", "claim") == {"value": b"new"}


@pytest.mark.parametrize("node", "ab")
def test_within_stale_if_error_a_token_comes_with_a_fallback(make_key, node):
    key = make_key(stale_if_error="1m")
    key.make_stale()

    first = key.ask(node, "claim", LONG)
    waiter = key.wait_at("c")
    key.ask(node, "release", first["token"])

    for result in (first, waiter()[1]):
        assert result == {"fallback": b"old", "token": result["token"]}
    assert key.get(node) is None
    key.ask(node, "delete")
    key.token(node)


def test_a_claim_takes_the_stale_value_after_stale_wait(make_key):
    key = make_key(stale_if_error="1m", stale_wait="50ms")
    key.make_stale()
    key.ask("a", "claim", LONG)

    for node in "cb":
        assert key.ask(node, "claim", LONG) == {"value": b"old", "stale": True}
    assert key.cluster["b"].counter(GROUP, "coalesced") == 1


def test_with_a_source_a_claim_is_a_get(start, origin, dial):
    key = Key(start(), dial)
    origin["absent"] = None

    for node in "abc":
        assert key.ask(node, "claim") == {"value": value_of(key.name)}
        assert key.clients[node].call("claim", GROUP, "absent") == ("not_found", None)
    assert origin.loads(key.name) == 1


def test_a_reload_that_adds_a_source_or_removes_the_group_ends_the_claims(key, origin):
    token = key.token("a")
    waiter = key.wait_at("b")
    key.cluster.groups[GROUP] = {"source": origin.source()}
    key.cluster.reload()

    assert waiter() == ("ok", {"value": value_of(key.name)})
    key.ask("a", "delete")
    key.cluster.groups[GROUP] = {}
    key.cluster.reload()
    assert key.ask("a", "fill", token, b"old") == {"kept": False}

    key.token("a")
    waiter = key.wait_at("b")
    key.cluster.groups = {"other": {}}
    key.cluster.reload()
    assert waiter()[0] == "no_group"


def test_no_token_is_given_for_a_key_whose_owner_lacks_the_group(key):
    key.cluster["b"].overrides["groups"] = {"other": {}}
    key.cluster["b"].reload()

    status, message = key.clients["a"].call("claim", GROUP, key.name)

    assert (status, message) == ("unavailable", f"the key's owner has no group {GROUP}")


def test_lapsed_tokens_are_bounded(start_plain, dial):
    node = start_plain(1)["a"]
    client = dial(node)
    claims = [
        client.send("claim", GROUP, f"{number:4000}", {"hold_ms": 1}) for number in range(4000)
    ]
    assert {client.reply(claim)[0] for claim in claims} == {"ok"}

    wait_for_counter(node, "claims_lapsed", len(claims))

    assert 4 * MIB < node.counter(GROUP, "waiting_bytes") <= 8 * MIB


def test_claims_count_against_the_limit_on_what_waits(start_plain, dial):
    node = start_plain(1)["a"]
    client = dial(node)
    client.result("set", GROUP, "hit", b"value")
    claims = [client.send("claim", GROUP, f"{number:4000}", LONG) for number in range(17_000)]

    assert {client.reply(claim)[0] for claim in claims} == {"ok", "overloaded"}
    assert node.counter(GROUP, "waiting_bytes") < 66 * MIB
    assert client.result("claim", GROUP, "hit") == {"value": b"value"}
    client.result("flush", GROUP)
    assert "token" in client.result("claim", GROUP, "miss")


def test_a_malformed_request_names_its_fault(start_plain, dial):
    client = dial(start_plain(1)["a"])
    for request, words in [
        (["claim", GROUP], '"claim", group, key'),
        (["claim", GROUP, ""], "the key is empty"),
        (["claim", GROUP, ["k"]], "a key must be"),
        (["claim", GROUP, "k", {"hold_ms": 0}], "hold_ms must be"),
        (["renew", GROUP, "k"], "key, token"),
        (["renew", GROUP, "k", 7], "the token must be"),
        (["release", GROUP, "k", None], "the token must be"),
        (["fill", GROUP, "k", b"token"], "token, value"),
        (["fill", GROUP, "k", b"token", None], "the value must be"),
        (["swap", GROUP, "k", b"old"], "expected, value"),
        (["swap", GROUP, "k", 1, b"new"], "what a swap expects"),
        (["swap", GROUP, "k", None, 2], "a str, a bin or nil"),
    ]:
        status, message = client.call(*request)
        assert status == "bad_request"
        assert words in message
