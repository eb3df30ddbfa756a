"""The processes and their member lists. Each act is recorded as it is done."""

import threading
import time

from relay import Network

from covey.testing import Cluster

from .history import Fault, History, Kind

Members = dict[str, int]  # weights, by name


class Nodes:
    """Any thread may act on a node while it holds that node's lock."""

    def __init__(self, cluster: Cluster, network: Network, history: History) -> None:
        self.locks = {node.name: threading.Lock() for node in cluster}
        self._cluster = cluster
        self._network = network
        self._history = history
        self._down: dict[str, Fault] = {}
        self._unlisted: dict[tuple[str, str], Fault] = {}
        for node in cluster:
            self._note_exit(node.name)

    def is_running(self, name: str) -> bool:
        return name not in self._down

    def start(self, name: str) -> None:
        with self._history.during(Kind.STARTING, name):
            self._down.pop(name).end = self._history.now()
            self._network.listen(name)
            self._cluster[name].start()

    def kill(self, name: str) -> None:
        with self._history.during(Kind.KILLED, name):
            self._cluster[name].kill()
            self._note_exit(name)

    def stop(self, name: str) -> None:
        with self._history.during(Kind.STOPPING, name):
            self._cluster[name].stop()
            self._note_exit(name)

    def freeze(self, name: str, seconds: float) -> None:
        with self._history.during(Kind.FROZEN, name):
            self._cluster[name].freeze()
            time.sleep(seconds)
            self._cluster[name].thaw()

    def give_list(self, name: str, members: Members) -> None:
        """A running node reloads. Another has the list from its next start."""
        node = self._cluster[name]
        node.overrides["nodes"] = {
            other: self._cluster[other].listing | {"weight": weight}
            for other, weight in members.items()
        }
        for other in self.locks.keys() - members:
            if (name, other) not in self._unlisted:
                self._unlisted[name, other] = self._history.begin(Kind.UNLISTED, name, other)
        if self.is_running(name):
            listed = " ".join(f"{other}:{weight}" for other, weight in sorted(members.items()))
            with self._history.during(Kind.RELOADING, name, detail=f"with the weights {listed}"):
                node.reload()
        for other in members:
            if fault := self._unlisted.pop((name, other), None):
                fault.end = self._history.now()

    def _note_exit(self, name: str) -> None:
        self._network.refuse(name)
        self._down[name] = self._history.begin(Kind.DOWN, name)
