"""A cluster of processes on loopback, in a folder of its own."""

import contextlib
import copy
import itertools
import os
import signal
import string
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from .._client import Client
from .._protocol import Key
from .._ring import Ring
from ._node import ClusterError, Node
from ._support import WAIT_TIMEOUT, Port, find_binary, wait_until


class Cluster:
    """Starts with `with`, or with `start`, and reports on closing any node that has crashed.

    `groups` and `settings` are the config file's `groups` and its other top-level settings.
    Both may be changed, and take effect at a node's next start or reload. `nodes` is a number of
    nodes, which are named "a", "b" and so on, or their names. Relative paths start at `directory`,
    which is temporary unless it is given. If `settings` has a `security` key from the start, the
    cluster's clients use that key.
    """

    def __init__(
        self,
        groups: Mapping[str, Mapping[str, Any]],
        nodes: int | Iterable[str] = 3,
        *,
        settings: Mapping[str, Any] | None = None,
        binary: str | os.PathLike[str] | None = None,
        directory: str | os.PathLike[str] | None = None,
    ) -> None:
        self.binary = find_binary(binary)
        self.groups = {name: copy.deepcopy(dict(group)) for name, group in groups.items()}
        self.settings = dict(settings or {})
        self.nodes: list[Node] = []
        """The members, running or not."""
        self._all_nodes: list[Node] = []
        self._cleanup = contextlib.ExitStack()
        if directory is None:
            directory = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="covey-"))
        self.directory = Path(directory).absolute()
        self.directory.mkdir(parents=True, exist_ok=True)
        for name in itertools.islice(_node_names(), nodes) if isinstance(nodes, int) else nodes:
            self.add_node(name, start=False)

    def __getitem__(self, name: str) -> Node:
        return {node.name: node for node in self._all_nodes}[name]

    def __iter__(self) -> Iterator[Node]:
        return iter(self.nodes)

    def __enter__(self) -> "Cluster":
        try:
            self.start()
        except BaseException:
            with contextlib.suppress(ClusterError):
                self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def endpoints(self) -> list[str]:
        return [node.endpoint for node in self.nodes]

    def client(self, **options: Any) -> Client:
        """A new client that knows every node, and is closed with the cluster."""
        options.setdefault("timeout", WAIT_TIMEOUT)
        options = self._key_options() | options
        return self._cleanup.enter_context(Client(self.endpoints, **options))

    def start(self, *names: str) -> None:
        """Starts the named nodes, or all that are not running, and then calls `settle`."""
        nodes = [self[name] for name in names] or [node for node in self if not node.running]
        for node in nodes:
            node.launch()
        for node in nodes:
            node.wait_until_ready()
        self.settle()

    def settle(self) -> None:
        """Waits until the running nodes agree on who is up and have finished their hand-offs."""
        unsettled: list[dict[str, Any]] = []

        def settled() -> bool:
            self.check()
            live = self._live()
            names = {node.name for node in live}
            views = [node.client.cluster() for node in live]
            unsettled[:] = [view for view in views if not _is_settled(view, names)]
            return not unsettled

        try:
            wait_until(settled, "the cluster to settle")
        except TimeoutError as error:
            raise ClusterError(f"{error}; these nodes have not: {unsettled}") from None

    def reload(self) -> None:
        """Makes every running node read the current config, and then calls `settle`."""
        for node in self._live():
            node.reload()
        self.settle()

    def add_node(self, name: str | None = None, *, start: bool = True, **listing: Any) -> Node:
        """Adds a member with settings such as `weight`, starts it and reloads the others."""
        taken = {node.name for node in self._all_nodes}
        if name in taken:
            raise ValueError(f"there is a node called {name!r} already")
        name = name or next(name for name in _node_names() if name not in taken)
        port = self._cleanup.enter_context(Port())
        node = Node(
            name, port.endpoint, self.binary, self.directory, self._config, self._key_options()
        )
        self._cleanup.callback(node.client.close)
        node.listing.update(listing)
        self.nodes.append(node)
        self._all_nodes.append(node)
        if start:
            node.start()
            self.reload()
        return node

    def remove_node(self, name: str) -> None:
        """Stops a node, removes it from the member list and reloads the others."""
        node = self[name]
        if node.running:
            node.stop()
        self.nodes.remove(node)
        self.reload()

    def ring(self) -> Ring:
        """The ring as it is while every member is up."""
        weights = {node.name: node.listing.get("weight", 1) for node in self}
        return Ring(weights, self.settings.get("ring_points", 1024))

    def owner(self, key: Key) -> Node:
        """The key's owner while every member is up."""
        return self[self.ring().owner(key)]

    def keys_of(self, name: str, prefix: str = "key-") -> Iterator[str]:
        """An endless iterator over keys that the node owns while every member is up."""
        if self[name] not in self.nodes:
            raise ValueError(f"node {name} has been removed, and owns no keys")
        ring = self.ring()
        keys = (f"{prefix}{number}" for number in itertools.count())
        return (key for key in keys if ring.owner(key) == name)

    def counter(self, group: str, name: str) -> int:
        """The sum of one of a group's counters over the nodes that can answer."""
        return sum(node.counter(group, name) for node in self._live())

    def check(self) -> None:
        """Raises ClusterError if a node has exited unexpectedly."""
        for node in self._all_nodes:
            node.check()

    def close(self) -> None:
        """Stops the nodes. Raises ClusterError if any had crashed or does not exit with 0."""
        problems = []
        with self._cleanup:
            try:
                for step in (_request_stop, Node.wait_for_exit):
                    for node in self._running():
                        try:
                            step(node)
                        except ClusterError as error:
                            problems.append(str(error))
            finally:
                for node in self._running():  # only if the wait was interrupted
                    with contextlib.suppress(ClusterError):
                        node.kill()
        if problems:
            raise ClusterError("\n\n".join(problems))

    def _key_options(self) -> dict[str, Any]:
        key = self.settings.get("security", {}).get("key")
        return dict.fromkeys(["key", "server_key"], self.directory / key) if key else {}

    def _running(self) -> list[Node]:
        return [node for node in self._all_nodes if node.running]

    def _live(self) -> list[Node]:
        return [node for node in self._running() if not node.frozen]

    def _config(self) -> dict[str, Any]:
        listings = {node.name: node.listing for node in self}
        return {"nodes": listings, **self.settings, "groups": self.groups}


def _node_names() -> Iterator[str]:
    yield from string.ascii_lowercase
    yield from (f"node{number}" for number in itertools.count(27))


def _is_settled(view: dict[str, Any], live: set[str]) -> bool:
    states = {node["name"]: node["state"] for node in view["nodes"] if node["weight"]}
    return bool(view["settled"]) and all(
        state == ("up" if name in live else "down") for name, state in states.items()
    )


def _request_stop(node: Node) -> None:
    node.send_signal(signal.SIGTERM)
    node.thaw()
