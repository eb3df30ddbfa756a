"""What a client knows of the cluster: who owns a key, and which endpoints have failed lately.

Threads share this state without a lock, because a fork could leave a lock held. Each change is one
assignment, and stale routes do not affect correctness: any node answers for any key.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Container, Iterable
from typing import Any, NamedTuple

from ._endpoints import checked_endpoint, checked_endpoints
from ._ring import Ring

REFRESH_INTERVAL = 5.0
INITIAL_BACKOFF = 1.0
MAX_BACKOFF = 30.0


class _Members(NamedTuple):
    ring: Ring
    ring_config: tuple[dict[str, int], int]  # the weights and ring_points that built `ring`
    endpoints: dict[str, str]


class _Backoff(NamedTuple):
    until: float
    duration: float


class Routes:
    def __init__(self, endpoints: str | Iterable[str] | None, use_ring: bool) -> None:
        self.seeds = checked_endpoints(endpoints)
        self.node_stopped_at = -math.inf  # when a node last said that it was stopping
        self.nodes_tell_refusals = False  # a node of a later release than 0.1.0 has answered
        self._use_ring = use_ring
        self._members: _Members | None = None
        self._has_read_members = False
        self._backoffs: dict[str, _Backoff] = {}
        self._refresh_at = 0.0

    def owner(self, key: bytes) -> str | None:
        """The endpoint of the key's owner, if it is known."""
        members = self._members
        return members.endpoints[members.ring.owner(key)] if members else None

    def by_owner(self, keys: Collection[bytes]) -> dict[str | None, list[bytes]]:
        """The keys under their owners' endpoints, or under None if those are not known."""
        members = self._members
        if not members:
            return {None: list(keys)} if keys else {}
        by_name = defaultdict(list)
        for key, name in zip(keys, members.ring._owners(keys), strict=True):
            by_name[name].append(key)
        by_endpoint: dict[str | None, list[bytes]] = {}
        for name, owned in by_name.items():
            by_endpoint.setdefault(members.endpoints[name], []).extend(owned)
        return by_endpoint

    def endpoints(self) -> list[str]:
        """The seeds, then the discovered nodes."""
        members = self._members
        return list(dict.fromkeys([*self.seeds, *(members.endpoints.values() if members else ())]))

    def choose(self, owner: str | None, now: float, tried: Container[str] = ()) -> str | None:
        """The next endpoint to try: the owner, seeds, discovered nodes, then those in backoff."""
        if owner is not None and not self._backoffs and not tried:
            return owner
        members = self._members
        discovered = members.endpoints.values() if members else ()
        last_resort = None
        for endpoint in (owner, *self.seeds, *discovered):
            if endpoint is not None and endpoint not in tried:
                backoff = self._backoffs.get(endpoint)
                if backoff is None or backoff.until <= now:
                    return endpoint
                last_resort = last_resort or endpoint
        return last_resort

    def mark_failed(self, endpoint: str, now: float) -> None:
        """Puts the endpoint last during a backoff, which doubles with each failure in a row."""
        backoff = self._backoffs.get(endpoint)
        if backoff is None or backoff.until <= now:
            duration = min(2 * backoff.duration, MAX_BACKOFF) if backoff else INITIAL_BACKOFF
            self._backoffs[endpoint] = _Backoff(now + duration, duration)
            self._refresh_at = 0.0

    def mark_responsive(self, endpoint: str) -> None:
        self._backoffs.pop(endpoint, None)

    def needs_members(self) -> bool:
        return self._use_ring and not self._has_read_members

    def is_refresh_due(self, now: float) -> bool:
        return now >= self._refresh_at and self._use_ring

    def claim_refresh(self, now: float) -> bool:
        """True if the caller should ask a node for the member list now."""
        if not self.is_refresh_due(now):
            return False
        self._refresh_at = now + REFRESH_INTERVAL
        return True

    def update_members(self, cluster: Any) -> None:
        """Applies a reply to `cluster`. A malformed reply leaves the member list unchanged."""
        if not self._use_ring:
            return
        try:
            self._members = self._read_members(cluster)
        except (KeyError, TypeError, ValueError):
            return
        self._has_read_members = True
        for endpoint in self._backoffs.copy().keys() - self.endpoints():
            self._backoffs.pop(endpoint, None)

    def _read_members(self, cluster: Any) -> _Members | None:
        # Reach a single node through the seed endpoints, which may be forwarded ports.
        if len(cluster["nodes"]) == 1:
            return None
        live = [node for node in cluster["nodes"] if node["up"] and node["weight"]]
        ring_config = {node["name"]: node["weight"] for node in live}, cluster["ring_points"]
        endpoints = {node["name"]: checked_endpoint(node["endpoint"]) for node in live}
        old = self._members
        return _Members(
            old.ring if old and old.ring_config == ring_config else Ring(*ring_config),
            ring_config,
            endpoints,
        )
