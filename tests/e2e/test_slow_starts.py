"""A start or a reload that is slow holds up neither health checks nor signals."""

import contextlib
import os
import signal
import socket
import subprocess

import pytest
from helpers import GROUP, TIMEOUT, TIMEOUT_OPTION, take, threads_named, value_of
from web import fetch

from covey.testing import ClusterError, wait_until

BAD_QUERY = {"type": "sqlite", "path": "empty.db", "query": "SELECT v FROM missing"}


class SilentDatabase:
    """It takes connections and says nothing."""

    def __init__(self, cleanup):
        self._cleanup = cleanup
        self._listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0), backlog=512))
        self._listener.settimeout(TIMEOUT)

    def source(self, database="db", **settings):
        url = f"postgresql://covey@127.0.0.1:{self._listener.getsockname()[1]}/{database}"
        return {"type": "postgres", "url": url, "query": "SELECT $1::text"} | settings

    def groups(self, count):
        return {f"g{number}": {"source": self.source(f"db{number}")} for number in range(count)}

    def accept(self):
        return self._cleanup.enter_context(self._listener.accept()[0])


@pytest.fixture
def silent(cleanup):
    return SilentDatabase(cleanup)


def wait_for_reader(fifo):
    """The FIFO, open for writing. Until that is closed, its reader is stuck."""

    def try_to_open():
        with contextlib.suppress(OSError):
            return os.fdopen(os.open(fifo, os.O_WRONLY | os.O_NONBLOCK), "wb")

    return wait_until(try_to_open, "the FIFO to be read")


def block_reload(node, path):
    path.unlink(missing_ok=True)
    os.mkfifo(path)
    node.send_signal(signal.SIGHUP)
    return wait_for_reader(path)


def answer(node, path):
    with contextlib.suppress(ConnectionError):
        return fetch(node, path)


def reload_counters(node):
    counters = node.client.stats()["counters"]
    return counters["reloads_refused"], counters["reload_failing"]


def test_health_checks_are_answered_while_the_sources_are_checked(make_cluster, silent):
    (node,) = make_cluster(silent.groups(200), 1, http=True)
    node.launch()

    assert wait_until(lambda: answer(node, "/healthz"), "the gateway").code == 200

    for path in "/readyz", "/cache/g0/k", "/lookup?group=g0&key=k":
        assert fetch(node, path).json == {
            "status": "unavailable",
            "message": "the node is starting",
        }
    assert fetch(node, "/metrics").code == fetch(node, "/status.json").code == 200
    wait_until(lambda: fetch(node, "/readyz").code == 200, "the node to start")
    node.wait_for_log("is serving")
    assert node.log.count("is not checked") == 200


def test_mistakes_are_found_behind_a_silent_server_and_before_the_node_joins(
    make_cluster, silent, tmp_path
):
    (tmp_path / "empty.db").touch()
    groups = silent.groups(50)
    first, second = make_cluster(groups | {"bad": {"source": BAD_QUERY}}, 2, log="debug")
    second.overrides["groups"] = groups | {"bad": {"source": silent.source(batch=5)}}
    first.launch()
    second.launch()

    for node, mistake in (first, "no such table"), (second, "needs a batch_query"):
        with pytest.raises(ClusterError, match=f"(?s)status 2.*group .bad.: .*{mistake}"):
            node.wait_for_exit()
        assert "is serving" not in node.log


def test_a_stop_does_not_wait_for_the_checks_of_a_start(make_cluster, cleanup):
    databases = [SilentDatabase(cleanup) for _ in range(5)]
    groups = {f"g{number}": {"source": each.source()} for number, each in enumerate(databases)}
    (node,) = make_cluster(groups, 1)
    node.launch()
    for database in databases:
        database.accept()

    node.stop()

    assert "stopped before the node had started" in node.log
    assert "is not checked" not in node.log


def test_a_stop_does_not_wait_for_the_file_of_a_start(binary, tmp_path, cleanup):
    path = tmp_path / "covey.yaml"
    os.mkfifo(path)
    process = cleanup.enter_context(subprocess.Popen([binary, "serve", path]))
    cleanup.callback(process.kill)

    with wait_for_reader(path):
        process.terminate()
        assert process.wait(TIMEOUT) == 0


@pytest.mark.parametrize("what", ["config", "certificate"])
def test_a_node_leaves_in_good_order_while_a_reload_is_stuck(start, origin, tmp_path, what):
    cluster = start(2)
    node, keys = cluster["a"], take(10, cluster.keys_of("a"))
    node.client.get_many(GROUP, keys)
    node.overrides["gateway"] = {"tls_cert": "both.pem", "tls_key": "both.pem"}
    node.write_config()
    path = node.config_path if what == "config" else tmp_path / "both.pem"

    with block_reload(node, path):
        node.stop()

    assert "node a has stopped" in node.log
    assert cluster["b"].client.get_many(GROUP, keys) == {key: value_of(key) for key in keys}
    assert origin.loads() == len(keys)


def test_a_node_stops_while_only_some_checks_of_a_reload_have_ended(start, cleanup):
    (node,) = start(1)
    databases = [SilentDatabase(cleanup) for _ in range(8)]
    groups = {f"g{number}": {"source": each.source()} for number, each in enumerate(databases)}
    node.overrides["groups"] = groups
    node.write_config()
    node.send_signal(signal.SIGHUP)
    for connection in [database.accept() for database in databases][:-2]:
        connection.close()
    wait_until(lambda: len(threads_named(node, "covey-check")) <= 2, "six checks to end")

    node.stop()

    assert "node a has stopped" in node.log
    assert "reloaded" not in node.log


def test_a_second_signal_ends_a_node_whose_reload_is_slow(start, origin, silent, dial):
    (node,) = start(1)
    origin.hold()
    dial(node).send("get", GROUP, "key", TIMEOUT_OPTION)
    origin.wait_for_loads(1)
    node.overrides["groups"] = node.config()["groups"] | silent.groups(5)
    node.write_config()
    node.send_signal(signal.SIGHUP)
    silent.accept()

    node.send_signal(signal.SIGTERM)
    node.wait_for_log("is leaving")
    with pytest.raises(ClusterError, match="exited with status 3"):
        node.stop()

    assert "reloaded" not in node.log


def test_a_sighup_during_a_reload_causes_another(start):
    (node,) = start(1)
    old = node.config_path.read_bytes()
    with block_reload(node, node.config_path) as fifo:
        node.config_path.unlink()
        node.overrides["groups"] = {"new": {}}
        node.write_config()
        node.send_signal(signal.SIGHUP)
        fifo.write(old)

    wait_until(lambda: list(node.client.stats()["groups"]) == ["new"], "the second reload")


def test_refused_reloads_are_counted(start):
    (node,) = start(1)
    assert reload_counters(node) == (0, 0)
    node.config_path.write_text("{")
    node.send_signal(signal.SIGHUP)
    node.wait_for_log("reload refused")
    assert reload_counters(node) == (1, 1)

    node.overrides["workers"] = 3
    with pytest.raises(ClusterError, match="needs a restart"):
        node.reload()
    assert reload_counters(node) == (2, 1)

    node.overrides.clear()
    node.reload()
    assert reload_counters(node) == (2, 0)
