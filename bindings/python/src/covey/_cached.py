"""The `cached` decorator of both kinds of group."""

import functools
import inspect
from collections.abc import Callable, Coroutine
from types import FunctionType, MethodType
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, overload

from ._base_client import BaseClient
from ._call_keys import CallKeys
from ._calls import WriteResult, ttl_option
from ._protocol import Seconds, checked_timeout

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")
S = TypeVar("S")
W = TypeVar("W")

KeyFunction: TypeAlias = Callable[..., object]
Async: TypeAlias = Coroutine[Any, Any, R]


class Cached(Protocol[P, R, W]):
    """A cached function, for type checkers. `W` is what `invalidate` returns."""

    __name__: str
    __qualname__: str

    @property
    def __wrapped__(self) -> Callable[P, R]: ...

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R: ...

    def invalidate(self, /, *args: P.args, **kwargs: P.kwargs) -> W:
        """Deletes the result of the call with these arguments."""

    def cache_key(self, /, *args: P.args, **kwargs: P.kwargs) -> str:
        """The key under which that result is kept."""

    # In turn: a class method, any other through its class, a method, and a static method. mypy
    # tells them apart only if `self` is annotated as a callable.
    @overload
    def __get__(  # type: ignore[misc]
        self: Callable[Concatenate[type[S], Q], R], instance: S | None, owner: type[S], /
    ) -> "Cached[Q, R, W]": ...
    @overload
    def __get__(self, instance: None, owner: type, /) -> "Cached[P, R, W]": ...
    @overload
    def __get__(
        self: Callable[Concatenate[S, Q], R], instance: S, owner: type, /
    ) -> "Cached[Q, R, W]": ...
    @overload
    def __get__(self, instance: object, owner: type, /) -> "Cached[P, R, W]": ...


class Decorator(Protocol):
    def __call__(self, function: Callable[P, R], /) -> Cached[P, R, WriteResult]: ...


class AsyncDecorator(Protocol):
    def __call__(
        self, function: Callable[P, Async[R]], /
    ) -> Cached[P, Async[R], Async[WriteResult]]: ...


class _Group(Protocol):
    name: str

    @property
    def _client(self) -> BaseClient: ...
    @property
    def get_or_set(self) -> Callable[..., Any]: ...
    @property
    def _invalidate(self) -> Callable[..., Any]: ...


def cached(
    group: _Group,
    function: Any,
    ttl: Seconds | None,
    key: KeyFunction | None,
    timeout: Seconds | None,
) -> Any:
    """The cached function; or with no function yet, the decorator."""
    # Check now, so that a mistake shows when the module is imported.
    if not isinstance(group.name, str | bytes):
        raise TypeError('a client\'s cached needs the name of a group: @cache.cached("name")')
    ttl_option(ttl)
    if timeout is not None:
        checked_timeout(timeout)

    def decorate(function: Any) -> Any:
        if isinstance(function, staticmethod):
            return staticmethod(_wrap(group, function.__func__, ttl, key, timeout))
        if isinstance(function, classmethod):
            return _Method(_wrap(group, function.__func__, ttl, key, timeout), binds_class=True)
        wrapper = _wrap(group, function, ttl, key, timeout)
        scope = function.__qualname__.rpartition(".")[0]
        is_method = inspect.isfunction(function) and scope and not scope.endswith("<locals>")
        return _Method(wrapper, binds_class=False) if is_method else wrapper

    return decorate if function is None else decorate(function)


def _is_async(function: object) -> bool:
    """Before Python 3.12, asgiref's `sync_to_async` has only asyncio's mark."""
    return inspect.iscoroutinefunction(function) or hasattr(function, "_is_coroutine")


def _wrap(
    group: _Group,
    function: Any,
    ttl: Seconds | None,
    key: KeyFunction | None,
    timeout: Seconds | None,
) -> Any:
    """A real function and not a callable object, since frameworks inspect what they are given."""
    if not callable(function):
        raise TypeError(f"cached takes a function, not {function!r:.80}; a lifetime goes in ttl=")
    keys = CallKeys(function, key, group._client._namesakes[group.name])
    is_async = _is_async(function)
    if is_async != inspect.iscoroutinefunction(group.get_or_set):
        kind, client = ("an async", "AsyncClient") if is_async else ("a blocking", "Client")
        raise TypeError(f"{function.__qualname__} is {kind} function; cache it with covey.{client}")

    def call(*args: Any, **kwargs: Any) -> Any:
        compute = functools.partial(function, *args, **kwargs)
        return group.get_or_set(keys.of_call(args, kwargs), compute, ttl=ttl, timeout=timeout)

    def invalidate(*args: Any, **kwargs: Any) -> Any:
        return group._invalidate(keys.of_call(args, kwargs), timeout)

    def cache_key(*args: Any, **kwargs: Any) -> str:
        return keys.of_call(args, kwargs)

    return _dress(call, function, invalidate, cache_key)


def _dress(
    call: Callable[..., Any],
    original: Callable[..., Any],
    invalidate: Callable[..., Any],
    cache_key: Callable[..., str],
) -> Any:
    """Makes `call` look like the original, and be async if that is."""

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        return await call(*args, **kwargs)

    wrapper = call_async if _is_async(original) else call
    functools.update_wrapper(wrapper, original)
    vars(wrapper).update(invalidate=invalidate, cache_key=cache_key)
    return wrapper


class _Method:
    """A cached function in a class. Unlike a function, it binds `invalidate` to the object too."""

    _function: Any
    _binds_class: bool

    def __init__(self, function: Any, *, binds_class: bool) -> None:
        vars(self).update(_function=function, _binds_class=binds_class)
        vars(self).update(__module__=function.__module__, __doc__=function.__doc__)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        function = self._function
        first = (owner or type(instance)) if self._binds_class else instance
        if first is None:
            return function

        def call(*args: Any, **kwargs: Any) -> Any:
            return function(*args, **kwargs)

        unbound = _dress(
            call,
            function,
            MethodType(function.invalidate, first),
            MethodType(function.cache_key, first),
        )
        unbound.__wrapped__ = function.__wrapped__
        return MethodType(unbound, first)

    # The rest is for whatever takes this for a function: other decorators, pickle and pydantic.

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return FunctionType

    def __reduce__(self) -> str:
        return str(self.__qualname__)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._function, name, value)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def invalidate(self, /, *args: Any, **kwargs: Any) -> Any:
        # From Python 3.13 on, `classmethod` does not call `__get__`, so nothing passes the class.
        takes_class = next(iter(inspect.signature(self._function).parameters), None) == "cls"
        if takes_class and not (args and isinstance(args[0], type)):
            raise TypeError("to invalidate a class method, put cached above @classmethod")
        return self._function.invalidate(*args, **kwargs)
