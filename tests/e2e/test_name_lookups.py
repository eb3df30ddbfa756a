"""A name server that never answers delays only what needs its answer.

Each lookup here would take longer than any wait in the tests, so one that holds something up fails.
"""

import asyncio
import socket
import subprocess

import pytest
from discovered import DiscoveredCluster, is_failing
from helpers import GROUP, wait_for_state
from isolation import isolated
from web import fetch

import covey
from covey.testing import Cluster

SILENT = "tcp://silent.test:7001"


def silence_the_name_server(cleanup, folder):
    server = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    server.bind(("127.0.0.1", 53))
    # In the test's namespace, this file is /etc/resolv.conf.
    (folder / "resolv.conf").write_text("nameserver 127.0.0.1\noptions timeout:30 attempts:5\n")


@isolated
def test_a_silent_name_holds_up_no_peer_reload_stop_or_client(binary, cleanup, tmp_path):
    silence_the_name_server(cleanup, tmp_path)
    web = {"type": "http", "url": "http://silent.test/{key}", "timeout": "50ms"}
    groups = {GROUP: {}, "web": {"source": web}}
    cluster = Cluster(groups, 2, settings={"down_after": "500ms"}, directory=tmp_path)
    cleanup.callback(cluster.close)
    named = {node.name: node.endpoint.replace("127.0.0.1", "localhost") for node in cluster}
    cluster.settings["nodes"] = {"0": SILENT, "1": "tcp://mute.test:7001"} | named
    a, b = cluster
    a.start()
    b.start()
    wait_for_state(a, "b", "up")
    wait_for_state(a, "0", "down")
    a.reload()
    with pytest.raises(covey.CoveyError) as failure:
        a.client.get("web", next(cluster.keys_of("a")))
    assert "no reply" not in str(failure.value)

    endpoints = [SILENT, named["a"]]
    command = [binary, "stats", "--endpoint", ",".join(endpoints), "--timeout", "3s"]
    subprocess.run(command, check=True, capture_output=True, timeout=20)
    with covey.Client(endpoints, timeout=3) as client:
        assert client.ping()
    with covey.Client(SILENT, timeout=0.05) as client, pytest.raises(covey.TimeoutError):
        client.ping()

    async def ping():
        async with covey.AsyncClient(endpoints, timeout=3) as client:
            return await client.ping()

    assert asyncio.run(ping())


@isolated
def test_a_silent_name_holds_up_no_start_or_stop_with_discovery(binary, cleanup, tmp_path):
    silence_the_name_server(cleanup, tmp_path)
    cluster = DiscoveredCluster(binary, cleanup, tmp_path)
    for discovery in ({"dns": "silent.test:7001"}, {"etcd": "http://silent.test:2379"}):
        node = cluster.start(http=True, **discovery)
        assert (fetch(node, "/healthz").code, fetch(node, "/readyz").code) == (200, 503)
        assert is_failing(node)
        node.reload()
        node.stop()
