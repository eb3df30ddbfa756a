"""Members found through a real etcd and a real DNS server, with the files in conf/."""

import re
import subprocess
from pathlib import Path

import pytest
from discovered import DiscoveredCluster, is_failing, settle, wait_for_failure
from helpers import GROUP, Hammer, scaled, value_of
from isolation import isolated
from servers import Dnsmasq, Etcd
from web import fetch

import covey
from covey.testing import wait_until

CONF = Path(__file__).parents[2] / "conf"
KEYS = range(scaled(100_000))
NAME = "covey.test"


def grow_and_restart(cluster, nodes, add):
    """Neither a fourth node nor a restart of each costs the source or a reader anything."""
    cache = cluster.client(*nodes)
    assert len(cache.get_many(GROUP, KEYS)) == cluster.origin.loads() == len(KEYS)

    def read():
        assert cache.get_many(GROUP, KEYS[::997]) == {key: value_of(key) for key in KEYS[::997]}

    with Hammer(read) as reader:
        nodes = [*nodes, add()]
        settle(*nodes)
        for node in nodes:
            reader.wait_for_rounds(5)
            node.restart()
            settle(*nodes)
    assert len(cache.get_many(GROUP, KEYS)) == len(KEYS)
    assert cluster.origin.loads() <= 1.02 * len(KEYS)


def check_without_list(cluster, node):
    wait_for_failure(node, "this node has no member list yet")
    assert (fetch(node, "/healthz").code, fetch(node, "/readyz").code) == (200, 503)
    for loads in (1, 2):
        assert node.client.get(GROUP, "key") == value_of("key")
        assert cluster.origin.loads("key") == loads
    with pytest.raises(covey.CoveyError, match="no member list yet"):
        node.client.delete(GROUP, "key")


def check_with_list(cluster, node):
    wait_until(lambda: fetch(node, "/readyz").code == 200 and not is_failing(node), "readiness")
    assert node.client.delete(GROUP, "key").unreached == []
    loads = cluster.origin.loads("key")
    assert [node.client.get(GROUP, "key") for _ in range(2)] == [value_of("key")] * 2
    assert cluster.origin.loads("key") == loads + 1


@pytest.fixture
def etcd(cleanup):
    return cleanup.enter_context(Etcd())


@pytest.fixture
def cluster(etcd, binary, cleanup, tmp_path):
    cluster = DiscoveredCluster(binary, cleanup, tmp_path)
    cluster.discovery = {"etcd": etcd.url, "prefix": "/test/", "interval": "100ms", "lease": "3s"}
    return cluster


def test_etcd_nodes_join_and_restart_warm(cluster):
    nodes = [cluster.start() for _ in range(3)]
    settle(*nodes)
    grow_and_restart(cluster, nodes, cluster.start)


def test_etcd_forgets_a_stopped_node_at_once_and_a_killed_one_with_its_lease(cluster, etcd):
    first, stopped, killed = cluster.start(), cluster.start(lease="1h"), cluster.start()
    settle(first, stopped, killed)

    stopped.stop()
    wait_until(lambda: stopped.endpoint not in etcd.values("/test/"), "its key to go")
    killed.kill()
    assert len(first.client.get_many(GROUP, range(100))) == 100
    settle(first)


def test_the_last_list_stays_while_etcd_is_down(cluster, etcd):
    nodes = [cluster.start() for _ in range(2)]
    settle(*nodes)

    etcd.stop()
    for node in nodes:
        wait_for_failure(node, "through etcd has failed, so the last good member list stays")
    settle(*nodes)
    late = cluster.start(http=True)
    check_without_list(cluster, late)

    etcd.start()
    settle(*nodes, late)
    check_with_list(cluster, late)
    nodes[0].wait_for_log("through etcd works again")
    assert not is_failing(nodes[0])
    assert nodes[0].log.count("has failed") == 1


def test_nodes_register_again_when_their_keys_are_deleted(cluster, etcd):
    etcd.call("kv/put", key="/test/note", value="not an endpoint")
    etcd.call("kv/put", key="/test0", value="tcp://127.0.0.1:1")
    nodes = [cluster.start() for _ in range(3)]
    settle(*nodes)

    etcd.call("kv/deleterange", key="/test/", range_end="/test0")

    wait_until(lambda: len(etcd.values("/test/")) == 3, "the nodes to register again")
    settle(*nodes)
    assert not any("has failed" in node.log for node in nodes)


def with_dns(binary, cleanup, folder):
    dns = cleanup.enter_context(Dnsmasq())
    cluster = DiscoveredCluster(binary, cleanup, folder)
    cluster.discovery = {"dns": f"{NAME}:7001", "interval": "100ms"}
    addresses = [f"127.0.0.{number}" for number in (1, 2, 3)]
    dns.publish(NAME, *addresses)
    nodes = [cluster.start(f"tcp://{address}:7001") for address in addresses]
    settle(*nodes)
    return dns, cluster, nodes, addresses


@isolated
def test_dns_nodes_join_and_restart_warm(binary, cleanup, tmp_path):
    dns, cluster, nodes, addresses = with_dns(binary, cleanup, tmp_path)

    def add():
        node = cluster.start("tcp://127.0.0.4:7001")
        node.wait_for_log("is not among the members found")
        assert node.client.get(GROUP, 1) == value_of(1)
        dns.publish(NAME, *addresses, "127.0.0.4")
        return node

    grow_and_restart(cluster, nodes, add)


@isolated
def test_the_last_list_stays_while_dns_is_empty_or_down(binary, cleanup, tmp_path):
    dns, cluster, nodes, addresses = with_dns(binary, cleanup, tmp_path)
    for fail in (lambda: dns.publish(NAME), dns.stop):
        logged = len(nodes[0].log)
        fail()
        nodes[0].wait_for_log("through DNS has failed, so the last good member", start=logged)
        assert is_failing(nodes[0])
        settle(*nodes)
        dns.start()
        dns.publish(NAME, *addresses)
        nodes[0].wait_for_log("through DNS works again", start=logged)
        assert not is_failing(nodes[0])

    nodes[2].stop()
    dns.publish(NAME, *addresses[:2])
    settle(*nodes[:2])

    dns.stop()
    late = cluster.start(nodes[2].endpoint, http=True)
    check_without_list(cluster, late)
    dns.start()
    dns.publish(NAME, *addresses)
    settle(*nodes[:2], late)
    check_with_list(cluster, late)


@isolated
@pytest.mark.parametrize("name", ["dns.yaml", "etcd.yaml"])
def test_the_commands_in_the_file_make_a_cluster(name, binary, cleanup, tmp_path):
    text = (CONF / name).read_text()
    if name == "dns.yaml":
        cleanup.enter_context(Dnsmasq()).publish("covey.internal", "127.0.0.1", "127.0.0.2")
    else:
        text = text.replace("http://127.0.0.1:2379", cleanup.enter_context(Etcd()).url)
    (tmp_path / name).write_text(text)
    endpoints = re.findall(rf"covey serve conf/{name} --endpoint (\S+)", text)
    for endpoint in endpoints:
        command = [binary, "serve", tmp_path / name, "--endpoint", endpoint]
        cleanup.callback(cleanup.enter_context(subprocess.Popen(command)).terminate)

    def both_are_up():
        command = [binary, "cluster", "--endpoint", endpoints[0]]
        return b"2 of 2 up" in subprocess.run(command, capture_output=True, check=False).stdout

    assert wait_until(both_are_up, "the nodes to meet")
