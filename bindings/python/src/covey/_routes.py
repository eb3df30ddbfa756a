"""What a client knows of the cluster: who owns a key, and which endpoints have failed lately.

Threads share this without a lock, which a fork could leave held. Each change is one assignment,
and nothing here bears on correctness: any node answers for any key.
"""

from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from ._endpoints import checked_endpoint
from ._ring import Ring

REFRESH_INTERVAL = 5.0
FIRST_PAUSE = 1.0
LONGEST_PAUSE = 30.0


class _Members(NamedTuple):
    ring: Ring
    shape: tuple[dict[str, int], int]  # what the ring was built from
    endpoints: dict[str, str]


class _Pause(NamedTuple):
    until: float
    length: float


class Routes:
    def __init__(self, endpoints: str | Iterable[str], use_ring: bool) -> None:
        given = [endpoints] if isinstance(endpoints, str) else endpoints
        self.given = [checked_endpoint(endpoint) for endpoint in given]
        if not self.given:
            raise ValueError("a client needs at least one endpoint")
        self._use_ring = use_ring
        self._members: _Members | None = None
        self._pauses: dict[str, _Pause] = {}
        self._refresh_at = 0.0

    def owner(self, key: bytes) -> str | None:
        """The endpoint of the key's owner, if it is known."""
        members = self._members
        return members.endpoints[members.ring.owner(key)] if members else None

    def choose(self, owner: str | None, now: float, tried: Container[str] = ()) -> str | None:
        """The next endpoint to try: the owner, the given ones, the learnt ones, the paused ones."""
        if owner is not None and not self._pauses and not tried:
            return owner
        members = self._members
        learnt = members.endpoints.values() if members else ()
        last_resort = None
        for endpoint in (owner, *self.given, *learnt):
            if endpoint is not None and endpoint not in tried:
                pause = self._pauses.get(endpoint)
                if pause is None or pause.until <= now:
                    return endpoint
                last_resort = last_resort or endpoint
        return last_resort

    def failed(self, endpoint: str, now: float) -> None:
        """Puts the endpoint last for a while, twice as long each time in a row."""
        pause = self._pauses.get(endpoint)
        if pause is None or pause.until <= now:
            length = min(2 * pause.length, LONGEST_PAUSE) if pause else FIRST_PAUSE
            self._pauses[endpoint] = _Pause(now + length, length)
            self._refresh_at = 0.0

    def answered(self, endpoint: str) -> None:
        self._pauses.pop(endpoint, None)

    def take_refresh(self, now: float) -> bool:
        """True if the caller should ask a node for the member list now."""
        if now < self._refresh_at or not self._use_ring:
            return False
        self._refresh_at = now + REFRESH_INTERVAL
        return True

    def learn(self, cluster: Any) -> None:
        """Takes the result of `cluster`. One that makes no sense leaves the last one in force."""
        if not self._use_ring:
            return
        try:
            self._members = self._read_members(cluster)
        except (KeyError, TypeError, ValueError):
            return
        known = {*self.given, *(self._members.endpoints.values() if self._members else ())}
        for endpoint in self._pauses.copy().keys() - known:
            self._pauses.pop(endpoint, None)

    def _read_members(self, cluster: Any) -> _Members | None:
        # A lone node is best reached the way the user said, which may be through a forwarded port.
        if len(cluster["nodes"]) == 1:
            return None
        live = [node for node in cluster["nodes"] if node["up"] and node["weight"]]
        shape = {node["name"]: node["weight"] for node in live}, cluster["ring_points"]
        endpoints = {node["name"]: checked_endpoint(node["endpoint"]) for node in live}
        old = self._members
        return _Members(old.ring if old and old.shape == shape else Ring(*shape), shape, endpoints)
