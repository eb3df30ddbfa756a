"""Nodes that find each other through DNS or etcd."""

from helpers import GROUP, Origin

import covey
from covey.testing import Node, Port, wait_until


class DiscoveredCluster:
    """Nodes with no member list, which find each other through `discovery`."""

    def __init__(self, binary, cleanup, folder, **settings):
        self.origin = cleanup.enter_context(Origin())
        self.discovery = {}
        self._settings = {"down_after": "20s"} | settings
        self._binary, self._cleanup, self._folder = binary, cleanup, folder
        self._count = 0

    def start(self, endpoint=None, *, http=False, **discovery):
        """`discovery` has the settings in which this node differs."""
        endpoint = endpoint or self._cleanup.enter_context(Port()).endpoint
        self._count += 1
        node = Node(f"n{self._count}", endpoint, self._binary, self._folder, self._config, {})
        if discovery:
            node.overrides["discovery"] = self.discovery | discovery
        if http:
            node.listing["http"] = f"127.0.0.1:{self._cleanup.enter_context(Port()).number}"
            node.overrides["gateway"] = {"listen": node.listing["http"]}
        self._cleanup.callback(lambda: print(node.log))
        self._cleanup.callback(node.client.close)
        self._cleanup.callback(lambda: node.running and node.stop())
        node.start()
        return node

    def client(self, *nodes):
        endpoints = [node.endpoint for node in nodes]
        return self._cleanup.enter_context(covey.Client(endpoints, timeout=60))

    def _config(self):
        groups = {GROUP: {"source": self.origin.source(batch=1000)}}
        return {"discovery": self.discovery, "groups": groups, **self._settings}


def members(node):
    return {each["name"] for each in node.client.cluster()["nodes"] if each["weight"]}


def settle(*nodes):
    wanted = {node.endpoint for node in nodes}

    def agrees(node):
        view = node.client.cluster()
        up = {each["name"] for each in view["nodes"] if each["up"] and each["weight"]}
        return view["settled"] and members(node) == up == wanted

    wait_until(lambda: all(map(agrees, nodes)), f"{len(nodes)} nodes to agree")


def is_failing(node):
    return node.client.stats()["counters"]["discovery_failing"] == 1


def wait_for_failure(node, message):
    node.wait_for_log(message)
    assert is_failing(node)
