"""Sends gets that began together as one `mget` for each owner and group. It uses no sockets.

The `mget` only takes a shortcut for the hits. With `at_once` it waits for no load, and it tries no
second node. Any get that it leaves unanswered, for whatever reason, is then sent on its own with
the time that it has left. So each get has its own deadline, failover and errors.
"""

import functools
import time
from collections import defaultdict
from typing import Any

from ._dispatcher import Dispatcher
from ._protocol import MAX_KEY
from ._request import Request

_MAX_MERGED = 1000


def can_merge(request: Request) -> bool:
    if request.operation != "get" or "meta" in (request.options or ()):
        return False
    group, key = request.arguments
    return isinstance(group, str) and len(group) + len(key) <= MAX_KEY  # or the mget may not fit


def submit_merged(dispatcher: Dispatcher, gets: list[Request], now: float) -> None:
    """Each get has its `timeout` and `began_at`."""
    if len(gets) < 2:
        _submit_each(dispatcher, gets, now)
        return
    alike: defaultdict[object, list[Request]] = defaultdict(list)
    for get in gets:
        if not get.abandoned:
            lease = get.permit and (get.permit.lease, get.permit.number)
            alike[get.owner, get.arguments[0], lease].append(get)
    for same in alike.values():
        for start in range(0, len(same), _MAX_MERGED):
            _submit_batch(dispatcher, same[start : start + _MAX_MERGED], now)


def _submit_batch(dispatcher: Dispatcher, gets: list[Request], now: float) -> None:
    first = gets[0]
    if len(gets) == 1 or not dispatcher.knows_at_once(first.owner, now):
        _submit_each(dispatcher, gets, now)
        return
    keys = [get.arguments[1] for get in gets]
    mget = Request(first.owner, "mget", first.arguments[0], keys, options={"at_once": True})
    most_urgent = min(gets, key=lambda get: (get.began_at or now) + get.timeout)
    mget.one_attempt, mget.began_at, mget.permit = True, most_urgent.began_at, first.permit
    mget.on_done = functools.partial(_share_out, dispatcher, mget, gets)
    dispatcher.submit([mget], most_urgent.timeout, now)


def _share_out(dispatcher: Dispatcher, mget: Request, gets: list[Request]) -> None:
    mget.on_done = None  # it refers to the request, which should not wait for the collector
    items: list[Any] = mget.result
    if type(items) is not list or len(items) != len(gets):
        items = [False] * len(gets)
    unanswered = []
    for index, (get, item) in enumerate(zip(gets, items, strict=True)):
        if type(item) is not bytes and item is not None:
            unanswered.append(get)
        elif get.on_done:
            get.result, get.answered = item, True
            get.keep_ms = mget.keep_ms and mget.keep_ms[index : index + 1]
            get.on_done()
    _submit_each(dispatcher, unanswered, time.monotonic())


def _submit_each(dispatcher: Dispatcher, gets: list[Request], now: float) -> None:
    for get in gets:
        if not get.abandoned:
            dispatcher.submit([get], get.timeout, now)
