"""What the dispatcher knows of one connection. This module uses no sockets and reads no clock."""

from dataclasses import dataclass, field

from ._outage import PROBE_LIFETIME
from ._request import Request


@dataclass
class ConnectionState:
    requests: dict[int, Request] = field(default_factory=dict)
    unsent: dict[int, Request] = field(default_factory=dict)  # a subset of `requests`
    claims: dict[int, Request] = field(default_factory=dict)  # sent and unanswered, ended or not
    heard_at: float = 0.0  # the last reply or completed handshake
    probed_at: float | None = None  # while a ping or the handshake is awaited
    suspect: bool = False  # the probe timed out, and nothing has arrived since
    greeting_sent_at: float | None = None  # while the reply to the greeting is awaited
    asked_goodbye: bool = False  # that greeting was not the plain one
    is_first_release: bool = True  # until the greeting shows a later one than 0.1.0
    greeted: bool = False  # it has come, so the node will say goodbye if it is able to

    def accepts(self, request: Request) -> bool:
        """A write waits while there is reason to think that it would go unconfirmed."""
        return not request.write or (self.greeted and not self.suspect)

    def has_waited_for_version(self, now: float, limit: float) -> bool:
        if self.greeted or self.asked_goodbye or self.greeting_sent_at is None:
            return False
        return now - self.greeting_sent_at >= limit

    def should_close(self, now: float) -> bool:
        """True if the node is silent, and no reply that it may yet send is of use."""
        unanswered = self.probed_at is not None and now - self.probed_at >= PROBE_LIFETIME
        return (
            (self.suspect or unanswered)
            and not self.requests
            and all(now >= claim.deadline for claim in self.claims.values())
        )
