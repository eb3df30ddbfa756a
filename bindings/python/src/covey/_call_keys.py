"""The cache key of a call, such as `shop.users:profile(user_id=42)`."""

import hashlib
import inspect
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ._stable_form import NoStableForm, StableForms, qualified_name

_MAX_READABLE = 200  # characters; a longer key ends in a digest


@dataclass
class Namesakes:
    """What is known of the first function of each name that a client has cached in one group."""

    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)
    identities: dict[str, list[object]] = field(default_factory=dict)


class CallKeys:
    """The keys of one function's calls."""

    def __init__(
        self, function: Callable[..., Any], key: Callable[..., object] | None, namesakes: Namesakes
    ) -> None:
        if key is not None and not callable(key):
            raise TypeError(f"key= is a function of the call's arguments, not {key!r:.80}")
        if getattr(function, "__name__", "<lambda>") == "<lambda>":
            raise TypeError(
                f"cached makes keys from a function's name, and {function!r:.80} has none; "
                "define it with def, or use get_or_set"
            )
        self._name = self._prefix = qualified_name(function)
        self._signature = inspect.signature(function)
        self._key = key
        self._forms = StableForms()
        if key is None and not self._is_distinct(function, namesakes):
            raise TypeError(
                f"another function named {self._name} is cached in this group, and their results "
                "would be mixed up; pass key= to cached, to tell their calls apart"
            )

    def of_call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        try:
            bound = self._signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{self._name}(): {error}") from None
        bound.apply_defaults()
        if self._key is None:
            arguments = [self._write_argument(*each) for each in bound.arguments.items()]
        else:
            arguments = [self._write_chosen(self._key(*bound.args, **bound.kwargs))]
        text = f"{self._prefix}({','.join(arguments)})"
        if len(text) <= _MAX_READABLE:
            return text
        return f"{text[: _MAX_READABLE - 65]}#{hashlib.sha256(text.encode()).hexdigest()}"

    def _write_argument(self, name: str, value: object) -> str:
        try:
            return f"{name}={self._forms.write(value)}"
        except NoStableForm as found:
            if value is self._signature.parameters[name].default:
                return f"{name}=<default>"  # such as a sentinel
            raise TypeError(
                f"the argument {name} of {self._name} has no stable form for a cache key: it is or "
                f"holds {found}; pass key= to cached, with a function that picks what matters"
            ) from None

    def _write_chosen(self, value: object) -> str:
        try:
            return self._forms.write(value)
        except NoStableForm as found:
            raise TypeError(
                f"the result of key= for {self._name} has no stable form: it is or holds {found}"
            ) from None

    def _is_distinct(self, function: Callable[..., Any], namesakes: Namesakes) -> bool:
        """False if a function that may give other results has the same keys."""
        if not inspect.ismethod(function):
            first = namesakes.functions.setdefault(self._name, function)
            if first is not function and inspect.unwrap(first) is inspect.unwrap(function):
                return False  # one function under other decorators
            if "<locals>" not in self._name:
                return True  # a namesake is an older definition, as before a reload
        identity = self._add_captured_values(function)
        known = namesakes.identities.setdefault(self._name, identity)
        return len(known) == len(identity) and all(map(operator.is_, known, identity))

    def _add_captured_values(self, function: Callable[..., Any]) -> list[object]:
        """Puts those with a stable form in the keys. Returns the others, and the code."""
        inner = inspect.unwrap(function)
        identity: list[object] = [getattr(inner, "__code__", None)]
        captured = [("self", function.__self__)] if inspect.ismethod(function) else []
        for name, value in [*captured, *_closure_values(inner)]:
            try:
                self._prefix += f"[{name}={self._forms.write(value)}]"
            except NoStableForm:
                identity.append(value)
        for parameter in self._signature.parameters.values():
            try:
                self._forms.write(parameter.default)
            except NoStableForm:
                identity.append(parameter.default)
        return identity


def _closure_values(function: Any) -> Iterator[tuple[str, object]]:
    cells = getattr(function, "__closure__", None) or ()
    for name, cell in zip(function.__code__.co_freevars if cells else (), cells, strict=True):
        if name not in (function.__name__, "__class__"):
            try:
                yield name, cell.cell_contents
            except ValueError:  # the variable is assigned later
                yield name, cell
