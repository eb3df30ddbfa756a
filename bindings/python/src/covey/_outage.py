"""A time in which no node answers. It begins with a suspicion, and any node's reply ends it."""

PROBE_INTERVAL = 0.25  # between attempts on a node that refuses connections
# A probe's connection is replaced at this age: after a partition, TCP can take minutes to retry.
PROBE_LIFETIME = 2.0

_MIN_WATCH = 0.25  # how long the probes must have gone unanswered while the client was reading
_MAX_TICK_GAP = 0.2  # a longer gap means that the client was busy or suspended, and not reading


class Outage:
    def __init__(self, since: float, now: float) -> None:
        self.since = since
        self._probe_at = self._ticked_at = self._watched_since = now

    def tick(self, now: float) -> bool:
        """True if it is time to probe the nodes."""
        if now - self._ticked_at > _MAX_TICK_GAP:
            self._watched_since = now
        self._ticked_at = now
        if now < self._probe_at:
            return False
        self._probe_at = now + PROBE_INTERVAL
        return True

    def has_outlasted(self, timeout: float, now: float) -> bool:
        """True if a call with this timeout should fail without waiting.

        Each call is measured by its own timeout, so an impatient one cannot fail a patient one.
        """
        return (
            now >= self.since + timeout
            and now - self._watched_since >= _MIN_WATCH
            and now - self._ticked_at <= _MAX_TICK_GAP
        )
