"""Writes a value as text that is the same in every process, and that no other value has.

The text reads like Python, and its brackets and quotes make it unambiguous. It is part of cache
keys, so changing it would make two releases miss each other's invalidations.
"""

import dataclasses
import datetime
import enum
import functools
import ipaddress
import sys
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePath
from types import MemberDescriptorType
from typing import Any
from uuid import UUID


class NoStableForm(Exception):
    """The message says what was found, such as "a value of type socket"."""


def _write_int(value: int) -> str:
    number = int.__int__(value)
    return str(number) if number.bit_length() <= 256 else hex(number)  # `str` has a length limit


def _write_time(value: datetime.datetime | datetime.time) -> str:
    return f"{type(value).__name__}({value.isoformat()},{value.fold},{_write_zone(value.tzinfo)})"


def _write_zone(zone: datetime.tzinfo | None) -> str:
    if zone is None:
        return "None"
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    if name is None and zone.utcoffset(None) is None:
        raise NoStableForm("a time zone with neither a name nor a fixed offset")
    return ascii(name or zone.tzname(None))


def _write_by_str(value: object) -> str:
    return f"{type(value).__name__}({str(value)!a})"


# Subclasses of these are written with their class and their attributes.
_SCALARS: dict[type, Callable[[Any], str]] = {
    # Unlike `repr`, `ascii` does not depend on Python's version of Unicode.
    str: lambda value: ascii(str.__str__(value)),
    int: _write_int,
    float: float.__repr__,
    complex: lambda value: f"complex({complex.__repr__(value)})",
    bytes: bytes.__repr__,
}
_WRITERS: dict[type, Callable[[Any], str]] = {
    **_SCALARS,
    type(None): repr,
    bool: repr,
    range: repr,
    bytearray: lambda value: f"bytearray({bytes(value)!r})",
    Decimal: lambda value: f"Decimal({str(value).upper()})",  # the context sets the case of E
    datetime.datetime: _write_time,
    datetime.time: _write_time,
    datetime.date: _write_by_str,
    datetime.timedelta: _write_by_str,
    Fraction: _write_by_str,
    UUID: _write_by_str,
    ipaddress.IPv4Address: _write_by_str,
    ipaddress.IPv6Address: _write_by_str,
}
_COLLECTIONS = (tuple, list, dict, set, frozenset)


class StableForms:
    """Remembers the classes that it has named, so that no two of them get one name."""

    def __init__(self) -> None:
        self._classes: dict[str, type] = {}

    def write(self, value: object) -> str:
        try:
            return self._write(value, ())
        except RecursionError:
            raise NoStableForm("a value that is nested too deeply") from None

    def _write(self, value: Any, enclosing: tuple[int, ...]) -> str:
        kind = type(value)
        if writer := _WRITERS.get(kind):
            return writer(value)
        if id(value) in enclosing:
            raise NoStableForm(f"a {kind.__name__} that contains itself")
        write = functools.partial(self._write, enclosing=(*enclosing, id(value)))
        if kind in _COLLECTIONS:
            return _write_collection(value, write)
        if isinstance(value, type):
            return f"<class {self._class_name(value)}>"
        if isinstance(value, PurePath) and kind.__module__.partition(".")[0] == "pathlib":
            return _write_by_str(value)
        if isinstance(value, enum.Enum):
            parts = [write(value.value if isinstance(value, enum.Flag) else value.name)]
        else:
            attributes = [f"{name!a}={write(each)}" for name, each in _attributes(value)]
            parts = [*_write_base(value, write), *attributes]
        return f"<{self._class_name(kind)} {','.join(parts)}>"

    def _class_name(self, kind: type) -> str:
        name = qualified_name(kind)
        if self._classes.setdefault(name, kind) is not kind and not _is_importable(kind):
            raise NoStableForm(f"one of several classes named {name}")
        return name


def _write_base(value: Any, write: Callable[[Any], str]) -> list[str]:
    """The part of an instance that its built-in base class holds."""
    for base, writer in _SCALARS.items():
        if isinstance(value, base):
            return [writer(value)]
    if isinstance(value, OrderedDict):
        return [write(list(value.items()))]
    if isinstance(value, defaultdict):
        return [write(value.default_factory), _write_collection(value, write)]
    if isinstance(value, _COLLECTIONS):
        return [_write_collection(value, write)]
    if dataclasses.is_dataclass(value):
        return []
    raise NoStableForm(f"a value of type {type(value).__qualname__}")


def _write_collection(value: Any, write: Callable[[Any], str]) -> str:
    if isinstance(value, tuple):
        return f"({','.join(map(write, value))})"
    if isinstance(value, list):
        return f"[{','.join(map(write, value))}]"
    if isinstance(value, dict):
        items = sorted(f"{write(key)}:{write(each)}" for key, each in dict.items(value))
        return f"{{{','.join(items)}}}"
    name = "set" if isinstance(value, set) else "frozenset"
    return f"{name}({','.join(sorted(map(write, value)))})"


def _attributes(value: object) -> Iterable[tuple[str, object]]:
    """All that the instance stores, and not only a dataclass's fields, except cached properties."""
    kind = type(value)
    found = dict(getattr(value, "__dict__", ()))
    for base in kind.__mro__:
        for name, member in vars(base).items():
            if _is_cached_property(member):
                found.pop(name, None)
            elif isinstance(member, MemberDescriptorType) and hasattr(value, name):
                found[name] = getattr(value, name)
    found.pop("__orig_class__", None)  # left by `Box[int](...)`
    return sorted(found.items())


def _is_cached_property(member: object) -> bool:
    """By its name, because Django and Werkzeug each have their own."""
    return any(kind.__name__ == "cached_property" for kind in type(member).__mro__)


def qualified_name(definition: Any) -> str:
    """The name of a class or a function, whether its module is run or imported."""
    module = definition.__module__
    if module in ("__main__", "__mp_main__"):
        module = _import_name(sys.modules.get(module))
    return f"{module}:{definition.__qualname__}"


@functools.cache
def _import_name(main: Any) -> str:
    if spec := getattr(main, "__spec__", None):
        return str(spec.name)
    if not hasattr(main, "__file__"):
        return "__main__"
    path = Path(main.__file__).absolute()
    names = [path.stem]
    for folder in path.parents:
        if not (folder / "__init__.py").exists():
            break
        names.insert(0, folder.name)
    return ".".join(names)


def _is_importable(kind: type) -> bool:
    """True for a class that has replaced another, as when its module is reloaded."""
    found: object = sys.modules.get(kind.__module__)
    for name in kind.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is kind
