"""Deadlines and failover, for both clients. There is no socket and no clock in here.

- A request waits here until its connection is up, so it is always known whether it was sent.
- A quiet node is pinged. A slow load leaves the ping answered; a frozen node does not.
- A request that gives up on a silent node stays open there as well, and the first reply wins.
  So a wrong guess costs one more request and never fails the call.
- A write is sent once. From then on it ends with that node's reply, or with its outcome unknown.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

from ._errand import PROBE, REFRESH, REFRESH_ID, Errand
from ._errors import CoveyError, OutcomeUnknownError, TimeoutError, UnavailableError, error_for
from ._protocol import Reply
from ._routes import Routes

TICK = 0.02  # how often `tick` is due while anything is in flight
LONGEST_QUIET = 0.25  # before a ping; a tenth of the timeout if that is less
LONGEST_PROBE = 0.75  # for the ping's reply; a fifth of the timeout if that is less


class Transport(Protocol):
    """At most one connection per endpoint. It never calls the dispatcher from these methods."""

    def open(self, endpoint: str) -> None:
        """Starts connecting, or raises OSError."""

    def is_up(self, endpoint: str, make_sure: bool) -> bool:
        """`make_sure` also looks for an end of the connection that is yet to be reported."""

    def send(self, endpoint: str, frame: bytes) -> None: ...

    def drop(self, endpoint: str) -> None:
        """Closes the connection and discards what it has not sent."""


@dataclass
class _Line:
    """The state of one connection."""

    errands: dict[int, Errand] = field(default_factory=dict)
    unsent: dict[int, Errand] = field(default_factory=dict)  # a part of `errands`
    heard_at: float = 0.0
    probed_at: float | None = None  # while a ping or the handshake is awaited
    silent: bool = False


class Dispatcher:
    def __init__(self, routes: Routes, transport: Transport) -> None:
        self._routes = routes
        self._transport = transport
        self._lines: dict[str, _Line] = {}
        self.errands: dict[int, Errand] = {}  # those that have not ended

    def submit(self, errands: list[Errand], timeout: float, now: float) -> None:
        for errand in errands:
            self._begin(errand, timeout, now)
        for errand in errands:
            self._move_on(errand, now)

    def adopt(self, errand: Errand, timeout: float, endpoint: str, sent_at: float) -> None:
        """Takes over an errand that has been sent on a connection which the transport holds."""
        self._begin(errand, timeout, sent_at)
        self._attach(errand, endpoint, self._lines.setdefault(endpoint, _Line()), sent_at)
        errand.committed = errand.write

    def forget(self, errand: Errand) -> None:
        """Nobody waits for the errand any more. A late reply is ignored."""
        if self.errands.pop(errand.id, None):
            for endpoint in errand.tried:
                self._detach(errand, endpoint)

    def connected(self, endpoint: str, now: float) -> None:
        line = self._heard(endpoint, now)
        for errand in list(line.unsent.values()):
            self._send(errand, endpoint, now)

    def received(self, endpoint: str, reply: Reply, now: float) -> None:
        line = self._heard(endpoint, now)
        reply_id, status, result = reply
        if reply_id == REFRESH_ID:
            self._routes.learn(result)
        errand = None if reply_id is None else line.errands.get(reply_id)
        if errand is None:
            return
        if errand.write and status in ("timeout", "unavailable"):
            self._fail(errand, _unknown(errand, f"{endpoint} answered {status}: {result}"))
        elif status == "unavailable" or _has_unavailable_item(errand, status, result):
            self._turned_away(errand, endpoint, status, result, now)
        elif status in ("ok", "not_found"):
            errand.result = result
            self._end(errand)
        else:
            self._fail(errand, error_for(status, result))

    def lost(self, endpoint: str, reason: str, now: float, *, was_up: bool) -> None:
        """The connection has ended or could not be made."""
        line = self._lines.pop(endpoint)
        self._transport.drop(endpoint)
        if not was_up:
            self._routes.failed(endpoint, now)
        for errand in line.errands.values():
            errand.tried[endpoint] = reason
            if errand.committed:
                self._fail(errand, _unknown(errand, f"{endpoint}: {reason}"))
            elif errand.endpoint != endpoint:
                self._fail_if_stranded(errand)
            else:
                # The node may have been restarted long ago. If it is gone, that shows at once.
                if was_up and endpoint not in errand.redialled:
                    errand.redialled += (endpoint,)
                    del errand.tried[endpoint]
                self._move_on(errand, now)

    def tick(self, now: float) -> None:
        for errand in list(self.errands.values()):
            if now >= errand.deadline:
                self._time_out(errand)
            elif errand.endpoint is not None:
                self._watch(errand, errand.endpoint, now)
        self.drop_silent()

    def drop_silent(self) -> None:
        """A write must not follow others into a silent node: a new connection tests it first."""
        for endpoint, line in list(self._lines.items()):
            if line.silent and not line.errands:
                del self._lines[endpoint]
                self._transport.drop(endpoint)

    def close(self) -> None:
        """Fails every errand, because the client has been closed."""
        for errand in list(self.errands.values()):
            reason = "the client was closed"
            self._fail(
                errand, _unknown(errand, reason) if errand.committed else UnavailableError(reason)
            )

    def _begin(self, errand: Errand, timeout: float, now: float) -> None:
        errand.timeout = timeout
        errand.deadline = now + timeout
        errand.tried = {}
        self.errands[errand.id] = errand

    def _move_on(self, errand: Errand, now: float) -> None:
        while endpoint := self._routes.choose(errand.owner, now, errand.tried):
            if endpoint not in self._lines:
                try:
                    self._transport.open(endpoint)
                except OSError as error:
                    errand.tried[endpoint] = str(error)
                    self._routes.failed(endpoint, now)
                    continue
                self._lines[endpoint] = _Line()
            line = self._lines[endpoint]
            self._attach(errand, endpoint, line, now)
            line.unsent[errand.id] = errand
            self._send(errand, endpoint, now)
            return
        self._fail_if_stranded(errand)

    def _attach(self, errand: Errand, endpoint: str, line: _Line, now: float) -> None:
        line.errands[errand.id] = errand
        errand.endpoint, errand.since = endpoint, now
        errand.tried[endpoint] = "no reply"

    def _detach(self, errand: Errand, endpoint: str) -> None:
        if line := self._lines.get(endpoint):
            line.errands.pop(errand.id, None)
            line.unsent.pop(errand.id, None)

    def _send(self, errand: Errand, endpoint: str, now: float) -> None:
        line = self._lines[endpoint]
        if (errand.write and line.silent) or not self._transport.is_up(endpoint, errand.write):
            return
        del line.unsent[errand.id]
        if errand.write:
            errand.committed, errand.endpoint = True, endpoint
            for other in errand.tried.keys() - {endpoint}:
                self._detach(errand, other)
        if self._routes.take_refresh(now):
            self._transport.send(endpoint, REFRESH)
        self._transport.send(endpoint, errand.frame(errand.deadline - now))

    def _heard(self, endpoint: str, now: float) -> _Line:
        line = self._lines[endpoint]
        was_silent = line.silent
        line.heard_at, line.probed_at, line.silent = now, None, False
        self._routes.answered(endpoint)
        if was_silent:
            self.connected(endpoint, now)
        return line

    def _watch(self, errand: Errand, endpoint: str, now: float) -> None:
        line = self._lines.get(endpoint)
        if line is None or errand.id not in line.errands:
            return
        if now - max(line.heard_at, errand.since) < min(errand.timeout / 10, LONGEST_QUIET):
            return
        if line.probed_at is None:
            line.probed_at = now
            if self._transport.is_up(endpoint, False):
                self._transport.send(endpoint, PROBE)
        elif now - line.probed_at >= min(errand.timeout / 5, LONGEST_PROBE):
            line.silent = True
            self._routes.failed(endpoint, now)
            if not errand.committed:
                self._move_on(errand, now)

    def _turned_away(
        self, errand: Errand, endpoint: str, status: str, result: Any, now: float
    ) -> None:
        """A node that is stopping fails its reads, which another node may well serve."""
        self._detach(errand, endpoint)
        if status == "ok":
            errand.result = result  # what there is to show if no other node does better
        errand.tried[endpoint] = "unavailable" if status == "ok" else str(result)
        self._move_on(errand, now)

    def _fail_if_stranded(self, errand: Errand) -> None:
        if any(errand.id in line.errands for line in self._lines.values()):
            return
        if errand.result is not None:
            self._end(errand)
        else:
            message = f"no node could take the {errand.operation} ({_attempts(errand)})"
            self._fail(errand, UnavailableError(message))

    def _time_out(self, errand: Errand) -> None:
        message = f"no reply within {errand.timeout:g} s ({_attempts(errand)})"
        self._fail(errand, _unknown(errand, message) if errand.committed else TimeoutError(message))

    def _fail(self, errand: Errand, error: CoveyError) -> None:
        errand.error = error
        self._end(errand)

    def _end(self, errand: Errand) -> None:
        self.forget(errand)
        if errand.on_done:
            errand.on_done()


def is_final(errand: Errand, status: str, result: Any) -> bool:
    """True for a reply that is simply the errand's result."""
    return status in ("ok", "not_found") and not _has_unavailable_item(errand, status, result)


def _has_unavailable_item(errand: Errand, status: str, result: Any) -> bool:
    return (
        errand.operation == "mget"
        and status == "ok"
        and any(type(item) is list and item[0] == "unavailable" for item in result)
    )


def _attempts(errand: Errand) -> str:
    return "; ".join(f"{endpoint}: {reason}" for endpoint, reason in errand.tried.items())


def _unknown(errand: Errand, reason: str) -> OutcomeUnknownError:
    return OutcomeUnknownError(f"the {errand.operation} may or may not have taken effect: {reason}")
