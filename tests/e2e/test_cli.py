"""The `covey` program, against real nodes."""

import base64
import os
import pty
import re
import resource
import signal
import subprocess
import tty
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from command_line import objects, rows
from helpers import GROUP, MIB, take, value_of, wait_for_state

from covey.testing import ClusterError, Port, wait_until

COMMANDS = ["serve", "check", "get", "set", "delete", "flush", "ping", "stats", "cluster"]
ALL_BYTES = bytes(range(256))


def from_json(field):
    return field.encode() if isinstance(field, str) else base64.b64decode(field["base64"])


def test_help_and_version(covey):
    overview = covey("--help").stdout.decode()
    assert covey(code=2).stderr == overview
    for command in COMMANDS:
        assert f"\n  {command} " in overview
        text = covey(command, "--help").stdout
        assert text.startswith(f"Usage: covey {command} ".encode())
        assert covey("help", command).stdout == text
    assert re.fullmatch(rb"covey \d+\.\d+\.\d+\n", covey("--version").stdout)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fetch g k", '"fetch" is not a command'),
        ("--verbose", '"--verbose" is not a command'),
        ("gte g k", '"gte" is not a command; did you mean "get"? See `covey --help`'),
        ("del g k", 'did you mean "delete"?'),
        ("--verison", 'did you mean "--version"?'),
        ("get g", "get needs GROUP KEY..."),
        ("flush g extra", 'flush does not expect the argument "extra"'),
        ("get g k --jso", 'get has no flag "--jso"; did you mean "--json"?'),
        ("get g k -timout=1s", 'did you mean "--timeout"?'),
        ("get g k --ttl 5s", 'get has no flag "--ttl"; see `covey get --help`'),
        ("get g k --json=yes", "--json takes no value"),
        ("get g k --timeout", "--timeout needs a value"),
        ("get g k --timeout --json", "--timeout needs a value"),
        ("get g k --meta --meta", "--meta is given twice"),
        ("get g k --timeout 5", 'such as 500ms, 90s or 5m, and not "5"'),
        ("get g k --timeout 2h", "an hour at most"),
        ("set g k v --ttl 0", "--ttl takes a time from 1ms up"),
        ("stats --endpoint localhost", "is not an endpoint like tcp://"),
        ("serve /nonexistent.yaml", "/nonexistent.yaml"),
    ],
)
def test_a_mistake_in_the_command_is_named(covey, arguments, message):
    done = covey(*arguments.split(), code=2)
    assert message in done.stderr
    assert done.stdout == b""


def test_with_nobody_listening_it_does_not_wait_for_the_timeout(covey, nobody):
    done = covey("get", GROUP, "k", "--timeout=1h", code=3)
    assert f"{nobody} has nothing listening" in done.stderr
    [failure] = objects(covey("flush", GROUP, "--json", code=3))
    assert failure.keys() == {"status", "message"}
    assert failure["status"] == "unavailable"
    assert "COVEY_ENDPOINT: " in covey("stats", default="nonsense", code=2).stderr


def test_get_tells_values_missing_keys_and_failures_apart(covey, start, origin):
    node = start()["a"]
    origin["missing"] = None
    origin["broken"] = RuntimeError("no \x1b[31mluck")
    origin["empty"] = b""
    assert covey("get", GROUP, "k", at=node).stdout == value_of("k")
    assert covey("get", GROUP, "empty", at=node).stdout == b""
    assert covey("get", GROUP, "missing", at=node, code=1).stdout == b""
    assert covey("get", GROUP, "k", "missing", at=node, code=1).stderr == ""
    assert "no_group" in covey("get", "other", "k", at=node, code=3).stderr
    assert "bad_request" in covey("get", GROUP, "", at=node, code=2).stderr

    done = covey("get", GROUP, "k", "broken", "missing", at=node, code=3)
    assert rows(done) == [
        ["KEY", "VALUE"],
        ["k", "value of k"],
        ["broken", "(source_error)"],
        ["missing", "(not_found)"],
    ]
    assert re.search(r'"broken": source_error: .*no \\x1b\[31mluck', done.stderr)
    found, broken = objects(covey("get", GROUP, "k", "broken", "--json", at=node, code=3))
    assert found == {"key": "k", "status": "ok", "value": "value of k"}
    assert (broken["status"], broken["value"]) == ("source_error", None)
    assert "luck" in broken["message"]


def test_get_meta_shows_the_owner_the_path_and_the_lifetime(covey, start):
    cluster = start(hot_lease=0)
    key = next(cluster.keys_of("b"))
    assert rows(covey("get", GROUP, key, "--meta", at=cluster["b"])) == [
        ["KEY", "OWNER", "VIA", "EXPIRES", "VALUE"],
        [key, "b", "source", "never", f"value of {key}"],
    ]
    covey("set", GROUP, key, "new", "--ttl", "1.5h", at=cluster["c"])
    assert re.fullmatch(r"1h \d+m", rows(covey("get", GROUP, key, "--meta", at=cluster["b"]))[1][3])
    [meta] = objects(covey("get", GROUP, key, "--meta", "--json", at=cluster["a"]))
    assert 5_000_000 < meta.pop("ttl_ms") <= 5_400_000
    assert meta == {
        "key": key,
        "status": "ok",
        "value": "new",
        "stale": False,
        "owner": "b",
        "via": "peer",
    }


@pytest.mark.parametrize("value", [b"", b"line\n", b'"\\\0\x1f\xc3\xa9', ALL_BYTES * 4099], ids=len)
def test_bytes_survive_standard_input_files_and_json(covey, start, tmp_path, value):
    node = start(1)["a"]
    key = b"a \xff+%20/\"'"
    assert covey("set", GROUP, key, input=value, at=node).stdout == b""
    assert node.client.get(GROUP, key) == value
    with (tmp_path / "value").open("wb") as file:
        covey("get", GROUP, key, stdout=file, at=node)
    assert (tmp_path / "value").read_bytes() == value
    [answer] = objects(covey("get", GROUP, key, "--json", at=node))
    assert (from_json(answer["key"]), from_json(answer["value"])) == (key, value)


def test_a_terminal_gets_a_line_break_and_no_control_characters(covey, start, origin):
    node = start(1)["a"]
    origin["k"] = "é\tb\n\x1b[2J\x9b".encode() + b"\xff"
    screen, terminal = pty.openpty()
    tty.setraw(terminal)
    covey("get", GROUP, "k", stdout=terminal, at=node)
    os.close(terminal)
    with os.fdopen(screen, "rb") as lines:
        assert lines.readline() + lines.readline() == "é\tb\n\\x1b[2J\\xc2\\x9b\\xff\n".encode()


def test_output_that_cannot_be_written_is_a_failure(covey, start):
    with Path("/dev/full").open("wb") as full:
        done = covey("get", GROUP, "k", stdout=full, at=start(1)["a"], code=3)
    assert "No space left" in done.stderr


def test_arguments_that_start_with_a_dash(covey, start):
    node = start(1)["a"]
    covey("set", GROUP, "-5", "-", input=b"piped", at=node)
    covey("set", GROUP, "--", "--help", "-", input=b"ignored", at=node)
    assert node.client.get_many(GROUP, ["-5", "--help"]) == {"-5": b"piped", "--help": b"-"}


def test_a_value_too_large_is_refused(covey, start):
    node = start(1, max_value="1KiB")["a"]
    assert "too_large" in covey("set", GROUP, "k", "x" * 1025, at=node, code=3).stderr
    assert "63 MiB" in covey("set", GROUP, "k", input=bytes(64 * MIB), at=node, code=3).stderr


def test_delete_and_flush_make_the_next_get_load(covey, start, origin):
    cluster = start()
    keys = ["one", "two", "three"]
    covey("get", GROUP, *keys, at=cluster["a"])
    done = covey("delete", GROUP, "one", "two", "never cached", at=cluster["b"])
    assert (done.stdout, done.stderr) == (b"", "")
    covey("get", GROUP, *keys, at=cluster["a"])
    assert [origin.loads(key) for key in keys] == [2, 2, 1]
    done = covey("flush", GROUP, "--json", at=cluster["c"])
    assert objects(done) == [{"status": "ok", "unreached": []}]
    covey("get", GROUP, *keys, at=cluster["a"])
    assert [origin.loads(key) for key in keys] == [3, 3, 2]


def test_a_dead_node_is_passed_over_warned_of_and_shown(covey, start):
    cluster = start()
    key = next(cluster.keys_of("a"))
    cluster["a"].kill()
    cluster.settle()
    everyone = ",".join(cluster.endpoints)
    assert covey("get", GROUP, key, default=everyone).stdout == value_of(key)
    done = covey("set", GROUP, key, "new", "--json", default=everyone)
    assert objects(done) == [{"status": "ok", "unreached": ["a"]}]
    assert "warning: node a was unreached" in done.stderr

    table = rows(covey("cluster", default=everyone))
    assert [row[:4] for row in table[1:4]] == [
        [node.name, node.endpoint, "up" if node.running else "down", "1"] for node in cluster
    ]
    assert table[5:] == [["2 of 3 up, as node b sees it."]]


def test_a_frozen_node_is_passed_over_within_the_timeout(covey, start):
    cluster = start()
    key = next(cluster.keys_of("b"))
    cluster["a"].freeze()
    done = covey("get", GROUP, key, "--timeout=15s", default=",".join(cluster.endpoints))
    assert done.stdout == value_of(key)
    done = covey("get", GROUP, key, "--timeout=200ms", default=cluster["a"].endpoint, code=3)
    assert "timeout: no reply within 200ms" in done.stderr


def test_a_write_whose_node_dies_says_that_its_outcome_is_unknown(covey, start):
    cluster = start()
    key = next(cluster.keys_of("b"))
    cluster["b"].freeze()
    with ThreadPoolExecutor(1) as thread:
        write = thread.submit(covey, "set", GROUP, key, "v", "--json", at=cluster["a"], code=3)
        wait_until(lambda: cluster["a"].counter(GROUP, "sets"), "the write to arrive")
        cluster["a"].kill()
    assert "may or may not have been applied" in write.result().stderr
    assert objects(write.result())[0]["outcome_unknown"] is True


def test_stats_shows_the_nodes_counters(covey, start):
    node = start(1, memory="2MiB")["a"]
    for key in ["one", "one", "one", "two"]:
        node.client.get(GROUP, key)
    wait_until(lambda: node.counter(GROUP, "waiting_bytes") == 0, "the last load to be freed")
    counters = node.client.stats()["groups"][GROUP]
    title, _, headings, figures = rows(covey("stats", at=node))
    assert title[0].startswith("Node a, version ")
    shown = dict(zip(headings, figures, strict=True))
    wanted = {"GROUP": GROUP, "GETS": "4", "HITS": "50.0%", "LOADS": "2", "MEMORY": "2.0 MiB"}
    assert {name: shown[name] for name in wanted} == wanted
    listed = rows(covey("stats", GROUP, at=node))[3:]
    assert {name: int(count) for name, count in listed} == counters
    assert objects(covey("stats", GROUP, "--json", at=node)) == [counters]
    assert objects(covey("stats", "--json", at=node))[0]["groups"] == {GROUP: counters}
    assert 'no group "other"' in covey("stats", "other", at=node, code=3).stderr


def test_cluster_says_when_member_lists_differ(covey, start):
    cluster = start()
    node = cluster["a"]
    assert objects(covey("cluster", "--json", at=node)) == [node.client.cluster()]
    assert b"differ" not in covey("cluster", at=node).stdout
    node.overrides["nodes"] = {name: cluster[name].listing for name in "ab"}
    node.reload()
    remarks = [
        b"Member lists differ: b has a different member list.",
        b"Member lists differ: c is heard from, but is not in this node's member list.",
    ]
    wait_until(lambda: covey("cluster", at=node).stdout.splitlines()[-2:] == remarks, "remarks")


NODES = "nodes: {a: 'tcp://127.0.0.1:1', b: 'tcp://127.0.0.1:2'}\n"
DISCOVERY = "discovery: {dns: 'localhost:1'}\n"
BAD_QUERY = "groups: {g: {source: {type: sqlite, path: empty.db, query: 'SELECT v FROM t'}}}"


@pytest.mark.parametrize("command", ["check", "serve"])
@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (NODES + "wrokers: 2", "--node a", r'covey\.yaml:2: .*"workers"'),
        (NODES + BAD_QUERY, "--node a", r"covey\.yaml:2: .*no such table: t"),
        (NODES, "--node z", '"z"'),
        (NODES, "--endpoint tcp://127.0.0.1:1", "--endpoint goes with `discovery`"),
        (DISCOVERY, "--node a", "named by --endpoint"),
        ("groups: {g: {}}", "", "neither `nodes` nor `discovery`"),
    ],
)
def test_check_and_serve_refuse_the_same_files(covey, tmp_path, command, text, flags, message):
    (tmp_path / "empty.db").touch()
    (tmp_path / "covey.yaml").write_text(text)
    done = covey(command, "covey.yaml", *flags.split(), cwd=tmp_path, code=2)
    assert re.search(message, done.stderr)


def test_check_needs_no_node_name(covey, tmp_path):
    (tmp_path / "covey.yaml").write_text(NODES + "groups: {g: {}}")
    for flags in [[], ["--node", "b"]]:
        done = covey("check", "covey.yaml", *flags, cwd=tmp_path)
        assert done.stdout == b"covey.yaml is valid: 2 nodes, 1 group\n"


def test_with_discovery_a_node_is_named_by_its_endpoint(covey, binary, tmp_path, cleanup):
    port = cleanup.enter_context(Port())
    config = tmp_path / "covey.yaml"
    config.write_text(f"discovery: {{dns: '127.0.0.1:{port.number}'}}")
    assert "endpoint" in covey("serve", config, code=2).stderr
    command = [binary, "serve", config, "--endpoint", f"127.0.0.1:{port.number}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as node:
        try:
            assert any("is serving on" in line for line in node.stderr)
            [stats] = objects(covey("stats", "--json", at=port))
        finally:
            node.terminate()
            node.communicate()
    assert (stats["node"], node.returncode) == (port.endpoint, 0)


def test_serve_fails_on_a_port_that_is_taken(covey, start):
    node = start(1)["a"]
    assert "in use" in covey("serve", node.config_path, code=3).stderr


def test_serve_logs_reloads_and_keeps_its_config_after_a_bad_one(start, origin):
    node = start(1)["a"]
    node.client.get(GROUP, "k")
    node.config_path.write_text("nodez: 1")
    node.send_signal(signal.SIGHUP)
    node.wait_for_log(r"error +reload refused: .*a\.yaml:1: .*nodez")
    node.reload()
    assert node.client.get(GROUP, "k") == value_of("k")
    assert origin.loads() == 1
    node.stop(signal.SIGINT)
    for line in node.log.splitlines():
        assert re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z (error|warning|info) +\S", line)


def test_serve_raises_its_limit_on_open_files(start):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(512, hard), hard))
    try:
        node = start(1)["a"]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    assert resource.prlimit(node.pid, resource.RLIMIT_NOFILE) == (hard, hard)


def test_a_second_signal_ends_a_slow_leave(start):
    cluster = start(2, settings={"handoff_rate": "1KiB", "handoff_time": "1h"})
    node = cluster["a"]
    for key in take(100, cluster.keys_of("a")):
        node.client.set(GROUP, key, bytes(100_000))
    node.send_signal(signal.SIGTERM)
    wait_for_state(cluster["b"], "a", "leaving")
    with pytest.raises(ClusterError, match="exited with status 3"):
        node.stop()
