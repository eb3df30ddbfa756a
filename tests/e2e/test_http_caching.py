"""The http source as a shared cache (RFC 9111), against a server that says what it is told to."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest
from helpers import GROUP, TIMEOUT, eventually, make_hot, sleep_for, take
from scripted import ScriptedServer, response

import covey
from covey.testing import Cluster, wait_until

TTL = 3600
# In the last three, values expire at once, unless their responses say otherwise.
GROUPS = {
    GROUP: {"ttl": "1h", "negative_ttl": "10m", "stale_while_revalidate": "1h"},
    "if_error": {"ttl": "1ms", "stale_if_error": "1h"},
    "while_revalidate": {"ttl": "1ms", "stale_while_revalidate": "1h"},
    "no_windows": {"ttl": "1ms"},
}
DOWN = response(code=500)


@pytest.fixture(scope="module")
def server():
    with ScriptedServer() as server:
        yield server


@pytest.fixture(scope="module")
def node(server):
    source = server.source(redirects=3, headers={"Authorization": "Bearer of-the-node"})
    with Cluster(
        {name: group | {"source": source} for name, group in GROUPS.items()}, 1
    ) as cluster:
        yield cluster["a"]


def date(offset, form="%a, %d %b %Y %H:%M:%S GMT"):
    return time.strftime(form, time.gmtime(time.time() + offset))


def lifetime(node, key):
    """How long the value is kept, where 0 is not at all."""
    first, second = (node.client.get_with_meta(GROUP, key) for _ in range(2))
    assert first.value == second.value == b"value"
    assert second.via == ("cache" if first.ttl else "source")
    return first.ttl


def about(seconds):
    return pytest.approx(seconds, abs=10 if seconds else 0)


def get_expired(node, key, group="if_error"):
    sleep_for(0.002)
    return node.client.get_with_meta(group, key)


CC = "Cache-Control: "
THEN = "Date: Sun, 06 Nov 2078 08:49:37 GMT"  # a server whose clock is ahead
LIFETIMES = [
    ([], TTL),
    ([CC + "public", "cache-CONTROL:MAX-AGE=100"], 100),
    ([CC + "max-age=100", CC + "no-store"], 0),
    ([CC + "max-age=300, max-age=100", CC + "max-age=200"], 100),
    ([CC + ",, max-age=0100 ,"], 100),
    ([CC + "max-age=100,", "\tno-store"], 0),
    ([CC + "max-age=100; public"], 100),
    ([CC + "max-age=100; private"], 0),
    *(([CC + slip], 0) for slip in ["private max-age=100", "max-age=100  no-store", "x no-cache"]),
    *(([CC + slip], 100) for slip in ["public max-age = 100", "max-age: 100"]),
    ([CC + "max-age=100", "Age: 50.5"], 50),
    ([CC + r'x="\", no-store", max-age=100'], 100),
    ([CC + 'max-age=100, x="open, no-store'], 0),
    ([CC + "no-store-x, x-private, max-agent=1", "X-Cache-Control: no-store"], TTL),
    *(([CC + "max-age" + bad], 0) for bad in ["", "=", "=-1", "=100s", "=100.5", "='100'"]),
    ([CC + "s-maxage=" + "9" * 30], 2**31 - 1),
    ([CC + "s-maxage=0, max-age=100"], 0),
    ([CC + 'max-age=100, private="Set-Cookie, X-User", no-cache=Set-Cookie'], 100),
    ([CC + 'max-age=100, private="X-User, ETag"'], 0),
    ([CC + 'max-age=100, no-cache=""'], 0),
    ([CC + "max-age=100, no-store, must-understand"], 100),
    ([CC + "max-age=100, private, must-understand"], 0),
    ([CC + "must-revalidate"], TTL),
    ([CC + "max-age=100", "Vary: Accept, Authorization", "Set-Cookie: a=b"], 100),
    ([CC + "max-age=100", "Vary: Accept", "Vary: Cookie, *"], 0),
    ([CC + "max-age=100", "Pragma: no-cache"], 100),
    (["Pragma: no-cache"], TTL),
    ([CC + "max-age=100", "Expires: 0"], 100),
    ([THEN, "Expires: Sun, 06 Nov 2078 08:51:17 GMT"], 100),
    ([THEN, "Expires: sun, 06 NOV 2078 08:51:17 gmt", "Age: 30"], 70),
    ([THEN, "Expires: Sun Nov  6 08:51:17 2078"], 100),
    ([THEN, "Expires: Sun, 06 Nov 2078 08:49:37 GMT"], 0),
    ([THEN, "Expires: Sun, 06 Nov 2078 08:51:17 GMT", "Expires: never"], 0),
    (["Expires: Fri, 31 Dec 9999 23:59:59 GMT"], 2**31 - 1),
    (["Expires: Sunday, 06-Nov-94 08:49:37 GMT"], 0),
    *((["Expires: " + bad], 0) for bad in ["", "0", "-1", "20781106", "2078-11-06T08:49:37Z"]),
    (["Expires: Sun, 31 Nov 2078 08:49:37 GMT"], 0),
    (["Expires: Sun, 06 Nov 2078 24:49:37 GMT"], 0),
    (["Expires: Sun, 06 Nov 2078 08:49:37 CET"], 0),
    ([CC + "max-age=100", "Age: 30, 90", "Age: 90"], 70),
    *(([CC + "max-age=100", "Age: " + bad], 100) for bad in ["-30", "30s", "old"]),
    ([CC + "max-age=100", "Age: " + "9" * 30], 0),
    ([CC + "max-age=100", "Date: yesterday"], 100),
    (["Age: 99999"], TTL),
]


def test_headers_set_the_lifetime(node, server):
    by_the_clock = [
        (["Expires: " + date(100)], 100),
        (["Expires: " + date(100, "%A, %d-%b-%y %H:%M:%S GMT")], 100),
        (["Date: " + date(-30), "Expires: " + date(100)], 100),
        (["Date: " + date(-30), CC + "max-age=100"], 70),
        (["Date: " + date(-30), CC + "max-age=100", "Age: 60"], 40),
        (["Date: " + date(-300), CC + "s-maxage=100"], 0),
    ]
    for headers, seconds in by_the_clock + LIFETIMES:
        assert lifetime(node, server.add(response(*headers))) == about(seconds), headers


def test_the_time_that_a_response_takes_counts_as_age(node, server):
    key = server.add(lambda _: sleep_for(0.2) or response(CC + "max-age=100"))
    assert lifetime(node, key) <= 99.8


def test_a_value_that_expires_on_its_way_still_covers_a_failure(node, server):
    key = server.add(response("Date: " + date(-5), CC + "max-age=1"))
    assert not node.client.get_with_meta("if_error", key).stale
    server[key] = DOWN
    assert get_expired(node, key).stale


def test_only_the_final_response_s_own_headers_count(node, server):
    hints = b"HTTP/1.1 103 Early Hints\r\nCache-Control: no-store\r\nAge: 50\r\n\r\n"
    assert lifetime(node, server.add(hints + response(CC + "max-age=100"))) == about(100)
    head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nCache-Control: %s\r\n\r\n"
    body = b"5\r\nvalue\r\n0\r\nCache-Control: max-age=1\r\n\r\n"
    assert lifetime(node, server.add(head % b"max-age=100" + body)) == about(100)
    assert lifetime(node, server.add(head % b"no-store" + body)) == 0


def test_a_value_lasts_no_longer_than_the_redirect_to_it(node, server):
    for code, headers, at_the_end, seconds in [
        (302, [CC + "max-age=100"], 9000, 100),
        (302, [CC + "max-age=9000", "Age: 50"], 100, 100),
        (301, [CC + "no-store"], 9000, 0),
        (307, ["Expires: 0"], 9000, 0),
        (302, [], 9000, TTL),
        (302, [], 100, 100),
        (308, [], 9000, 9000),
        (399, [CC + "max-age=100, must-understand"], 9000, 0),
    ]:
        target = server.add(response(CC + f"max-age={at_the_end}"))
        key = server.add(response(f"Location: /{target}", *headers, code=code))
        assert lifetime(node, key) == about(seconds), (code, headers)


@pytest.mark.parametrize("code", [404, 410])
def test_a_not_found_is_kept_only_if_it_may_be(node, server, code):
    for headers, requests in [([], 1), ([CC + "no-store"], 2), (["Expires: 0", 'ETag: "x"'], 2)]:
        key = server.add(response(*headers, code=code))
        assert [node.client.get(GROUP, key) for _ in range(2)] == [None, None]
        assert len(server.requests[key]) == requests


def test_some_values_are_never_served_stale(node, server):
    strict = ["must-revalidate", "proxy-revalidate", "no-cache", "max-age=0", "s-maxage=1"]
    replies = [response(CC + each, *tag) for each in strict for tag in ([], ['ETag: "1"'])]
    replies += [response(CC + "must-revalidate", f"Location: /{server.add(response())}", code=302)]
    keys, lenient = [server.add(reply) for reply in replies], server.add(response())
    groups = ["if_error", "while_revalidate"]
    for group in groups:
        assert len(node.client.get_many(group, [*keys, lenient])) == len(keys) + 1
    for key in [*keys, lenient]:
        server[key] = DOWN
    sleep_for(1)
    for group in groups:
        assert node.client.get_with_meta(group, lenient).stale
        for key in keys * 2:
            with pytest.raises(covey.SourceError, match="answered 500"):
                node.client.get(group, key)


def test_no_other_node_serves_such_a_value_stale(server, make_cluster):
    group = {"ttl": "1s", "stale_if_error": "1h", "source": server.source()}
    cluster = make_cluster({GROUP: group}, 2)
    cluster.start()
    copied, handed, lenient = take(3, cluster.keys_of("b", "moving-"))
    server[copied] = server[handed] = response(CC + "must-revalidate", 'ETag: "1"')
    server[lenient] = response()
    make_hot(cluster["a"], copied)
    assert len(cluster["b"].client.get_many(GROUP, [handed, lenient])) == 2
    expired = time.monotonic() + 1
    server[copied] = server[handed] = server[lenient] = DOWN
    cluster["b"].stop()
    sleep_for(max(expired - time.monotonic(), 0))
    assert cluster["a"].client.get_with_meta(GROUP, lenient).stale
    for key in (copied, handed):
        with pytest.raises(covey.SourceError, match="answered 500"):
            cluster["a"].client.get(GROUP, key)


def test_what_is_stale_at_a_gateway_is_stale_here(node, server):
    key = server.add(response('ETag: "1"', "Cache-Status: Other; hit, Covey; hit; ttl=-3"))
    assert node.client.get_with_meta("if_error", key).stale
    server[key] = DOWN
    with pytest.raises(covey.SourceError):
        get_expired(node, key)
    server[key] = response("Cache-Status: Other; ttl=-3, Covey; hit; ttl=5", code=304)
    assert not get_expired(node, key).stale


def conditions(server, key):
    return [each["If-None-Match"] or each["If-Modified-Since"] for each in server.requests[key]]


LONG_AGO = "Sun, 06 Nov 1994 08:49:37 GMT"


@pytest.mark.parametrize(
    ("headers", "sent"),
    [
        (['ETag: "1"', f"Last-Modified: {LONG_AGO}"], '"1"'),
        (['ETag: W/"1"', CC + "no-cache"], 'W/"1"'),
        ([f"Last-Modified: {LONG_AGO}", CC + "must-revalidate"], LONG_AGO),
    ],
)
def test_a_304_renews_the_value(node, server, headers, sent):
    key = server.add(response(*headers))
    assert node.client.get("if_error", key) == b"value"
    server[key] = response('ETag: "1"', code=304)
    assert get_expired(node, key).value == b"value"
    server[key] = response(CC + "max-age=100", "Age: 30", "Content-Length: 5", code=304)
    renewed = get_expired(node, key)
    assert (renewed.value, renewed.stale, renewed.ttl) == (b"value", False, about(70))
    assert node.client.get_with_meta("if_error", key).via == "cache"
    assert conditions(server, key) == [None, sent, sent]
    assert server.requests[key][-1]["Authorization"]


def test_a_304_keeps_the_rules_that_it_does_not_replace(node, server):
    key = server.add(response('ETag: "1"', CC + "max-age=100", "Age: 100"))
    node.client.get("if_error", key)
    server[key] = response("Expires: 0", code=304)
    assert get_expired(node, key).ttl == about(100)

    key = server.add(response('ETag: "1"', CC + "must-revalidate"))
    node.client.get("if_error", key)
    server[key] = response(code=304)
    get_expired(node, key)
    server[key] = DOWN
    with pytest.raises(covey.SourceError):
        get_expired(node, key)
    server[key] = response(CC + "no-store", code=304)
    assert get_expired(node, key).value == b"value"
    server[key] = response()
    get_expired(node, key)
    assert conditions(server, key) == [None, '"1"', '"1"', '"1"', None]


def test_a_new_value_brings_its_own_validator_and_rules(node, server):
    key = server.add(response('ETag: "1"', CC + "no-cache"))
    node.client.get("if_error", key)
    server[key] = response('ETag: "2"', body=b"new")
    assert get_expired(node, key).value == b"new"
    server[key] = DOWN
    assert get_expired(node, key).stale
    assert conditions(server, key) == [None, '"1"', '"2"']


def test_a_date_does_not_renew_a_value_for_ever(node, server):
    key = server.add(response(f"Last-Modified: {LONG_AGO}", body=b"rolled back since"))
    node.client.get("if_error", key)
    server[key] = lambda request: response(code=304 if request["If-Modified-Since"] else 200)
    values = [get_expired(node, key).value for _ in range(11)]
    assert values == [b"rolled back since"] * 10 + [b"value"]


@pytest.mark.parametrize("code", [304, 400], ids=["about another version", "refused"])
def test_a_condition_that_fails_is_followed_by_a_plain_request(node, server, code):
    key = server.add(response('ETag: "1"'))
    node.client.get("if_error", key)
    other = response('ETag: "2"', code=code)
    server[key] = lambda request: other if request["If-None-Match"] else response(body=b"new")
    assert get_expired(node, key).value == b"new"


def test_some_loads_are_not_conditional(node, server):
    second = int(time.time())
    now = formatdate(second, usegmt=True)
    for group, headers in [
        ("no_windows", ['ETag: "1"']),
        ("if_error", ['ETag: "1"', CC + "private"]),
        ("if_error", ['ETag: "1"', "Vary: *"]),
        ("if_error", [f'ETag: "{"1" * 300}"']),
        ("if_error", ["ETag: *"]),
        ("if_error", [f"Date: {now}", f"Last-Modified: {now}"]),
        ("if_error", [f"Date: {now}", f"Last-Modified: {now}", f'ETag: "{second:x}-5"']),
    ]:
        key = server.add(response(*headers))
        assert get_expired(node, key, group).value == get_expired(node, key, group).value
        assert conditions(server, key) == [None, None], headers


def test_a_validator_goes_only_to_the_url_that_gave_it(node, server):
    first, second = (server.add(response('ETag: "1"')) for _ in range(2))
    key = server.add(None)
    for target in (first, first, second):
        server[key] = response(f"Location: /{target}", code=302)
        get_expired(node, key)
    assert conditions(server, key) == [None] * 3
    assert conditions(server, first) + conditions(server, second) == [None, '"1"', None]


@pytest.mark.parametrize("write", ["delete", "flush", "set"])
def test_a_304_does_not_undo_a_write(node, server, write):
    key = server.add(response('ETag: "1"', CC + "no-cache", body=b"old"))
    node.client.get("if_error", key)
    written = threading.Event()
    server[key] = lambda _: written.wait(TIMEOUT) and response(CC + "max-age=100", code=304)
    with ThreadPoolExecutor() as pool:
        earlier = pool.submit(get_expired, node, key)
        wait_until(lambda: len(server.requests[key]) == 2, "the conditional request")
        server[key] = response(body=b"new")
        arguments = {"delete": [key], "flush": [], "set": [key, b"new"]}[write]
        getattr(node.client, write)("if_error", *arguments)
        written.set()
        assert earlier.result().value == b"old"
    assert get_expired(node, key).value == b"new"
    assert conditions(server, key) == [None, '"1"', None]


def test_a_validator_is_not_sent_once_a_reload_has_changed_the_headers(server, make_cluster):
    key = server.add(response('ETag: "1"', CC + "no-cache"))
    cluster = make_cluster({GROUP: {"stale_if_error": "1h", "source": server.source()}}, 1)
    cluster.start()
    for headers in ({}, {"Accept-Language": "de"}, {"If-Match": "*"}):
        cluster.groups[GROUP]["source"] = server.source(**{"headers": headers} if headers else {})
        cluster.reload()
        for _ in range(2):
            get_expired(cluster["a"], key, GROUP)
    assert conditions(server, key) == [None, '"1"', None, '"1"', None, None]


def test_retry_after_keeps_loads_away(server, make_cluster):
    pauses = {
        "seconds": (429, ["Retry-After: 60"], "1m"),
        "date": (503, [THEN, "Retry-After: Sun, 06 Nov 2078 08:51:37 GMT"], "2m"),
        "fraction": (429, ["Retry-After: 60.0, 60"], "1m"),
        "cut": (503, ["Retry-After: 60", "Content-Length: 50"], "1m"),
        "capped": (503, ["Retry-After: " + "9" * 30], "5m"),
    }
    group = {"ttl": "1ms", "stale_if_error": "1h", "source": server.source(redirects=1)}
    cluster = make_cluster(dict.fromkeys([*pauses, "brief"], group), 1)
    cluster.start()
    node, cache = cluster["a"], cluster["a"].client
    for name, (code, headers, pause) in pauses.items():
        held, other = server.add(response()), server.add(response())
        cache.get(name, held)
        for key in [server.add(response(*headers, code=code)), *[other] * 20]:
            with pytest.raises(covey.SourceError, match=f"{code} with Retry-After.* for {pause}$"):
                cache.get(name, key)
        assert get_expired(node, held, name).stale
        assert (len(server.requests[held]), len(server.requests[other])) == (1, 0)
    node.wait_for_log("group capped: the server answered 503")

    with ScriptedServer() as elsewhere:
        elsewhere["busy"] = response("Retry-After: 60", code=429)
        for reply in [
            *(response("Retry-After: " + bad, code=429) for bad in ["0", "-5", "soon", LONG_AGO]),
            response("Retry-After: 60", code=500),
            response(f"Location: {elsewhere.url}/busy", code=302),
        ]:
            with pytest.raises(covey.SourceError):
                cache.get("brief", server.add(reply))
            assert cache.get("brief", server.add(response())) == b"value"

    # A load that was under way, and succeeds, does not end the pause.
    refused = threading.Event()
    slow = server.add(lambda _: refused.wait(TIMEOUT) and response())
    with ThreadPoolExecutor() as pool:
        under_way = pool.submit(cache.get, "brief", slow)
        wait_until(lambda: server.requests[slow], "the slow request")
        began = time.monotonic()
        with pytest.raises(covey.SourceError):
            cache.get("brief", server.add(response("Retry-After: 1", code=429)))
        refused.set()
        assert under_way.result() == b"value"
    assert eventually(lambda: cache.get("brief", other)) == b"value"
    assert time.monotonic() - began >= 1
