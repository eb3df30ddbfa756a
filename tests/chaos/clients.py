"""What the clients do: a steady, random mix of reads and writes through every node.

A write hides whatever the one before it has missed. So a few hot keys take the races, and the many
others are read much more often than they are written.
"""

import random
from collections import deque
from collections.abc import Callable
from typing import Any

from .claims import Claims
from .connections import Connections
from .gateways import Gateways
from .groups import FLUSHED_GROUPS, KEYS, NEAR_KEYS, SOURCELESS_GROUPS
from .history import History, Key, Kind, Read, Request, Write
from .source import Source
from .table import Table

TICK = 0.02
READ_TIMEOUTS = 0.1, 2.0, 2.0, 2.0
WRITE_TIMEOUTS = 0.05, *[3.0] * 19
HOT_KEYS = 4  # the first of each group


class Clients:
    def __init__(
        self,
        connections: Connections,
        gateways: Gateways,
        source: Source,
        table: Table,
        history: History,
        seed: int,
        *,
        skip_deletes: bool = False,
    ) -> None:
        self._connections = connections
        self._gateways = gateways
        self._source = source
        self._table = table
        self._history = history
        self._random = random.Random(f"clients {seed}")
        self._skip_deletes = skip_deletes
        self._ready: list[str] = []
        self._written = deque(KEYS["lasting"][:1], maxlen=100)
        self._claims = Claims(KEYS["computed"], connections, source, history, seed)
        # Each action, and how often a second it is taken for each node.
        self._rates: dict[Callable[[str], None], float] = {
            self._get_hot_key: 50,
            self._get_written_keys: 15,
            self._get_any_keys: 10,
            self._delete_keys: 4,
            self._delete_keys_after_a_start: 15,
            self._set_key: 1.5,
            self._race_on_key: 1,
            self._flush: 0.1,
            self._claims.claim: 25,
            self._claims.touch: 3,
            self._claims.increment: 8,
            self._get_near_keys: 10,
            self._write_near_key: 4,
            self._write_near_keys_after_an_end: 15,
            self._swap_near_key: 2,
            self._notify: 1,
            self._flush_near_group: 0.2,
        }

    def run_until(self, finished: Callable[[], bool]) -> None:
        while not finished():
            began = self._history.now()
            self._ready = self._connections.ready()
            self._claims.take_due_steps(self._ready)
            for node in self._ready:
                for action, rate in self._rates.items():
                    if self._random.random() < rate * TICK:
                        action(node)
            self._wait_until(began + TICK)

    def read_everything(self) -> None:
        """Reads every key through every node, and waits for all replies that are still due."""
        self._wait_for_replies()
        for node in self._connections.ready():
            for keys in KEYS.values():
                self._mget(node, keys, max(READ_TIMEOUTS))
        self._wait_for_replies()

    def _wait_for_replies(self) -> None:
        while not self._connections.is_idle():
            self._wait_until(self._history.now() + TICK)

    def _wait_until(self, time: float) -> None:
        self._connections.receive_until(time)
        self._history.note_delay(self._history.now() - time)

    def _get_hot_key(self, node: str) -> None:
        key = self._random.choice(self._some_group()[:HOT_KEYS])
        request = self._connections.new_request(node, "get", self._random.choice(READ_TIMEOUTS))

        def on_reply(status: str, result: Any) -> None:
            if status in ("ok", "not_found"):
                data, via = (result["value"], result["via"]) if result else (None, "")
                self._note_read(request, key, data, via)

        self._connections.send(request, [*key], on_reply, meta=True)

    def _get_written_keys(self, node: str) -> None:
        group = self._random.choice(self._written).group
        keys = [key for key in self._written if key.group == group]
        self._mget(node, self._random.choices(keys, k=6), self._random.choice(READ_TIMEOUTS))

    def _get_any_keys(self, node: str) -> None:
        keys = self._random.sample(self._some_group(), 20)
        self._mget(node, keys, self._random.choice(READ_TIMEOUTS))

    def _mget(self, node: str, keys: list[Key], timeout: float) -> None:
        request = self._connections.new_request(node, "mget", timeout)

        def on_reply(status: str, items: Any) -> None:
            if status == "ok":
                for key, item in zip(keys, items, strict=True):
                    if not isinstance(item, list):
                        self._note_read(request, key, item)

        self._connections.send(request, [keys[0].group, [key.name for key in keys]], on_reply)

    def _note_read(self, request: Request, key: Key, data: bytes | None, via: str = "") -> None:
        """With no source, a key may be missing at any time."""
        if data is not None or key.group not in SOURCELESS_GROUPS:
            self._history.reads.append(Read(request, key, self._source.recognise(key, data), via))

    def _delete_keys(self, node: str) -> None:
        self._delete(node, self._random.sample(self._some_group(), self._random.choice([1, 2, 6])))

    def _delete_keys_after_a_start(self, node: str) -> None:
        """A node that has just started knows the least, and not for long."""
        if self._has_just_had(Kind.STARTING):
            self._delete(node, self._random.sample(KEYS["lasting"], 4))

    def _has_just_had(self, *kinds: Kind) -> bool:
        now, recent = self._history.now(), self._history.faults[-20:]
        return any(each.kind in kinds and each.overlaps(now - 0.5, now) for each in recent)

    def _set_key(self, node: str) -> None:
        self._set(node, self._random.choice(self._some_group()))

    def _race_on_key(self, node: str) -> None:
        """Several writes to one key, through any nodes, all sent before any is answered."""
        keys = self._some_group()
        key = self._random.choice(keys[:HOT_KEYS] if self._random.random() < 0.7 else keys)
        for each in [node, *self._random.choices(self._ready, k=self._random.randint(1, 3))]:
            if self._random.random() < 0.5:
                self._set(each, key)
            else:
                self._delete(each, [key])

    def _delete(self, node: str, keys: list[Key]) -> None:
        write = self._new_write(node, "delete", {key: self._source.commit(key) for key in keys})
        if self._skip_deletes and (keys[0] in NEAR_KEYS or self._random.random() < 0.2):
            write.request.end, write.request.status = self._history.now(), "ok"
        else:
            self._send(write, [keys[0].group, [key.name for key in keys]])

    def _set(self, node: str, key: Key) -> None:
        write = self._new_write(node, "set", {key: self._source.commit(key, present=True)})
        self._send(write, [*key, self._source.value_to_set(key, write)])

    def _flush(self, node: str) -> None:
        self._flush_group(node, self._random.choice(FLUSHED_GROUPS))

    def _flush_group(self, node: str, group: str) -> None:
        versions = {key: self._source.commit(key) for key in KEYS[group]}
        self._send(self._new_write(node, "flush", versions), [group])

    def _get_near_keys(self, node: str) -> None:
        """These make hot copies, on which a node may lease copies of its own."""
        group = self._random.choice(NEAR_KEYS).group
        self._mget(node, KEYS[group][:HOT_KEYS], self._random.choice(READ_TIMEOUTS))

    def _write_near_key(self, node: str) -> None:
        key = self._random.choice(KEYS["near"])
        operation = self._random.choice(["set", "delete", "PUT", "DELETE"])
        if operation == "set":
            self._set(node, key)
        elif operation == "delete":
            self._delete(node, [key])
        else:
            is_put = operation == "PUT"
            write = self._new_write(
                node, operation, {key: self._source.commit(key, present=is_put)}
            )
            value = self._source.value_to_set(key, write) if is_put else None
            self._gateways.send(write, key, value)

    def _write_near_keys_after_an_end(self, node: str) -> None:
        """The leases of a node that has ended last only a moment longer."""
        if self._has_just_had(Kind.KILLED, Kind.STOPPING):
            self._write_near_key(node)

    def _swap_near_key(self, node: str) -> None:
        self._swap(node, self._random.choice(KEYS["swapped"]), None, tries=3)

    def _swap(self, node: str, key: Key, expected: bytes | None, tries: int) -> None:
        """It counts as a write once it is known to have swapped."""
        request = self._connections.new_request(node, "swap", max(WRITE_TIMEOUTS))
        write = Write(request, {key: self._source.commit(key, present=True)})

        def on_reply(status: str, result: Any) -> None:
            if status == "ok" and result["swapped"]:
                write.unreached = frozenset(result["unreached"])
                self._history.writes.append(write)
            elif status == "ok" and tries > 1:
                self._swap(node, key, result["value"], tries - 1)

        value = self._source.value_to_set(key, write)
        self._connections.send(request, [*key, expected, value], on_reply)

    def _notify(self, _: str) -> None:
        self._table.update(self._random.choice(KEYS["notified"]))

    def _flush_near_group(self, node: str) -> None:
        self._flush_group(node, "near")

    def _new_write(self, node: str, operation: str, versions: dict[Key, int]) -> Write:
        timeout = self._random.choice(WRITE_TIMEOUTS)
        write = Write(self._connections.new_request(node, operation, timeout), versions)
        self._history.writes.append(write)
        return write

    def _send(self, write: Write, arguments: list[Any]) -> None:
        def on_reply(status: str, result: Any) -> None:
            if status == "ok":
                write.unreached = frozenset(result["unreached"])
                self._written.extend(list(write.versions)[:6])

        self._connections.send(write.request, arguments, on_reply)

    def _some_group(self) -> list[Key]:
        groups = "lasting", "flushed", "expiring", "computed"
        return KEYS[self._random.choices(groups, [6, 1, 1, 2])[0]]
