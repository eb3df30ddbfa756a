"""The lease that is held from one node, by "Near caches" in docs/protocol.md.

This module uses no sockets and reads no clock: replies and the time go in, and frames come out.
Any thread may call `permit`. All else is for one thread.
"""

from typing import Any

from ._copies import Copies, Permit, Term
from ._protocol import Reply, pack

END_ID = 0

# The wait before a node that gave no lease is asked again. It doubles.
_FIRST_RETRY = 0.02
_LONGEST_RETRY = 1.0
_RENEWALS_PER_LEASE = 3
_IDS_PER_SECOND = 1_000_000  # a request's id is its time, so the reply says when it was sent


class Lease(Term):
    def __init__(self, endpoint: str, copies: Copies) -> None:
        super().__init__(endpoint)
        self.number: int | None = None
        self.serial = 0  # of the last recall that was applied
        self.interval = _FIRST_RETRY  # between requests
        self._copies = copies

    def permit(self, now: float) -> Permit | None:
        """For a read that is about to be sent. None if no lease is held."""
        last_drop = self._copies.last_drop()  # first: if the lease ends now, that spoils the reply
        number = self.number
        return None if number is None else Permit(self._copies, self, number, now, last_drop)

    def request(self, now: float) -> bytes:
        """Asks for a lease, or renews the one that is held."""
        if self.number is None:
            self.back_off()
        return pack((int(now * _IDS_PER_SECOND), "lease", self.number, self.serial))

    def back_off(self) -> None:
        self.interval = min(2 * self.interval, _LONGEST_RETRY)

    def receive(self, reply: Reply, now: float) -> bytes | None:
        """Takes any frame from the lease's connection. Returns a request to send, if one is due."""
        reply_id, status, result, _ = reply
        if type(result) is not dict:
            return None
        if status == "ok" and self.number is None and result.get("new") is True:
            self.number, self.serial = _count(result, "lease") or None, _count(result, "serial")
        if self.number is None or result.get("lease") != self.number:
            return None
        confirmed = self.serial
        if status == "recall":
            self._apply_recall(result)
        elif status == "ok" and reply_id is not None:
            if not _count(result, "lease_ms"):
                return self.end()
            self._apply_renewal(result, reply_id / _IDS_PER_SECOND)
        return self.request(now) if self.serial > confirmed else None  # a write waits for it

    def end(self) -> bytes | None:
        """Drops the lease's copies. Returns the request that gives it back, if one was held."""
        number = self.number
        if number is None:
            return None
        self.number, self.until, self.has_copies = None, 0.0, False
        self.serial, self.interval = 0, _FIRST_RETRY
        self._copies.drop_lease(self)
        return pack((END_ID, "end_lease", number))

    def _apply_renewal(self, result: dict[str, Any], sent_at: float) -> None:
        serial, term = _count(result, "serial"), _count(result, "lease_ms") / 1000
        if serial > self.serial:
            self._copies.drop_lease(self)
            self.serial = serial
        self.until = max(self.until, sent_at + term)
        self.interval = term / _RENEWALS_PER_LEASE

    def _apply_recall(self, recall: dict[str, Any]) -> None:
        serial, group, keys = _count(recall, "serial"), recall.get("group"), recall.get("keys")
        if serial <= self.serial:
            return
        if serial > self.serial + 1 or type(group) is not str:
            self._copies.drop_lease(self)
        else:
            is_list_of_keys = type(keys) is list and all(type(key) is bytes for key in keys)
            self._copies.drop(group, keys if is_list_of_keys else None)
        self.serial = serial
        self._copies.recalls += 1


def _count(message: dict[str, Any], name: str) -> int:
    value = message.get(name)
    return value if type(value) is int and value > 0 else 0
