"""PostgreSQL URLs with several hosts, and a real standby that lags."""

import contextlib
import itertools
import os
import signal
import socket
from types import SimpleNamespace

import pytest
from databases import Postgres, Standby, postgres_url
from helpers import GROUP, TIMEOUT_OPTION, eventually, sleep_for, wait_for_all

import covey
from covey.testing import Port, wait_until

PORT_QUERY = "SELECT inet_server_port() WHERE $1 <> ''"


@pytest.fixture
def standby(postgres, notifying, cleanup):
    return cleanup.enter_context(Standby(postgres))


@pytest.fixture
def frozen(cleanup):
    """A host that takes connections and never answers."""
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    return SimpleNamespace(port=listener.getsockname()[1])


@contextlib.contextmanager
def stopped(*processes):
    for pid in processes:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in processes:
            os.kill(pid, signal.SIGCONT)


def test_a_url_leads_where_it_does_in_psql(postgres, standby, make_cluster, cleanup):
    down = SimpleNamespace(port=cleanup.enter_context(Port()).number)
    lists = [[postgres, standby], [down, standby, postgres], [standby, down], [down, postgres]]
    wishes = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"]
    urls = [postgres_url(*hosts, target_session_attrs=wish) for hosts in lists for wish in wishes]
    sources = [{"type": "postgres", "url": url, "query": PORT_QUERY} for url in urls]
    cluster = make_cluster({f"g{i}": {"source": each} for i, each in enumerate(sources)}, 1)
    cluster.start()

    def outcome(call):
        try:
            return int(call())
        except (OSError, covey.SourceError):
            return None

    cache = cluster["a"].client
    found = [outcome(lambda i=i: cache.get(f"g{i}", "k")) for i in range(len(urls))]
    asked = "SELECT inet_server_port()"
    assert found == [outcome(lambda url=url: postgres.sql(asked, url)) for url in urls]
    assert set(found) == {postgres.port, standby.port, None}


@pytest.mark.parametrize(
    ("parameters", "timeout"),
    [({"connect_timeout": 2}, "1m"), ({"target_session_attrs": "prefer-standby"}, "2s")],
    ids=["connect_timeout", "a share of timeout"],
)
def test_a_frozen_host_does_not_hide_the_next(postgres, frozen, serve_source, parameters, timeout):
    url = postgres_url(frozen, postgres, **parameters)
    source = {"type": "postgres", "url": url, "query": PORT_QUERY, "timeout": timeout}
    cache = serve_source(source).client
    assert int(cache.get(GROUP, "first")) == postgres.port


def test_a_slow_host_gets_its_turn_when_the_others_have_failed(
    postgres, serve_source, dial, cleanup
):
    down = SimpleNamespace(port=cleanup.enter_context(Port()).number)
    url = postgres_url(postgres, down)
    node = serve_source({"type": "postgres", "url": url, "query": PORT_QUERY})
    with stopped(postgres.pid):
        client = dial(node)
        get = client.send("get", GROUP, "key", TIMEOUT_OPTION)
        sleep_for(3.1)  # its first turn
    assert client.reply(get) == ("ok", b"%d" % postgres.port)


def test_a_server_that_takes_no_connection_serves_on_those_that_it_has(postgres, serve_source):
    source = postgres.source(postgres.slow_query(0.01), timeout="1s", concurrency=2)
    node = serve_source(source)
    eventually(lambda: node.client.get(GROUP, "first"))
    logged = len(node.log)
    with stopped(postgres.pid), contextlib.suppress(covey.TimeoutError):
        node.client.get_many(GROUP, range(4))
    node.wait_for_log("loads wait for a connection")
    assert "the source is down" not in node.log[logged:]


def test_connect_timeout_ends_the_wait_for_the_last_host(frozen, check_source):
    url = postgres_url(frozen, connect_timeout=2)
    code, message = check_source({"type": "postgres", "url": url, "query": PORT_QUERY}, "--strict")
    assert code == 3
    assert "connect_timeout" in message


def test_a_row_from_a_standby_that_lags_is_not_kept_after_the_primary_returns(
    postgres, standby, notifying, serve_source
):
    node = serve_source(notifying | {"url": postgres_url(postgres, standby), "concurrency": 1})
    postgres.stop()
    node.wait_for_log("not listening for changes")
    assert node.client.get_with_meta(GROUP, "Tom").ttl <= 1
    standby.lag()
    postgres.start()
    node.wait_for_log("listening for changes again")

    postgres.sql("UPDATE scores SET score = 631")
    wait_for_all([node], "Tom", b"631")
    assert node.client.get_with_meta(GROUP, "Tom").ttl is None


@pytest.mark.parametrize("commit", ["on", "off"])
def test_a_load_waits_for_a_standby_that_is_the_only_choice(
    postgres, standby, notifying, serve_source, dial, commit
):
    node = serve_source(notifying | {"url": standby.url, "notify_url": postgres.url})
    wait_until(lambda: node.client.get_with_meta(GROUP, "Tom").ttl is None, "it to listen")
    standby.lag()
    postgres.sql(f"SET synchronous_commit = {commit}; UPDATE scores SET score = 631")
    wait_until(lambda: node.counter(GROUP, "entries") == 0, "the notification")

    asked = len(standby.output)
    client = dial(node)
    get = client.send("get", GROUP, "Tom")
    wait_until(lambda: standby.output[asked:].count("replay_lsn") > 3, "the load to wait")
    assert not client.has_replied(get)
    standby.resume()
    assert client.reply(get) == ("ok", b"631")
    assert node.client.get_with_meta(GROUP, "Tom").via == "cache"


def test_loads_and_notifications_follow_a_promotion(postgres, standby, notifying, serve_source):
    url = postgres_url(postgres, standby, target_session_attrs="read-write")
    node = serve_source(notifying | {"url": url})
    assert node.client.get(GROUP, "Tom") == b"630"
    postgres.stop()
    standby.sql("SELECT pg_promote(); UPDATE scores SET score = 631")
    node.wait_for_log("listening for changes again")
    assert eventually(lambda: node.client.get(GROUP, "Tom")) == b"631"

    standby.sql("UPDATE scores SET score = 632")
    wait_for_all([node], "Tom", b"632")
    assert node.client.get_with_meta(GROUP, "Tom").ttl is None


def test_a_load_on_a_frozen_primary_follows_the_listener(
    postgres, standby, notifying, serve_source, dial
):
    url = postgres_url(standby, postgres, target_session_attrs="primary")
    node = serve_source(notifying | {"url": url, "timeout": "10m"})
    wait_until(lambda: node.client.get_with_meta(GROUP, "Tom").ttl is None, "it to listen")
    query = "SELECT pid FROM pg_stat_activity WHERE application_name = 'covey'"
    listener, *loaders = map(int, postgres.sql(f"{query} ORDER BY backend_start").split())
    client = dial(node)
    with stopped(*loaders):
        get = client.send("get", GROUP, "Sam", TIMEOUT_OPTION)
        standby.sql("SELECT pg_promote(); UPDATE scores SET score = 1")
        os.kill(listener, signal.SIGTERM)
        assert client.reply(get) == ("ok", b"1")


def test_loads_go_back_to_a_standby_that_has_caught_up(postgres, standby, notifying, serve_source):
    url = postgres_url(postgres, standby, target_session_attrs="prefer-standby")
    node = serve_source(notifying | {"url": url, "query": PORT_QUERY, "concurrency": 1})
    keys = itertools.count()

    def wait_for_loads_from(server):
        wait_until(lambda: int(node.client.get(GROUP, next(keys))) == server.port, "loads to move")

    wait_for_loads_from(standby)
    standby.lag()
    postgres.sql("UPDATE scores SET score = 1")
    wait_for_loads_from(postgres)
    standby.resume()
    wait_for_loads_from(standby)


@pytest.mark.parametrize("primary_is", ["promoted", "of another cluster"])
def test_a_standby_that_follows_another_primary_is_not_trusted(
    postgres, standby, notifying, serve_source, check_source, cleanup, primary_is
):
    primary = cleanup.enter_context(Standby(postgres) if primary_is == "promoted" else Postgres())
    primary.sql("SELECT pg_promote() WHERE pg_is_in_recovery()")
    # The standby is further on in its log than the primary.
    postgres.sql("UPDATE scores SET score = 1; SELECT pg_switch_wal();\n" * 2)
    standby.catch_up()
    source = notifying | {"url": standby.url, "notify_url": primary.url}
    assert check_source(source, "--strict")[0] == 3
    node = serve_source(source)

    def is_noticed():
        assert node.client.get_with_meta(GROUP, "Tom").ttl <= 1
        return "not known to follow" in node.log

    wait_until(is_noticed, "the warning")
