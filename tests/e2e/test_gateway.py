"""Keys over HTTP."""

import socket
from urllib.parse import quote

import pytest
from helpers import GROUP, MIB, TIMEOUT, make_hot, sleep_for, value_of, wait_for_counter
from web import connect, fetch, read_response

import covey
from covey.testing import wait_until

AT = f"/cache/{GROUP}/"
TIMEOUT_QUERY = f"?timeout_ms={TIMEOUT * 1000}"


def threads(node):
    with open(f"/proc/{node.pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("Threads"))


def test_a_value_is_loaded_once_and_reports_its_path(start, origin):
    cluster = start(2, http=True, ttl="1h", hot_lease=0)
    key = next(cluster.keys_of("a"))

    answers = [fetch(cluster[name], AT + key) for name in "aab"]

    assert [(each.code, each.body) for each in answers] == [(200, value_of(key))] * 3
    assert origin.loads() == 1
    ways = [each.headers["Cache-Status"].split("; ") for each in answers]
    assert all(3500 < int(way.pop(2).removeprefix("ttl=")) <= 3600 for way in ways)
    assert ways == [
        ["Covey", "fwd=uri-miss", "detail=source"],
        ["Covey", "hit", "detail=cache"],
        ["Covey", "fwd=uri-miss", "detail=peer"],
    ]
    assert len({each.headers["ETag"] for each in answers}) == 1
    assert answers[0].headers["Content-Type"] == "application/octet-stream"
    assert answers[0].headers["X-Content-Type-Options"] == "nosniff"


def test_a_stale_answer_has_a_negative_lifetime(start, origin):
    (node,) = start(1, http=True, stale_while_revalidate="1h")
    origin.hold()
    fetch(node, AT + "k?ttl_ms=50", "PUT", b"old")

    wait_until(lambda: "; hit; ttl=-" in fetch(node, AT + "k").headers["Cache-Status"], "staleness")


def test_head_and_a_matching_tag_send_no_body(start):
    (node,) = start(1, http=True)
    connection = connect(node.listing["http"])

    def ask(method, **headers):
        connection.request(method, AT + "k", headers=headers)
        return read_response(connection)

    head = ask("HEAD")
    kept, tag = connection.sock, head.headers["ETag"]
    assert (head.code, head.headers["Content-Length"]) == (200, str(len(value_of("k"))))
    for tags in (tag, f'"other", W/{tag}', "*"):
        unchanged = ask("GET", **{"If-None-Match": tags})
        assert (unchanged.code, unchanged.headers["ETag"]) == (304, tag)
    node.client.set(GROUP, "k", b"new")
    changed = ask("GET", **{"If-None-Match": tag})
    assert (changed.code, changed.body) == (200, b"new")
    assert connection.sock is kept
    connection.close()


def test_writes_hold_across_the_cluster(start, origin):
    cluster = start(http=True)
    key = next(cluster.keys_of("a"))
    make_hot(cluster["c"], key)

    for value in (bytes(range(256)) * 4096, b""):
        written = fetch(cluster["b"], AT + key, "PUT", value)
        assert (written.code, written.json) == (200, {"status": "ok", "unreached": []})
        assert [fetch(node, AT + key).body for node in cluster] == [value] * 3
    fetch(cluster["b"], f"{AT}{key}?ttl_ms=90000", "PUT", iter([b"in ", b"chunks"]))
    entry = cluster["c"].client.get_with_meta(GROUP, key)
    assert (entry.value, entry.ttl) == (b"in chunks", pytest.approx(60, abs=30))
    origin[key] = b"changed"
    assert fetch(cluster["b"], AT + key, "DELETE").code == 200
    assert [node.client.get(GROUP, key) for node in cluster] == [b"changed"] * 3


def test_a_key_is_decoded_exactly_once(start):
    (node,) = start(1, http=True)
    longest = bytes(range(256)) * 16
    keys = {"a/b+c": "a/b+c", "a%2Fb": "a/b", "%2541": "%41", "/../x//": "/../x//", "%00%3F": "\0?"}
    for path, key in (keys | {quote(longest): longest, "%FF" * 4096: b"\xff" * 4096}).items():
        assert fetch(node, AT + path).body == value_of(key)


@pytest.mark.parametrize("base_path", ["/v1/kv/", "/"])
def test_the_base_path_moves_and_a_group_may_have_any_name(make_cluster, base_path):
    cluster = make_cluster({"a/b é": {}}, 1, http=True, gateway={"base_path": base_path})
    cluster.start()
    (node,) = cluster

    assert fetch(node, base_path + "a%2Fb%20%C3%A9/k", "PUT", b"v").code == 200
    assert node.client.get("a/b é", "k") == b"v"
    assert fetch(node, "/cache/a%2Fb%20%C3%A9/k").code == 404
    assert fetch(node, "/healthz").code == 200


def test_each_failure_has_its_code(start, origin):
    (node,) = start(1, http=True, max_value="1KiB")
    origin["none"], origin["big"], origin["bad"] = None, bytes(2000), OSError('a "bad" <disk>')

    for method, path, headers, expected, part in [
        ("GET", AT + "none", {}, (404, "not_found"), "no such key"),
        ("GET", "/cache/other/k", {}, (404, "no_group"), '"other"'),
        ("GET", "/cached/things/k", {}, (404, "not_found"), "/cache/GROUP/KEY"),
        ("GET", f"/cache/{GROUP}", {}, (400, "bad_request"), "GROUP/KEY"),
        ("DELETE", AT, {}, (400, "bad_request"), "empty"),
        ("GET", AT + "100%", {}, (400, "bad_request"), "%25"),
        ("GET", AT + "why?not", {}, (400, "bad_request"), "%3F"),
        ("GET", AT + "k?ttl_ms=5", {}, (400, "bad_request"), "for PUT"),
        ("PUT", AT + "k?ttl_ms=0", {}, (400, "bad_request"), "ttl_ms must be"),
        ("PUT", AT + "k", {"If_Match": '"x"'}, (400, "bad_request"), "If-Match"),
        ("PUT", AT + "k", {"Content_Encoding": "gzip"}, (400, "bad_request"), "Content-Encoding"),
        ("PUT", AT + "k", {"Transfer_Encoding": "gzip"}, (400, "bad_request"), "chunked"),
        ("GET", f"http://localhost{AT}none", {}, (404, "not_found"), "no such key"),
        ("POST", AT + "k", {}, (405, "bad_request"), "PUT"),
        ("PUT", "/metrics", {}, (405, "bad_request"), "GET"),
        ("GET", AT + "k" * 4097, {}, (413, "too_large"), "4096"),
        ("GET", AT + "big", {}, (413, "too_large"), "max_value"),
        ("GET", AT + "bad", {}, (502, "source_error"), 'a "bad" <disk>'),
    ]:
        response = fetch(node, path, method, **headers)
        assert response.failure == expected, path
        assert part in response.json["message"]
    origin.hold()
    assert fetch(node, AT + "slow?timeout_ms=20").failure == (504, "timeout")
    assert node.counter(GROUP, "sets") == node.counter(GROUP, "deletes") == 0


def test_a_body_past_the_limit_is_refused_and_the_old_value_stays(start):
    (node,) = start(1, http=True, max_value="1MiB")
    assert fetch(node, AT + "k", "PUT", bytes(MIB)).code == 200

    for body in (bytes(MIB + 1), bytes(20 * MIB), (bytes(MIB) for _ in range(20))):
        assert fetch(node, AT + "k", "PUT", body).failure == (413, "too_large")
    for headers in (
        {"Content_Length": 2**50},
        {"Content_Length": 2 * MIB, "Expect": "100-continue"},
    ):
        assert fetch(node, AT + "k", "PUT", **headers).failure == (413, "too_large")
    assert node.client.get(GROUP, "k") == bytes(MIB)


def begin_put(node):
    """Sends half of the body b"halfhalf"."""
    connection = connect(node.listing["http"])
    connection.request("PUT", AT + "k", b"half", {"Content-Length": 8})
    wait_until(lambda: node.client.stats()["counters"]["http_requests"], "the request to arrive")
    return connection


def test_half_a_body_sets_nothing(start):
    (node,) = start(1, http=True)
    connection = begin_put(node)
    connection.sock.shutdown(socket.SHUT_WR)

    assert connection.sock.recv(1) == b""
    assert fetch(node, AT + "k").body == value_of("k")


def test_a_group_may_go_while_a_body_comes(start):
    (node,) = start(1, http=True)
    connection = begin_put(node)
    node.overrides["groups"] = {}
    node.reload()

    connection.send(b"half")

    assert read_response(connection).failure == (404, "no_group")


def test_a_stopping_node_waits_for_a_body(start):
    (node,) = start(1, http=True)
    connection = begin_put(node)
    node.send_signal(15)
    sleep_for(1)  # longer than a stop takes with nothing to wait for

    connection.send(b"half")

    assert read_response(connection).code == 200
    node.wait_for_exit()


def test_misses_hold_no_thread_and_share_one_load(start, origin):
    (node,) = start(1, http=True)
    fetch(node, AT + "warm")
    before = threads(node)
    origin.hold()

    waiting = [connect(node.listing["http"]) for _ in range(500)]
    for connection in waiting:
        connection.request("GET", AT + "slow" + TIMEOUT_QUERY)
    wait_for_counter(node, "gets", 501)
    for connection in waiting[::2]:
        connection.close()

    assert threads(node) <= before + 1
    assert fetch(node, AT + "warm").code == 200
    origin.release()
    for connection in waiting[1::2]:
        assert read_response(connection).body == value_of("slow")
        connection.close()
    assert origin.loads("slow") == 1


def test_a_draining_node_is_not_ready_and_answers_what_waits(start, origin):
    (node,) = start(1, http=True)
    assert [fetch(node, path).code for path in ("/healthz", "/readyz")] == [200, 200]
    origin.hold()
    stuck = connect(node.listing["http"])
    stuck.request("GET", AT + "stuck" + TIMEOUT_QUERY)
    origin.wait_for_loads(1)
    origin.hold()
    finishing = connect(node.listing["http"])
    finishing.request("GET", AT + "finishing" + TIMEOUT_QUERY)
    origin.wait_for_loads(2)

    node.send_signal(15)

    wait_until(lambda: fetch(node, "/readyz").code == 503, "the node to drain")
    assert fetch(node, "/healthz").code == 200
    origin.release()
    assert read_response(finishing).body == value_of("finishing")
    assert read_response(stuck).failure == (503, "unavailable")
    node.wait_for_exit()


def test_a_taken_port_stops_the_start(make_cluster, closing_server):
    (node,) = cluster = make_cluster(
        {GROUP: {}}, 1, gateway={"listen": f"127.0.0.1:{closing_server.port}"}
    )

    with pytest.raises(covey.testing.ClusterError, match=r"cannot listen on .*already in use"):
        cluster.start()
    assert not node.running
