"""A source that is behind or hung, and what sources take from a node."""

import contextlib
import os
import resource
import signal
import socket
import subprocess
import threading
import time

import pytest
from helpers import (
    GROUP,
    MIB,
    TIMEOUT_OPTION,
    Origin,
    resident_bytes,
    sleep_for,
    take,
    value_of,
    wait_for_counter,
)
from isolation import isolated

import covey
from covey.testing import Cluster, wait_until


def count(node, what):
    """`what` is "task" for threads, or "fd"."""
    return len(os.listdir(f"/proc/{node.pid}/{what}"))


@pytest.mark.parametrize("entry", ["b", "a"], ids=["at the owner", "through a peer"])
def test_a_fresh_miss_goes_before_loads_that_nobody_waits_for(start, origin, dial, entry):
    cluster = start(2, source=origin.source(concurrency=1))
    client = dial(cluster[entry])
    *backlog, fresh = take(51, cluster.keys_of("b"))
    order = []
    origin.default = lambda key: order.append(key.decode()) or key
    origin.hold()
    dial(cluster["b"]).call("mget", GROUP, backlog, {"timeout_ms": 50})
    origin.wait_for_loads(1)

    requests = [client.send("get", GROUP, key, TIMEOUT_OPTION) for key in (fresh, backlog[30])]
    wait_for_counter(cluster["b"], "coalesced", 1)
    wait_for_counter(cluster["b"], "loads", 51)
    for _ in range(20):  # the queue hears of a reader just after the counters do
        client.call("ping")
    origin.release()

    assert [client.reply(request)[0] for request in requests] == ["ok", "ok"]
    assert set(order[1:3]) == {fresh, backlog[30]}
    origin.wait_for_loads(51)


def test_hung_refreshes_leave_room_for_a_miss(start, origin):
    (node,) = start(1, ttl="1ms", stale_while_revalidate="1h", source=origin.source(concurrency=4))
    node.client.get_many(GROUP, range(50))
    sleep_for(0.01)
    origin.hold()
    node.client.get_many(GROUP, range(50))
    origin.wait_for_loads(53)
    release = origin.let_new_loads_pass()

    assert node.client.get(GROUP, "fresh") == value_of("fresh")
    release()


@pytest.mark.parametrize("stale_wait", ["never", "20ms"])
def test_a_hung_source_keeps_only_the_first_reader_from_the_stale_value(start, origin, stale_wait):
    cluster = start(2, ttl="1ms", stale_if_error="1h", stale_wait=stale_wait)
    key = next(cluster.keys_of("b"))
    cluster["b"].client.get(GROUP, key)
    sleep_for(0.01)
    origin.hold()

    if stale_wait == "never":
        assert cluster["b"].client.get_with_meta(GROUP, key, timeout=0.5).stale
    for node in cluster:  # these would wait for longer than the source's timeout
        assert node.client.get_with_meta(GROUP, key, timeout=600).stale
    assert cluster.counter(GROUP, "load_errors") == 0
    assert cluster.counter(GROUP, "loads") == 2


@pytest.mark.parametrize("batch", [0, 10])
def test_a_lifetime_in_another_cluster_limits_the_groups_own(start, origin, make_cluster, batch):
    (back,) = start(1)
    origin["brief"] = covey.Loaded(b"brief", 100)
    source = {"type": "zmq", "endpoint": back.endpoint, "batch": batch}
    (front,) = cluster = make_cluster({GROUP: {"ttl": "1h", "source": source}}, ["front"])
    cluster.start()

    assert len(front.client.get_many(GROUP, ["brief", "endless"])) == 2

    assert 30 < front.client.get_with_meta(GROUP, "brief").ttl <= 100
    assert 3000 < front.client.get_with_meta(GROUP, "endless").ttl <= 3600
    assert back.counter(GROUP, "gets") == 2


@pytest.mark.parametrize("way", ["get", "mget", "http"])
def test_what_is_stale_in_another_cluster_is_stale_here(start, origin, make_cluster, way):
    (back,) = start(1, http=True, ttl="1ms", stale_if_error="1h")
    back.client.get(GROUP, "key")
    sleep_for(0.01)
    origin["key"] = RuntimeError("down")
    source = {"type": "zmq", "endpoint": back.endpoint, "batch": 10 * (way == "mget")}
    if way == "http":
        source = {"type": "http", "url": f"http://{back.listing['http']}/cache/{GROUP}/{{key}}"}
    front = make_cluster({GROUP: {"ttl": "1h", "source": source}}, ["front"])
    front.start()

    entry = front["front"].client.get_with_meta(GROUP, "key")

    assert (entry.value, entry.stale) == (value_of("key"), True)
    assert front.counter(GROUP, "entries") == 0


def test_loads_at_a_loader_take_no_thread_and_no_descriptor(make_cluster, cleanup, dial):
    names = [f"group-{number}" for number in range(30)]
    origin = cleanup.enter_context(Origin(names))
    cluster = make_cluster({name: {"source": origin.source()} for name in names}, 1)
    cluster.start()
    node = cluster["a"]
    client = dial(node)
    for name in names:
        client.call("get", name, "first")
    threads, descriptors = count(node, "task"), count(node, "fd")

    origin.hold()
    requests = [client.send("mget", name, list(range(16)), TIMEOUT_OPTION) for name in names]
    origin.wait_for_loads(17 * len(names))

    assert count(node, "task") <= threads
    assert count(node, "fd") <= descriptors + 4 * 32  # the extra connections of a whole node
    origin.release()
    for request in requests:
        assert client.reply(request) == ("ok", [value_of(key) for key in range(16)])


def test_sources_leave_the_last_of_the_address_space_alone(serve_source, tmp_path, dial):
    (tmp_path / "file").write_text("text")
    node = serve_source({"type": "dir", "path": str(tmp_path)})
    client = dial(node)
    client.call("ping")
    size = resident_bytes(node, "VmSize")
    before = resource.prlimit(node.pid, resource.RLIMIT_AS)

    resource.prlimit(node.pid, resource.RLIMIT_AS, (size + 8 * MIB, before[1]))
    status, message = client.call("get", GROUP, "file")
    resource.prlimit(node.pid, resource.RLIMIT_AS, before)

    assert status == "overloaded"
    assert "ulimit -v" in message
    assert client.call("get", GROUP, "file") == ("ok", b"text")


def test_a_lack_of_descriptors_fails_a_load_and_no_more(start, dial):
    (node,) = start(1)
    client = dial(node)
    client.call("ping")
    before = resource.prlimit(node.pid, resource.RLIMIT_NOFILE)

    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (8, before[1]))
    status, message = client.call("get", GROUP, "key")
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, before)

    assert status == "source_error"
    assert "Too many open files" in message
    assert client.call("get", GROUP, "key") == ("ok", value_of("key"))


@pytest.mark.unsanitized  # a sanitizer needs descriptors of its own
def test_a_start_with_too_few_descriptors_is_an_error_and_no_abort(make_cluster, binary):
    (node,) = make_cluster({GROUP: {}}, 1)
    node.start()
    node.stop()

    for limit in range(6, 16):
        command = ["prlimit", f"--nofile={limit}", binary, "serve", node.config_path]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
        assert (limit, done.returncode) in [(limit, 2), (limit, 3)], done.stderr


def test_a_short_get_moves_up_a_key_that_a_patient_mget_has_queued(start, origin, dial):
    (node,) = start(1, source=origin.source(concurrency=1))
    client = dial(node)
    origin.hold()
    client.send("mget", GROUP, list(range(20)), {"timeout_ms": 600_000})
    origin.wait_for_loads(1)
    client.send("get", GROUP, 19, TIMEOUT_OPTION)
    wait_for_counter(node, "coalesced", 1)

    release_first = origin.let_new_loads_pass()
    origin.hold()
    release_first()

    origin.wait_for_loads(2)
    assert origin.loads(19) == 1


def test_a_reload_sends_queued_loads_to_the_new_source(start, origin, cleanup, dial):
    cluster = start(1, max_value=4, source=origin.source(concurrency=1))
    node, client = cluster["a"], dial(cluster["a"])
    successor = cleanup.enter_context(Origin())
    origin.default, successor.default = b"old", b"from the successor"
    origin.hold()
    running = client.send("get", GROUP, "running", TIMEOUT_OPTION)
    origin.wait_for_loads(1)
    queued = client.send("mget", GROUP, list(range(20)), TIMEOUT_OPTION)
    wait_for_counter(node, "loads", 21)

    cluster.groups[GROUP] = {"source": successor.source()}
    cluster.reload()

    assert client.reply(queued) == ("ok", [successor.default] * 20)
    assert node.client.get(GROUP, "running") == successor.default
    origin.release()
    assert client.reply(running) == ("ok", b"old")
    assert node.client.get(GROUP, "running") == successor.default
    assert (origin.loads(), successor.loads()) == (1, 21)


@pytest.mark.parametrize(
    ("groups", "status"), [({"other": {}}, "no_group"), ({GROUP: {}}, "not_found")]
)
def test_queued_loads_do_not_reach_a_source_that_is_removed(start, origin, dial, groups, status):
    cluster = start(1, source=origin.source(concurrency=1))
    client = dial(cluster["a"])
    origin.hold()
    client.send("get", GROUP, "running", TIMEOUT_OPTION)
    origin.wait_for_loads(1)
    queued = client.send("get", GROUP, "queued", TIMEOUT_OPTION)
    wait_for_counter(cluster, "loads", 2)

    cluster.groups = groups
    cluster.reload()

    assert client.reply(queued)[0] == status
    assert origin.loads() == 1


def test_a_reload_that_adds_notify_drops_what_changed_before(postgres, make_cluster):
    postgres.sql("CREATE TABLE t (k text, v text); INSERT INTO t VALUES ('k', 'old')")
    postgres.sql("GRANT SELECT ON t TO covey")
    source = {"type": "postgres", "url": postgres.url, "query": "SELECT v FROM t WHERE k = $1"}
    cluster = make_cluster({GROUP: {"source": source}}, 1)
    cluster.start()
    client = cluster["a"].client
    client.get(GROUP, "k")
    postgres.sql("UPDATE t SET v = 'new'")

    cluster.groups[GROUP]["source"]["notify"] = "changes"
    cluster.reload()

    wait_until(lambda: client.get(GROUP, "k") == b"new", "the flush")


@isolated
def test_a_silent_name_server_holds_up_neither_a_load_nor_a_stop(tmp_path):
    (tmp_path / "resolv.conf").write_text("nameserver 127.0.0.1\noptions timeout:30 attempts:5\n")
    query = "SELECT v FROM t WHERE k = "
    sources = {
        "postgres": {"url": "postgresql://db.example/db", "query": query + "$1", "notify": "n"},
        "mysql": {"url": "mysql://db.example/db", "query": query + "?"},
        "http": {"url": "http://web.example/{key}"},
        "zmq": {"endpoint": "tcp://loader.example:7100"},
    }
    groups = {
        kind: {"source": {"type": kind, "timeout": "100ms"} | source}
        for kind, source in sources.items()
    }
    with socket.socket(type=socket.SOCK_DGRAM) as name_server:
        name_server.bind(("127.0.0.1", 53))
        with Cluster(groups, 1, directory=tmp_path) as cluster:
            for group in groups:
                with pytest.raises(covey.CoveyError, match="timeout of 100ms"):
                    cluster["a"].client.get(group, "key")
            cluster["a"].stop()


def trickle(listener):
    connection, _ = listener.accept()
    with connection, contextlib.suppress(ConnectionError):
        connection.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        while True:
            connection.sendall(b"x")
            time.sleep(0.0001)


def test_an_http_load_names_its_timeout_when_it_spans_a_whole_second():
    """Across a whole second of the clock, libcurl rounds the elapsed time up."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(10)
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/{{key}}"
        groups = {GROUP: {"source": {"type": "http", "url": url, "timeout": "200ms"}}}
        with Cluster(groups, 1) as cluster:
            for key in "abc":
                server = threading.Thread(target=trickle, args=(listener,))
                server.start()
                time.sleep((0.9 - time.monotonic()) % 1)
                with pytest.raises(covey.CoveyError, match="timeout of 200ms"):
                    cluster["a"].client.get(GROUP, key)
                server.join()


def test_what_is_held_before_a_late_first_listen_is_dropped(postgres, make_cluster):
    source = {"type": "postgres", "url": postgres.url, "query": "SELECT $1::text", "notify": "n"}
    cluster = make_cluster({GROUP: {"source": source | {"timeout": "100ms"}}}, 1)
    node = cluster["a"]
    server = int(postgres.sql("SELECT pg_read_file('postmaster.pid')").split()[0])
    os.kill(server, signal.SIGSTOP)
    try:
        cluster.start()
        node.client.set(GROUP, "key", b"from before")
    finally:
        os.kill(server, signal.SIGCONT)

    node.wait_for_log("listening for changes again")
    assert node.counter(GROUP, "entries") == 0


@pytest.mark.parametrize("change", [{"concurrency": 1}, {"timeout": "1h"}])
def test_a_reload_of_a_sources_limits_keeps_its_running_loads(start, origin, dial, change):
    cluster = start(1, source=origin.source(concurrency=2))
    client = dial(cluster["a"])
    origin.hold()
    client.send("get", GROUP, "key", TIMEOUT_OPTION)
    origin.wait_for_loads(1)

    cluster.groups[GROUP]["source"] |= change
    cluster.reload()
    second = client.send("get", GROUP, "key", TIMEOUT_OPTION)
    wait_for_counter(cluster, "coalesced", 1)
    origin.release()

    assert client.reply(second) == ("ok", value_of("key"))
    assert cluster["a"].client.get(GROUP, "key") == value_of("key")
    assert origin.loads() == 1


def test_a_reload_that_ends_stale_if_error_drops_what_nobody_listens_for(postgres, make_cluster):
    source = {"type": "postgres", "url": postgres.url, "query": "SELECT $1::text", "notify": "n"}
    cluster = make_cluster({GROUP: {"source": source, "stale_if_error": "1h"}}, 1)
    node = cluster["a"]
    cluster.start()
    query = "SELECT pid FROM pg_stat_activity WHERE application_name <> 'psql' AND query <> ''"
    listener = int(wait_until(lambda: postgres.sql(query).strip(), "the listener"))
    server = int(postgres.sql("SELECT pg_read_file('postmaster.pid')").split()[0])
    node.client.set(GROUP, "key", b"from before")
    os.kill(server, signal.SIGSTOP)
    try:
        os.kill(listener, signal.SIGTERM)
        node.wait_for_log("not listening for changes")
        assert node.counter(GROUP, "entries") == 1

        del cluster.groups[GROUP]["stale_if_error"]
        cluster.reload()

        wait_until(lambda: node.counter(GROUP, "entries") == 0, "the flush")
    finally:
        os.kill(server, signal.SIGCONT)


def test_idle_http_connections_leave_descriptors_for_a_source(start, cleanup, dial):
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    server.settimeout(10)  # before the gateway closes the idle connections
    url = f"http://127.0.0.1:{server.getsockname()[1]}/{{key}}"
    (node,) = start(1, http=True, source={"type": "http", "url": url, "timeout": "1h"})
    client = dial(node)
    client.call("ping")
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (768, 768))
    before = count(node, "fd")
    host, port = node.listing["http"].rsplit(":", 1)
    for _ in range(670):
        cleanup.enter_context(socket.create_connection((host, int(port))))
    wait_until(lambda: count(node, "fd") >= before + 660, "the connections")

    client.send("mget", GROUP, list(range(4)), TIMEOUT_OPTION)

    for _ in range(4):
        cleanup.enter_context(server.accept()[0])
