"""What works with IPv4 addresses works with IPv6."""

import asyncio
import json
import socket
import subprocess

import pytest
from discovered import DiscoveredCluster, settle
from etcds import SecureEtcd
from helpers import GROUP, value_of
from isolation import isolated
from servers import Dnsmasq, program
from web import request

import covey
from covey.testing import Node, wait_until


def add_addresses(*addresses):
    for address in addresses:
        subprocess.run([program("ip"), "address", "add", address, "dev", "lo", "nodad"], check=True)


def run(binary, *arguments):
    return subprocess.run([binary, *arguments], capture_output=True, text=True, check=False)


@isolated
def test_peers_clients_the_gateway_and_sources(binary, cleanup, tmp_path):
    add_addresses("fd00::2", "fd00::3", "fe80::1")
    dns = cleanup.enter_context(Dnsmasq())
    # No route leads to the IPv4 address, as on a host with IPv6 alone.
    dns.hosts.write_text("fd00::2 only6.test\nfd00::3 both.test\n192.0.2.1 both.test\n")
    dns.stop()
    dns.start()
    loader = covey.Loader("tcp://[::1]:7100")
    loader.group(GROUP)(value_of)
    loader.start()
    cleanup.callback(loader.stop)
    listings = {
        "a": {"endpoint": "tcp://[::1]:7001", "bind": "tcp://*:7001", "http": "*:8001"},
        "b": {"endpoint": "tcp://only6.test:7002", "http": "only6.test:8002"},
        "c": {"endpoint": "tcp://both.test:7003", "bind": "tcp://[::]:7003", "http": "[::1]:8003"},
    }
    groups = {
        GROUP: {"source": {"type": "zmq", "endpoint": loader.endpoint}},
        "web": {"source": {"type": "http", "url": f"http://[::1]:8003/cache/{GROUP}/{{key}}"}},
    }
    config = {"nodes": listings, "security": {"insecure": True}, "groups": groups}
    config["down_after"] = "20s"
    for name, listing in listings.items():
        node = Node(name, listing["endpoint"], binary, tmp_path, config.copy, {})
        cleanup.callback(node.client.close)
        node.start()
        cleanup.callback(node.stop)
    wait_until(
        lambda: "3 of 3 up" in run(binary, "cluster", "--endpoint", node.endpoint).stdout, "all"
    )

    others = ["tcp://127.0.0.1:7001", "tcp://[fe80::1%lo]:7001"]
    for endpoint in [each["endpoint"] for each in listings.values()] + others:
        assert run(binary, "get", GROUP, "k", "--endpoint", endpoint).stdout == "value of k"
        with covey.Client(endpoint, timeout=60) as client:
            assert client.get_many(GROUP, range(30)) == {key: value_of(key) for key in range(30)}
            assert client.delete(GROUP, 1).unreached == []
    for address in ("[::1]:8001", "127.0.0.1:8001", "[fd00::2]:8002", "[::1]:8003"):
        assert request(address, "GET", "/cache/web/k").body == b"value of k"

    async def get():
        async with covey.AsyncClient("tcp://only6.test:7002", timeout=60) as client:
            return await client.get(GROUP, "k")

    assert asyncio.run(get()) == b"value of k"


@isolated
def test_discovery(binary, cleanup, tmp_path):
    add_addresses("fd00::a", "fd00::b")
    dns = cleanup.enter_context(Dnsmasq())
    dns.publish("covey.test", "fd00::a", "fd00::b", "127.0.0.1")
    cluster = DiscoveredCluster(binary, cleanup, tmp_path, security={"insecure": True})
    cluster.discovery = {"dns": "covey.test:7001", "interval": "100ms"}
    nodes = [cluster.start("tcp://[fd00::a]:7001"), cluster.start("tcp://[FD00:0::00B]:7001")]
    nodes[1].endpoint = "tcp://[fd00::b]:7001"
    settle(*nodes)

    etcd = cleanup.enter_context(SecureEtcd(host="[::1]"))
    cluster.discovery = {"etcd": etcd.url, **etcd.files}
    settle(cluster.start("tcp://[fd00::a]:7002"), cluster.start("tcp://[::1]:7002"))


@pytest.mark.parametrize(
    ("host", "is_local"),
    [
        ("::1", True),
        ("0:0::1", True),
        ("::ffff:127.0.0.1", True),
        ("::", False),
        ("fd00::1", False),
    ],
)
def test_only_loopback_goes_without_keys(binary, tmp_path, host, is_local):
    file = tmp_path / "covey.yaml"
    for listing in ({"bind": f"tcp://[{host}]:7001"}, {"http": f"[{host}]:8001"}):
        file.write_text(json.dumps({"nodes": {"a": {"endpoint": "tcp://[::1]:7001"} | listing}}))
        assert ("beyond loopback" not in run(binary, "check", file).stderr) == is_local


@isolated
def test_a_star_opens_no_ipv6_port_on_a_node_with_an_ipv4_endpoint(binary, cleanup, tmp_path):
    listing = {"endpoint": "tcp://127.0.0.1:7001", "bind": "tcp://*:7001", "http": "*:8001"}
    config = {"nodes": {"a": listing}, "security": {"insecure": True}, "groups": {GROUP: {}}}
    node = Node("a", listing["endpoint"], binary, tmp_path, config.copy, {})
    cleanup.callback(node.client.close)
    node.start()
    cleanup.callback(node.stop)

    for port in 7001, 8001:
        socket.create_connection(("127.0.0.1", port)).close()
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("::1", port))
