"""Deadlines and failover, for both clients. This module uses no sockets and reads no clock.

- A request waits here until its connection is up, so it is always known whether it was sent.
- A node that sends nothing is probed with a ping. It answers during a slow load, but not if frozen.
- A request that fails over from a suspect node stays pending there too, and the first reply wins.
  So wrongly suspecting a node costs one extra request and never fails the call.
- A write is sent once. From then on it ends with that node's reply, or with its outcome unknown.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

from ._errors import CoveyError, OutcomeUnknownError, TimeoutError, UnavailableError, error_for
from ._protocol import Reply
from ._request import PROBE, REFRESH, REFRESH_ID, Request
from ._routes import Routes

TICK = 0.02  # seconds between calls to `tick` while any request is in flight
MAX_PROBE_DELAY = 0.25  # silence before a probe; a tenth of the timeout if that is less
MAX_PROBE_TIMEOUT = 0.75  # wait for the probe's reply; a fifth of the timeout if that is less


class Transport(Protocol):
    """Holds at most one connection per endpoint. These methods never call the dispatcher."""

    def open(self, endpoint: str) -> None:
        """Starts connecting, or raises OSError."""

    def is_up(self, endpoint: str, check_closed: bool) -> bool:
        """With `check_closed`, also looks for a disconnect that has not been reported yet."""

    def send(self, endpoint: str, frame: bytes) -> None: ...

    def drop(self, endpoint: str) -> None:
        """Closes the connection and discards what it has not sent."""


@dataclass
class _ConnectionState:
    """The state of one connection."""

    requests: dict[int, Request] = field(default_factory=dict)
    unsent: dict[int, Request] = field(default_factory=dict)  # a subset of `requests`
    heard_at: float = 0.0  # the last reply or completed handshake
    probed_at: float | None = None  # while a ping or the handshake is awaited
    suspect: bool = False  # the probe timed out, and nothing has arrived since


class Dispatcher:
    def __init__(self, routes: Routes, transport: Transport) -> None:
        self._routes = routes
        self._transport = transport
        self._states: dict[str, _ConnectionState] = {}
        self.requests: dict[int, Request] = {}  # those that have not ended

    def submit(self, requests: list[Request], timeout: float, now: float) -> None:
        for request in requests:
            self._begin(request, timeout, now)
        for request in requests:
            self._try_next_node(request, now)

    def adopt(self, request: Request, timeout: float, endpoint: str, sent_at: float) -> None:
        """Takes over a request that was already sent on one of the transport's connections."""
        self._begin(request, timeout, sent_at)
        self._attach(
            request, endpoint, self._states.setdefault(endpoint, _ConnectionState()), sent_at
        )
        request.write_sent = request.write

    def forget(self, request: Request) -> None:
        """Stops tracking a request that nobody waits for. A late reply is ignored."""
        if self.requests.pop(request.id, None):
            for endpoint in request.tried:
                self._detach(request, endpoint)

    def connection_made(self, endpoint: str, now: float) -> None:
        state = self._record_activity(endpoint, now)
        for request in list(state.unsent.values()):
            self._send(request, endpoint, now)

    def reply_received(self, endpoint: str, reply: Reply, now: float) -> None:
        state = self._record_activity(endpoint, now)
        reply_id, status, result = reply
        if reply_id == REFRESH_ID:
            self._routes.update_members(result)
        request = None if reply_id is None else state.requests.get(reply_id)
        if request is None:
            return
        if request.write and status in ("timeout", "unavailable"):
            self._fail(
                request, _outcome_unknown(request, f"{endpoint} answered {status}: {result}")
            )
        elif status == "unavailable" or _has_unavailable_item(request, status, result):
            self._retry_elsewhere(request, endpoint, status, result, now)
        elif status == "no_group" and any(seed not in request.tried for seed in self._routes.seeds):
            # A new group may have reached the nodes that the user named, and not yet the owner.
            request.write_sent, request.refusal = False, error_for(status, result)
            self._retry_elsewhere(request, endpoint, status, result, now)
        elif status in ("ok", "not_found"):
            request.result = result
            self._end(request)
        else:
            self._fail(request, error_for(status, result))

    def connection_lost(self, endpoint: str, reason: str, now: float, *, was_up: bool) -> None:
        """The connection has ended or could not be made."""
        state = self._states.pop(endpoint)
        self._transport.drop(endpoint)
        if not was_up:
            self._routes.mark_failed(endpoint, now)
        for request in state.requests.values():
            request.tried[endpoint] = reason
            if request.write_sent:
                self._fail(request, _outcome_unknown(request, f"{endpoint}: {reason}"))
            elif request.endpoint != endpoint:
                self._end_if_exhausted(request)
            else:
                # The connection may predate a restart of the node, so reconnect once.
                # If the node is gone, the new connection fails at once.
                if was_up and endpoint not in request.reconnected:
                    request.reconnected += (endpoint,)
                    del request.tried[endpoint]
                self._try_next_node(request, now)

    def tick(self, now: float) -> None:
        for request in list(self.requests.values()):
            if now >= request.deadline:
                self._time_out(request)
            elif request.endpoint is not None:
                self._check_liveness(request, request.endpoint, now)
        self.drop_suspect()

    def drop_suspect(self) -> None:
        """Closes idle connections to suspect nodes, so a write needs a new handshake first."""
        for endpoint, state in list(self._states.items()):
            if state.suspect and not state.requests:
                del self._states[endpoint]
                self._transport.drop(endpoint)

    def close(self) -> None:
        """Fails every request, because the client has been closed."""
        for request in list(self.requests.values()):
            reason = "the client was closed"
            self._fail(
                request,
                _outcome_unknown(request, reason)
                if request.write_sent
                else UnavailableError(reason),
            )

    def _begin(self, request: Request, timeout: float, now: float) -> None:
        request.timeout = timeout
        request.deadline = now + timeout
        request.tried = {}
        self.requests[request.id] = request

    def _try_next_node(self, request: Request, now: float) -> None:
        while endpoint := self._routes.choose(request.owner, now, request.tried):
            if endpoint not in self._states:
                try:
                    self._transport.open(endpoint)
                except OSError as error:
                    request.tried[endpoint] = str(error)
                    self._routes.mark_failed(endpoint, now)
                    continue
                self._states[endpoint] = _ConnectionState()
            state = self._states[endpoint]
            self._attach(request, endpoint, state, now)
            state.unsent[request.id] = request
            self._send(request, endpoint, now)
            return
        self._end_if_exhausted(request)

    def _attach(self, request: Request, endpoint: str, state: _ConnectionState, now: float) -> None:
        state.requests[request.id] = request
        request.endpoint, request.tried_at = endpoint, now
        request.tried[endpoint] = "no reply"

    def _detach(self, request: Request, endpoint: str) -> None:
        if state := self._states.get(endpoint):
            state.requests.pop(request.id, None)
            state.unsent.pop(request.id, None)

    def _send(self, request: Request, endpoint: str, now: float) -> None:
        state = self._states[endpoint]
        if (request.write and state.suspect) or not self._transport.is_up(endpoint, request.write):
            return
        del state.unsent[request.id]
        if request.write:
            request.write_sent, request.endpoint = True, endpoint
            for other in request.tried.keys() - {endpoint}:
                self._detach(request, other)
        if self._routes.claim_refresh(now):
            self._transport.send(endpoint, REFRESH)
        self._transport.send(endpoint, request.frame(request.deadline - now))

    def _record_activity(self, endpoint: str, now: float) -> _ConnectionState:
        state = self._states[endpoint]
        was_suspect = state.suspect
        state.heard_at, state.probed_at, state.suspect = now, None, False
        self._routes.mark_responsive(endpoint)
        if was_suspect:
            self.connection_made(endpoint, now)
        return state

    def _check_liveness(self, request: Request, endpoint: str, now: float) -> None:
        state = self._states.get(endpoint)
        if state is None or request.id not in state.requests:
            return
        if now - max(state.heard_at, request.tried_at) < min(request.timeout / 10, MAX_PROBE_DELAY):
            return
        if state.probed_at is None:
            state.probed_at = now
            if self._transport.is_up(endpoint, False):
                self._transport.send(endpoint, PROBE)
        elif now - state.probed_at >= min(request.timeout / 5, MAX_PROBE_TIMEOUT):
            state.suspect = True
            self._routes.mark_failed(endpoint, now)
            if not request.write_sent:
                self._try_next_node(request, now)

    def _retry_elsewhere(
        self, request: Request, endpoint: str, status: str, result: Any, now: float
    ) -> None:
        """A stopping node answers reads with `unavailable`, so try another node."""
        self._detach(request, endpoint)
        if status == "ok":
            request.result = result  # a partial mget result, used if no other node does better
        request.tried[endpoint] = "unavailable" if status == "ok" else str(result)
        self._try_next_node(request, now)

    def _end_if_exhausted(self, request: Request) -> None:
        if any(request.id in state.requests for state in self._states.values()):
            return
        if request.result is not None:
            self._end(request)
        else:
            message = f"no node could take the {request.operation} ({_describe_attempts(request)})"
            self._fail(request, request.refusal or UnavailableError(message))

    def _time_out(self, request: Request) -> None:
        message = f"no reply within {request.timeout:g} s ({_describe_attempts(request)})"
        self._fail(
            request,
            _outcome_unknown(request, message) if request.write_sent else TimeoutError(message),
        )

    def _fail(self, request: Request, error: CoveyError) -> None:
        request.error = error
        self._end(request)

    def _end(self, request: Request) -> None:
        self.forget(request)
        if request.on_done:
            request.on_done()


def is_final(request: Request, status: str, result: Any) -> bool:
    """True if the reply is the request's result, with no error to raise and nothing to retry."""
    return status in ("ok", "not_found") and not _has_unavailable_item(request, status, result)


def _has_unavailable_item(request: Request, status: str, result: Any) -> bool:
    return (
        request.operation == "mget"
        and status == "ok"
        and any(type(item) is list and item[0] == "unavailable" for item in result)
    )


def _describe_attempts(request: Request) -> str:
    return "; ".join(f"{endpoint}: {reason}" for endpoint, reason in request.tried.items())


def _outcome_unknown(request: Request, reason: str) -> OutcomeUnknownError:
    return OutcomeUnknownError(
        f"the {request.operation} may or may not have taken effect: {reason}"
    )
