"""Deadlines and failover, for both clients. This module uses no sockets and reads no clock.

- A request waits here until its connection is up, so it is always known whether it was sent.
- A node that sends nothing is probed with a ping. It answers during a slow load, but not if frozen.
- A request that fails over from a suspect node stays pending there too, and the first reply wins.
  So wrongly suspecting a node costs one extra request and never fails the call.
- A set or a swap is sent again only if the node has refused it, in its reply or by its goodbye.
- A request tries each node once in a round. A write may have further rounds.
"""

from typing import Any, Protocol

from ._connection_state import ConnectionState
from ._errors import CoveyError, TimeoutError, UnavailableError, error_for
from ._outage import Outage
from ._protocol import DEFAULT_TIMEOUT, Reply
from ._request import GREETING, GREETING_ID, PLAIN_GREETING, PROBE, REFRESH, REFRESH_ID, Request
from ._routes import Routes

TICK = 0.02  # seconds between calls to `tick` while the dispatcher is busy
MAX_PROBE_DELAY = 0.25  # silence before a probe; a tenth of the timeout if that is less
MAX_PROBE_TIMEOUT = 0.75  # wait for the probe's reply; a fifth of the timeout if that is less
MAX_VERSION_WAIT = 0.1  # for which a write waits to learn whether any node can say goodbye
MAX_RETRY_DELAY = 0.25  # between rounds; a quarter of the time so far if that is less


class Connections(Protocol):
    """Holds at most one connection per endpoint. These methods never call the dispatcher."""

    def open(self, endpoint: str) -> None:
        """Starts connecting, or raises OSError."""

    def is_up(self, endpoint: str, check_closed: bool) -> bool:
        """With `check_closed`, also looks for a disconnect that has not been reported yet."""

    def send(self, endpoint: str, frame: bytes) -> None: ...

    def drop(self, endpoint: str) -> None:
        """Closes the connection and discards what it has not sent."""


class Dispatcher:
    def __init__(self, routes: Routes, connections: Connections) -> None:
        self._routes = routes
        self._connections = connections
        self._states: dict[str, ConnectionState] = {}
        self._requests: dict[int, Request] = {}  # those that have not ended
        self._replied_at = 0.0  # the last reply from any node
        self._outage: Outage | None = None
        self._closed = False

    def is_busy(self) -> bool:
        return bool(self._requests or self._outage)

    def is_ready(self, endpoint: str) -> bool:
        """True if the endpoint's connection can take any request now."""
        state = self._states.get(endpoint)
        return state is not None and state.greeted and state.probed_at is None

    def knows_at_once(self, owner: str | None, now: float) -> bool:
        """True if a request for this owner would go to a node that is known to have that option."""
        state = self._states.get(self._routes.choose(owner, now) or "")
        return state is not None and not state.is_first_release

    def submit(self, requests: list[Request], timeout: float, now: float) -> None:
        for request in requests:
            self._begin(request, timeout, now)
            if self._closed:
                self._fail(request, UnavailableError("the client was closed"))
            elif not self._fail_if_outage(request, now):
                self._try_next_node(request, now)

    def adopt(self, request: Request, timeout: float, endpoint: str, sent_at: float) -> None:
        """Takes over a request that was sent on a ready connection, with no event since."""
        self._begin(request, timeout, sent_at)
        self._attach(request, endpoint, sent_at)
        self._record_sent(request, endpoint)

    def abandon(self, requests: list[Request], now: float) -> None:
        """Nobody waits for these any more, so they are not sent again and keep no token."""
        for request in requests:
            request.abandoned = True
            self._forget(request)
            self._release_token(request, request.result, now)

    def connection_made(self, endpoint: str, now: float) -> None:
        self._record_activity(endpoint, now)
        self._greet(endpoint, now)
        self._send_unsent(endpoint, now)

    def reply_received(self, endpoint: str, reply: Reply, now: float) -> None:
        reply_id, status, result, extra = reply
        self._replied_at, self._outage = now, None
        state = self._record_activity(endpoint, now)
        if reply_id is None:  # a message that nothing asked for
            if extra.get("refused") is True:
                self._goodbye_received(endpoint, str(result), now)
        elif request := state.requests.get(reply_id):
            state.claims.pop(reply_id, None)
            self._apply_reply(request, endpoint, reply, now)
        elif claim := state.claims.pop(reply_id, None):
            self._release_token(claim, result, now)
        elif reply_id == REFRESH_ID:
            self._routes.update_members(result)
        elif reply_id == GREETING_ID:
            self._greeting_answered(endpoint, status, result, now)

    def connection_lost(self, endpoint: str, reason: str, now: float, *, was_up: bool) -> None:
        """The connection has ended or could not be made."""
        state = self._states.pop(endpoint)
        self._connections.drop(endpoint)
        if not self._states:
            self._outage = None  # no node is silent: each refuses, which a call learns at once
        if not was_up:
            self._routes.mark_failed(endpoint, now)
        for request in state.requests.values():
            request.tried[endpoint] = reason
            if request.at_most_once and request.unconfirmed:
                self._fail(request, request.failure(UnavailableError(f"{endpoint}: {reason}")))
            elif request.endpoint == endpoint or not self._pending_at(request):
                # The connection may predate a restart of the node, so reconnect once.
                # If the node is gone, the new connection fails at once.
                if was_up and endpoint not in request.reconnected:
                    request.reconnected += (endpoint,)
                    del request.tried[endpoint]
                self._try_next_node(request, now)

    def tick(self, now: float) -> None:
        for request in list(self._requests.values()):
            if now >= request.deadline:
                self._time_out(request, now)
            elif self._fail_if_outage(request, now):
                continue
            elif request.retry_at is not None and now >= request.retry_at:
                self._begin_round(request, now)
            elif request.endpoint is not None:
                self._check_liveness(request, request.endpoint, now)
        # A write to a node that has been silent must wait for a new handshake.
        silent = [each for each, state in self._states.items() if state.should_close(now)]
        for endpoint in silent:
            del self._states[endpoint]
            self._connections.drop(endpoint)
        if self._outage and (self._outage.tick(now) or silent):
            self._probe_every_node(now)

    def close(self, reason: str = "the client was closed") -> None:
        """Fails every request, and all later ones."""
        self._closed, self._outage = True, None
        for request in list(self._requests.values()):
            self._fail(request, request.failure(UnavailableError(reason)))

    # Sending

    def _begin(self, request: Request, timeout: float, now: float) -> None:
        request.timeout = timeout
        request.deadline = (request.began_at or now) + timeout
        request.tried = {}
        self._requests[request.id] = request

    def _begin_round(self, request: Request, now: float) -> None:
        request.retry_at, request.last_round = None, request.describe_attempts()
        request.tried = {each: request.tried[each] for each in self._pending_at(request)}
        self._try_next_node(request, now)

    def _try_next_node(self, request: Request, now: float) -> None:
        if request.one_attempt and request.endpoint is not None:
            self._fail(request, request.not_taken(request.describe_attempts()))
            return
        while endpoint := self._routes.choose(request.owner, now, request.tried):
            if endpoint not in self._states and (failure := self._open(endpoint, now)):
                request.tried[endpoint] = failure
                continue
            self._attach(request, endpoint, now).unsent[request.id] = request
            self._send(request, endpoint, now)
            return
        self._end_round(request, now)

    def _open(self, endpoint: str, now: float) -> str | None:
        """Returns the reason if it fails."""
        try:
            self._connections.open(endpoint)
        except OSError as error:
            self._routes.mark_failed(endpoint, now)
            return str(error)
        self._states[endpoint] = ConnectionState()
        return None

    def _attach(self, request: Request, endpoint: str, now: float) -> ConnectionState:
        state = self._states[endpoint]
        state.requests[request.id] = request
        request.endpoint, request.tried_at, request.retry_at = endpoint, now, None
        request.tried[endpoint] = "no reply"
        return state

    def _detach(self, request: Request, endpoint: str) -> None:
        if state := self._states.get(endpoint):
            state.requests.pop(request.id, None)
            state.unsent.pop(request.id, None)

    def _pending_at(self, request: Request) -> list[str]:
        return [each for each, state in self._states.items() if request.id in state.requests]

    def _send(self, request: Request, endpoint: str, now: float) -> None:
        state = self._states[endpoint]
        if not state.accepts(request):
            self._greet(endpoint, now)
        elif now < request.deadline and self._connections.is_up(endpoint, request.write):
            del state.unsent[request.id]
            self._record_sent(request, endpoint)
            if self._routes.claim_refresh(now):
                self._connections.send(endpoint, REFRESH)
            frame = request.frame(request.deadline - now, self._routes.nodes_tell_refusals)
            self._connections.send(endpoint, frame)

    def _send_unsent(self, endpoint: str, now: float) -> None:
        for request in list(self._states[endpoint].unsent.values()):
            self._send(request, endpoint, now)

    def _record_sent(self, request: Request, endpoint: str) -> None:
        if request.write:
            request.unconfirmed += 1
        elif request.operation == "claim":
            self._states[endpoint].claims[request.id] = request
        if request.at_most_once:
            request.endpoint, request.retry_at = endpoint, None
            for other in request.tried.keys() - {endpoint}:
                self._detach(request, other)

    def _greet(self, endpoint: str, now: float) -> None:
        """Until a later node is met, the client sends nothing that release 0.1.0 did not."""
        state = self._states[endpoint]
        is_due = not state.greeted and state.greeting_sent_at is None
        if is_due and self._connections.is_up(endpoint, False):
            state.greeting_sent_at, state.asked_goodbye = now, self._routes.nodes_tell_refusals
            self._connections.send(endpoint, GREETING if state.asked_goodbye else PLAIN_GREETING)

    def _release_token(self, claim: Request, result: Any, now: float) -> None:
        if release := claim.release_for(result):
            self.submit([release], DEFAULT_TIMEOUT, now)

    # Replies

    def _apply_reply(self, request: Request, endpoint: str, reply: Reply, now: float) -> None:
        if request.take_result(reply, endpoint):
            self._end(request)
            return
        _, status, result, extra = reply
        refused = extra.get("refused") is True
        # The node dropped the real reply, since other calls' large replies filled the connection.
        crowded_out = status == "overloaded" and "replies unread" in str(result)
        if request.write and (refused or not (crowded_out or status in ("timeout", "unavailable"))):
            request.unconfirmed -= 1
        if refused and "stopping" in str(result):
            self._routes.node_stopped_at = now
        if status == "ok":
            request.result = result  # a partial mget result, used if no other node does better
            self._retry_elsewhere(request, endpoint, "unavailable", now)
        elif request.at_most_once and request.unconfirmed:
            request.answered = True
            error = UnavailableError(f"{endpoint} answered {status}: {result}")
            self._fail(request, request.failure(error))
        elif crowded_out:
            self._detach(request, endpoint)
            request.refusal, request.retry_at = error_for(status, result), now
        elif status == "unavailable":
            self._retry_elsewhere(request, endpoint, str(result), now)
        elif (status == "timeout" and request.write) or (
            # A new group may have reached the nodes that the user named, and not yet the owner.
            status == "no_group" and any(seed not in request.tried for seed in self._routes.seeds)
        ):
            request.refusal = error_for(status, result)
            self._retry_elsewhere(request, endpoint, str(result), now)
        else:
            request.answered = True
            self._fail(request, error_for(status, result))

    def _retry_elsewhere(self, request: Request, endpoint: str, reason: str, now: float) -> None:
        self._detach(request, endpoint)
        request.tried[endpoint] = reason
        self._try_next_node(request, now)

    def _greeting_answered(self, endpoint: str, status: str, result: Any, now: float) -> None:
        state = self._states[endpoint]
        state.greeting_sent_at, state.greeted = None, False
        version = result.get("version", "0.1.0") if type(result) is dict else "0.1.0"
        state.is_first_release = version == "0.1.0"
        if not state.is_first_release and not state.asked_goodbye:
            self._routes.nodes_tell_refusals = True
            self._greet(endpoint, now)  # it has just answered, so a write may follow at once
        state.greeted = status != "unavailable"
        if state.greeted:
            self._send_unsent(endpoint, now)
            return
        self._routes.node_stopped_at = now
        for request in list(state.unsent.values()):
            self._retry_elsewhere(request, endpoint, str(result), now)

    def _goodbye_received(self, endpoint: str, reason: str, now: float) -> None:
        """The node has served none of the requests that it has not answered."""
        self._routes.node_stopped_at = now
        state = self._states[endpoint]
        for request in state.requests.values():
            if request.write and request.id not in state.unsent:
                request.unconfirmed -= 1
        self.connection_lost(endpoint, reason, now, was_up=True)

    # Silence

    def _record_activity(self, endpoint: str, now: float) -> ConnectionState:
        state = self._states[endpoint]
        was_suspect = state.suspect
        state.heard_at, state.probed_at, state.suspect = now, None, False
        self._routes.mark_responsive(endpoint)
        if was_suspect:
            self._send_unsent(endpoint, now)
        return state

    def _check_liveness(self, request: Request, endpoint: str, now: float) -> None:
        state = self._states.get(endpoint)
        if state is None or request.id not in state.requests:
            # It has left the node that it tried last, and may still wait on an earlier one.
            request.endpoint = next(iter(self._pending_at(request)), None)
            return
        if state.has_waited_for_version(now, MAX_VERSION_WAIT):
            state.greeted = True
            self._send_unsent(endpoint, now)
        if now - max(state.heard_at, request.tried_at) < min(request.timeout / 10, MAX_PROBE_DELAY):
            return
        if state.probed_at is None:
            self._probe(endpoint, now)
        elif now - state.probed_at >= min(request.timeout / 5, MAX_PROBE_TIMEOUT):
            state.suspect = True
            self._routes.mark_failed(endpoint, now)
            if self._replied_at < state.probed_at:
                self._suspect_outage(request, now)
            if not (request.at_most_once and request.unconfirmed):
                self._try_next_node(request, now)

    def _probe(self, endpoint: str, now: float) -> None:
        self._states[endpoint].probed_at = now
        if self._connections.is_up(endpoint, False):
            self._connections.send(endpoint, PROBE)

    def _suspect_outage(self, request: Request, now: float) -> None:
        if not self._outage:
            self._outage = Outage(max(self._replied_at, request.deadline - request.timeout), now)

    def _probe_every_node(self, now: float) -> None:
        for endpoint in self._routes.endpoints():
            if endpoint not in self._states and self._open(endpoint, now):
                continue
            state = self._states[endpoint]
            if state.probed_at is None:
                self._probe(endpoint, now)
            elif now - state.probed_at >= MAX_PROBE_TIMEOUT:
                # Calls avoid this node if another ends the outage. A handshake gets more time.
                state.suspect |= state.greeted
                self._routes.mark_failed(endpoint, now)
        if not self._states:
            self._outage = None

    # Endings

    def _end_round(self, request: Request, now: float) -> None:
        """Every node has been tried, though a silent one may yet answer."""
        restarting = now - self._routes.node_stopped_at < request.timeout
        if request.write and (request.unconfirmed or restarting):
            if request.retry_at is None:
                elapsed = now - (request.deadline - request.timeout)
                request.retry_at = now + min(elapsed / 4, MAX_RETRY_DELAY)
        elif not self._pending_at(request):
            if request.result is None:
                request.error = request.not_taken(request.describe_attempts())
            self._end(request)

    def _time_out(self, request: Request, now: float) -> None:
        self._suspect_outage(request, now)
        attempts = request.describe_attempts()
        states = [self._states[each] for each in self._pending_at(request)]
        if (request.last_round or not states) and not any(state.suspect for state in states):
            error = request.not_taken(request.last_round if states else attempts)
        else:
            error = TimeoutError(f"no reply within {request.timeout:g} s ({attempts})")
        self._fail(request, request.failure(error))

    def _fail_if_outage(self, request: Request, now: float) -> bool:
        outage = self._outage
        if not outage or request.unconfirmed or not outage.has_outlasted(request.timeout, now):
            return False
        nodes = ", ".join(self._routes.endpoints())
        message = f"no reply from any node for {now - outage.since:.1f} s ({nodes})"
        self._fail(request, TimeoutError(message))
        return True

    def _fail(self, request: Request, error: CoveyError) -> None:
        request.error = error
        self._end(request)

    def _end(self, request: Request) -> None:
        self._forget(request)
        if request.on_done:
            request.on_done()

    def _forget(self, request: Request) -> None:
        if self._requests.pop(request.id, None):
            for endpoint in request.tried:
                self._detach(request, endpoint)
