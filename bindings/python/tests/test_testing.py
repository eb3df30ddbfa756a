"""covey.testing must report every failure of a node."""

import os
import signal
import socket
from pathlib import Path

import pytest

from covey.testing import Cluster, ClusterError, Port, find_binary, wait_until


def test_nothing_is_left_behind():
    with Cluster({"名前 🐦": {}}, ["left", "right"]) as cluster:
        assert cluster.client().set("名前 🐦", "key", "value").unreached == []
        cluster["left"].freeze()
        pids = [node.pid for node in cluster]

    assert not cluster.directory.exists()
    assert not any(Path(f"/proc/{pid}").exists() for pid in pids)


def test_a_node_that_does_not_start_shows_its_log():
    with pytest.raises(ClusterError, match=r'(?s)exited with status 2.*"tll"'):
        Cluster({"g": {"tll": "1s"}}).__enter__()


def test_a_crash_is_reported_at_the_end():
    with (
        pytest.raises(ClusterError, match="node b was ended by signal 9"),
        Cluster({"g": {}}) as cluster,
    ):
        os.kill(cluster["b"].pid, signal.SIGKILL)

    assert not any(node.running for node in cluster)


def test_the_binary_comes_from_the_argument_the_environment_or_the_path(monkeypatch, tmp_path):
    real = find_binary()
    (tmp_path / "covey").symlink_to(real)
    monkeypatch.setenv("COVEY_BINARY", real)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert find_binary() == real
    assert find_binary(tmp_path / "covey") == str(tmp_path / "covey")

    monkeypatch.delenv("COVEY_BINARY")
    assert find_binary() == str(tmp_path / "covey")

    (tmp_path / "covey").unlink()
    with pytest.raises(FileNotFoundError, match="COVEY_BINARY"):
        find_binary()


def test_a_port_is_held_and_refuses_connections():
    with Port() as port, socket.socket() as other:
        with pytest.raises(OSError, match="in use"):
            other.bind(("127.0.0.1", port.number))
        with pytest.raises(ConnectionRefusedError):
            other.connect(("127.0.0.1", port.number))


def test_wait_until_says_what_it_waited_for():
    with pytest.raises(TimeoutError, match="for a false condition"):
        wait_until(lambda: False, "a false condition", timeout=0.01)
