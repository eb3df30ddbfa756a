"""Clients of the group that has no source. They compute its values, and swap.

A computation reads the source when it gets its token, and then fills the key, gives up, stalls or
crashes. A touch swaps a value that was read earlier for itself. Either could bring back an old
value, which the reads would show. An increment puts a new number in place of the last one seen.
"""

import heapq
import itertools
import random
from collections.abc import Callable
from typing import Any

from .connections import Connections, OnReply
from .history import History, Increment, Key, Read, Request, Write
from .source import Source

HOLD = 0.3
TIMEOUT = 2.0
COUNTERS = 3


class Claims:
    def __init__(
        self, keys: list[Key], connections: Connections, source: Source, history: History, seed: int
    ) -> None:
        self._keys = keys
        self._connections = connections
        self._source = source
        self._history = history
        self._random = random.Random(f"claims {seed}")
        self._numbers = itertools.count(1)
        self._steps: list[tuple[float, int, Callable[[str], None]]] = []  # a heap
        self._last_read: dict[Key, bytes] = {}
        self._last_seen: dict[Key, bytes | None] = {}

    def take_due_steps(self, nodes: list[str]) -> None:
        """A token's holder talks to any node."""
        while nodes and self._steps and self._steps[0][0] <= self._history.now():
            heapq.heappop(self._steps)[2](self._random.choice(nodes))

    def claim(self, node: str) -> None:
        key = self._some_key()
        request = self._connections.new_request(node, "claim", self._random.choice([0.1, TIMEOUT]))

        def on_result(result: Any) -> None:
            self._note_value(request, key, result.get("value", result.get("fallback")))
            if "token" in result:
                self._history.tokens.append((request, result["token"]))
                self._compute(key, result["token"])

        self._connections.send(request, [*key], _if_ok(on_result), hold_ms=HOLD * 1000)

    def touch(self, node: str) -> None:
        key = self._some_key()
        if value := self._last_read.get(key):
            request = self._connections.new_request(node, "swap", TIMEOUT)
            on_reply = _if_ok(lambda result: self._note_value(request, key, result["value"]))
            self._connections.send(request, [*key, value, value], on_reply)

    def increment(self, node: str) -> None:
        key = Key(self._keys[0].group, b"counter-%d" % self._random.randrange(COUNTERS))
        expected = self._last_seen.get(key)
        request = self._connections.new_request(node, "swap", TIMEOUT)

        def on_result(result: Any) -> None:
            self._last_seen[key] = result["value"]
            if result["swapped"] and expected:
                write = Write(request, {}, frozenset(result["unreached"]))
                self._history.increments.append(Increment(write, int(expected)))

        value = b"%d" % next(self._numbers)
        self._connections.send(request, [*key, expected, value], _if_ok(on_result))

    def _compute(self, key: Key, token: bytes) -> None:
        value = self._source.compute(key)
        ending = self._random.choices(["fill", "release", "stall", "crash"], [7, 1, 1, 1])[0]
        takes = self._random.choices([0, 0.05, 3 * HOLD], [5, 4, 1])[0]
        if ending == "stall":
            ending, takes = "fill", self._random.uniform(HOLD, 6 * HOLD)
        else:
            for renewal in range(1, int(takes / HOLD * 3)):
                self._use_later(renewal * HOLD / 3, "renew", [*key, token])
        if ending != "crash":
            self._use_later(takes, ending, [*key, token, *[value] * (ending == "fill")])

    def _use_later(self, delay: float, operation: str, arguments: list[Any]) -> None:
        def on_result(result: Any) -> None:
            if "kept" in result:
                self._history.fills[result["kept"]] += 1

        def use(node: str) -> None:
            request = self._connections.new_request(node, operation, TIMEOUT)
            self._connections.send(request, arguments, _if_ok(on_result), hold_ms=HOLD * 1000)

        heapq.heappush(self._steps, (self._history.now() + delay, next(self._numbers), use))

    def _note_value(self, request: Request, key: Key, value: bytes | None) -> None:
        if value is not None:
            self._last_read[key] = value
            self._history.reads.append(Read(request, key, self._source.recognise(key, value)))

    def _some_key(self) -> Key:
        return self._random.choice(self._keys[: self._random.choice([4, len(self._keys)])])


def _if_ok(on_result: Callable[[Any], None]) -> OnReply:
    return lambda status, result: on_result(result) if status == "ok" else None
