"""The cache key of a call, such as `shop.users:profile(user_id=42)`."""

import hashlib
import inspect
import itertools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

from ._stable_form import NoStableForm, StableForms, qualified_name

_MAX_READABLE = 200  # characters; a longer key ends in a digest


@dataclass
class Namesakes:
    """What is known of the first function of each name that a client has cached in one group."""

    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)
    # By the name, and then the keys' prefix.
    identities: dict[str, dict[str, list[object]]] = field(default_factory=dict)
    forms: dict[str, StableForms] = field(default_factory=dict)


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
        self._forms = namesakes.forms.setdefault(self._name, StableForms())
        self._is_decorated = hasattr(function, "__wrapped__")
        identity = self._add_captured_values(function)
        if key is None and not self._is_distinct(function, identity, namesakes):
            raise TypeError(
                f"another function named {self._name} is cached in this group, and their results "
                "would be mixed up; pass key= to cached, to tell their calls apart"
            )

    def of_call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        text = f"{self._prefix}({self._write_arguments(args, kwargs)})"
        if len(text) <= _MAX_READABLE:
            return text
        return f"{text[: _MAX_READABLE - 65]}#{hashlib.sha256(text.encode()).hexdigest()}"

    def _write_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        try:
            bound = self._signature.bind(*args, **kwargs)
        except TypeError as error:
            if not (self._key and self._is_decorated):
                raise TypeError(f"{self._name}(): {error}") from None
            # A decorator supplies some of the arguments that the signature shows.
            return self._write_chosen(self._key(*args, **kwargs))
        bound.apply_defaults()
        if self._key:
            return self._write_chosen(self._key(*bound.args, **bound.kwargs))
        return ",".join(self._write_argument(*each) for each in bound.arguments.items())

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

    def _is_distinct(
        self, function: Callable[..., Any], identity: list[object], namesakes: Namesakes
    ) -> bool:
        """False if a function that may give other results has the same keys."""
        if not inspect.ismethod(function):
            first = namesakes.functions.setdefault(self._name, function)
            if first is not function and inspect.unwrap(first) is inspect.unwrap(function):
                return False  # one function under other decorators
            if "<locals>" not in self._name:
                return True  # a namesake is an older definition, as before a reload
            if _is_redefined(first, function):
                namesakes.functions[self._name] = function
                namesakes.identities.pop(self._name, None)
        for parameter in self._signature.parameters.values():
            try:
                self._forms.write(parameter.default)
            except NoStableForm:
                identity.append(parameter.default)
        known = namesakes.identities.setdefault(self._name, {}).setdefault(self._prefix, identity)
        return len(known) == len(identity) and all(map(operator.is_, known, identity))

    def _add_captured_values(self, function: Callable[..., Any]) -> list[object]:
        """Puts those with a stable form in the keys. Returns the others, and the code."""
        identity: list[object] = []
        if inspect.ismethod(function):
            try:
                self._prefix += f"[self={self._forms.write(function.__self__)}]"
            except NoStableForm as found:
                if self._key is None:
                    raise TypeError(
                        f"the object that {self._name} is bound to has no stable form for a cache "
                        f"key: it is or holds {found}; pass key= to cached, and name it there"
                    ) from None
        self._prefix += self._write_closures(function, identity, [])
        return identity

    def _write_closures(self, function: Any, identity: list[object], seen: list[object]) -> str:
        """What a nested function and its decorators capture. Any other is known by its name."""
        if "<locals>" not in function.__qualname__:
            return ""
        layers = list(_layers(function))
        seen += layers
        identity += [getattr(layer, "__code__", None) for layer in layers]
        text = ""
        for name, value in itertools.chain(*map(_closure_values, layers)):
            if any(value is each for each in seen):
                continue
            if inspect.isfunction(value) and value.__name__ != "<lambda>":
                inner = self._write_closures(value, identity, seen)
                text += f"[{name}={qualified_name(value)}{inner}]"
                continue
            try:
                text += f"[{name}={self._forms.write(value)}]"
            except NoStableForm:
                identity.append(value)
        return text


def _is_redefined(old: Any, new: Any) -> bool:
    """True if the outer function has been defined again, as by a reload or in a notebook."""
    old, new = inspect.unwrap(old), inspect.unwrap(new)
    if not (inspect.isfunction(old) and inspect.isfunction(new)):
        return False
    first, *rest = new.__qualname__.partition(".<locals>")[0].split(".")
    outer: Any = new.__globals__.get(first)
    for name in rest:
        outer = getattr(outer, name, None)
    code = getattr(inspect.unwrap(outer), "__code__", None)
    return _contains(code, new.__code__) and not _contains(code, old.__code__)


def _contains(outer: object, inner: CodeType) -> bool:
    return isinstance(outer, CodeType) and (
        outer is inner or any(_contains(each, inner) for each in outer.co_consts)
    )


def _layers(function: Any) -> Iterator[Any]:
    """The function, and each one that it wraps. What `cached` has added is left out."""
    innermost = inspect.unwrap(function)  # it raises for a cycle
    while function is not innermost:
        if getattr(function, "__globals__", {}).get("__package__") != __package__:
            yield function
        function = function.__wrapped__
    yield innermost


def _closure_values(function: Any) -> Iterator[tuple[str, object]]:
    cells = getattr(function, "__closure__", None) or ()
    for name, cell in zip(function.__code__.co_freevars if cells else (), cells, strict=True):
        if name not in (function.__name__, "__class__"):
            try:
                yield name, cell.cell_contents
            except ValueError:  # the variable is assigned later
                yield name, cell
