"""A near cache's copies: an LRU that is bounded in bytes. It uses no sockets and reads no clock.

There is no lock, since a signal handler or a finalizer may enter at any point, and a hit must be
quick. Each use of the dict and of the log of drops is one atomic step. Two orders make that safe:

- A drop is logged before its copies are removed. A copy is inserted before the log is checked, and
  only then given its lifetime. So either the drop finds the copy, or the copy finds the drop.
- Copies are dropped before their lease's time is raised. A hit checks that time, and then that its
  copy is still there. So no hit sees a dropped copy together with the new time.
"""

from collections import OrderedDict, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TypeAlias

# What CPython spends on a copy besides the bytes of its key and value: six objects, and its share
# of an OrderedDict whose keys keep changing.
COPY_OVERHEAD = 440
_LARGEST_SHARE = 4
_LOGGED_DROPS = 256  # a reply that has been overtaken by more is not kept
_LOGGED_KEYS = 32  # a drop of more is logged as one of their group

Name: TypeAlias = tuple[str, bytes]  # a group and a key
Scope: TypeAlias = Name | str | None  # a key, a group or everything


@dataclass(slots=True, eq=False)
class Term:
    """What copies and requests need to know of a lease."""

    endpoint: str
    until: float = 0.0
    has_copies: bool = False  # some have been kept since the lease was granted


@dataclass(slots=True, eq=False)
class Copy:
    value: bytes | None  # None is an absent key
    lease: Term
    size: int
    expires: float = 0.0


@dataclass(slots=True, eq=False)
class Permit:
    """What is noted before a read is sent, to judge whether its reply may be kept."""

    copies: "Copies"  # after a fork the client has others, which must not get this reply
    lease: Term
    number: int  # for the option `lease`
    sent_at: float
    last_drop: list[Scope]
    dropped: frozenset[Scope] = frozenset()  # since it was sent, up to `last_drop`


class Copies:
    def __init__(self, limit: int) -> None:
        self.hits = self.recalls = self.evictions = self.size = 0
        self._limit = limit
        self._copies: OrderedDict[Name, Copy] = OrderedDict()  # the least recently used first
        self._drops: deque[list[Scope]] = deque([[]], _LOGGED_DROPS)

    def __len__(self) -> int:
        return len(self._copies)

    def last_drop(self) -> list[Scope]:
        return self._drops[-1]

    def find(self, name: Name, now: float) -> Copy | None:
        copies = self._copies
        copy = copies.get(name)
        if copy and now < copy.expires and now < copy.lease.until and copies.get(name) is copy:
            try:  # noqa: SIM105 (`suppress` would double the cost of a hit)
                copies.move_to_end(name)
            except KeyError:
                pass  # it has been dropped since the check
            self.hits += 1
            return copy
        return None

    def keep(self, permit: Permit, name: Name, value: bytes | None, keep_ms: int) -> None:
        """Keeps a reply's value, unless a drop has overtaken it."""
        size = len(name[1]) + len(value or b"")
        if keep_ms <= 0 or size > self._limit // _LARGEST_SHARE or self._is_overtaken(permit, name):
            return
        copy = Copy(value, permit.lease, size + COPY_OVERHEAD)
        permit.lease.has_copies = True
        try:
            while self._copies.setdefault(name, copy) is not copy:
                self._remove(name)
            self.size += copy.size
            if self._is_overtaken(permit, name):
                self._remove(name)
            else:
                copy.expires = permit.sent_at + keep_ms / 1000
            self._evict()
        except BaseException:
            self._recount()
            raise

    def drop(self, group: str, keys: Collection[bytes] | None) -> None:
        """With None for `keys`, drops the group."""
        if keys is None:
            self._drops.append([group])
            names = [name for name in self._names() if name[0] == group]
        else:
            names = [(group, key) for key in keys]
            self._drops.append([*names] if len(names) <= _LOGGED_KEYS else [group])
        self._remove_all(names)

    def drop_lease(self, lease: Term) -> None:
        self._drops.append([None])
        self._remove_all([name for name, copy in self._items() if copy.lease is lease])

    def _is_overtaken(self, permit: Permit, name: Name) -> bool:
        if permit.last_drop is not self._drops[-1]:
            self._catch_up(permit)
        return bool(permit.dropped) and not permit.dropped.isdisjoint((name, name[0], None))

    def _catch_up(self, permit: Permit) -> None:
        drops = list(self._drops)
        scopes: list[Scope] = []
        for drop in reversed(drops):
            if drop is permit.last_drop:
                break
            scopes += drop
        else:
            scopes = [None]
        permit.dropped, permit.last_drop = permit.dropped.union(scopes), drops[-1]

    def _names(self) -> list[Name]:
        """One atomic step. It takes the plain dict's order, which costs no lookup for each key."""
        return list(dict.keys(self._copies))

    def _items(self) -> Iterator[tuple[Name, Copy]]:
        return ((name, copy) for name in self._names() if (copy := self._copies.get(name)))

    def _remove(self, name: Name) -> None:
        if copy := self._copies.pop(name, None):
            self.size -= copy.size

    def _remove_all(self, names: list[Name]) -> None:
        try:
            for name in names:
                self._remove(name)
        except BaseException:
            self._recount()
            raise

    def _evict(self) -> None:
        while self.size > self._limit:
            try:
                _, copy = self._copies.popitem(last=False)
            except KeyError:
                return
            self.size -= copy.size
            self.evictions += 1

    def _recount(self) -> None:
        """For after an exception such as KeyboardInterrupt, which may have come before a count."""
        self.size = sum(copy.size for _, copy in self._items())
