"""Equal calls share a key, and different calls never do. These tests need no node."""

import collections
import dataclasses
import enum
import functools
import importlib
import threading
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PureWindowsPath
from uuid import UUID

import pytest

import covey

GROUP = covey.Client().group("plain")
SENTINEL = object()


@GROUP.cached
def one(value): ...


@GROUP.cached
def many(a, /, b=2, *rest, c=SENTINEL, **named): ...


class Text(str):
    pass


class Number(int):
    pass


class Color(enum.IntEnum):
    RED = 1
    BLUE = 2


class Access(enum.Flag):
    READ = 1
    WRITE = 2
    RUN = 4


@dataclasses.dataclass
class Point:
    x: object
    y: object = dataclasses.field(default=0, compare=False, repr=False)

    @functools.cached_property
    def lock(self):
        return threading.Lock()


@dataclasses.dataclass(slots=True)
class Slotted:
    x: object


Pair = collections.namedtuple("Pair", "a b")


class Zone(tzinfo):
    """Like a ZoneInfo, which needs the system's database."""

    def __init__(self, key):
        self.key = key

    def utcoffset(self, moment):
        return moment and timedelta(0)


def tagged(tag):
    text = Text("1")
    text.tag = tag
    return text


def distinct_values():
    noon = datetime(2030, 1, 1, 12)
    zones = [timezone.utc, timezone(timedelta(hours=1)), Zone("Europe/London"), Zone("Iceland")]
    return [
        *[None, "None", True, "True", 1, 1.0, "1", b"1", bytearray(b"1"), 1j, Fraction(1), ""],
        *[0, 0.0, -0.0, float("nan"), float("inf"), "nan", 10**5000, 10**5000 + 1],
        *[Text("1"), tagged(1), tagged(2), Number(1), Color.RED, Color.BLUE, "RED", Color, int],
        *[Access.READ | Access.WRITE, Access.READ | Access.RUN, Access(0), range(1), range(2)],
        *[
            (),
            [],
            {},
            set(),
            frozenset(),
            (1,),
            [1],
            {1},
            frozenset({1}),
            ((1,),),
            [[], []],
            [[[]]],
        ],
        *[("a,b",), ("a", "b"), ("a','b",), Pair("a", "b"), {"a": "b"}, {"b": "a"}, {"a:b"}],
        *[{1: 0}, {"1": 0}, collections.Counter({1: 0}), collections.defaultdict(int, {1: 0})],
        *[collections.OrderedDict(a=1, b=2), collections.OrderedDict(b=2, a=1)],
        *[Point(1), Point(1, 1), Point("1"), Point(Point(1)), Slotted(1), Slotted(2)],
        *[noon, noon.replace(fold=1), *(noon.replace(tzinfo=zone) for zone in zones)],
        *[date(2030, 1, 1), "2030-01-01", time(12), timedelta(1), timedelta(microseconds=1)],
        *[Decimal(1), Decimal("1.0"), Decimal("NaN"), UUID(int=1), str(UUID(int=1))],
        *[Path("a"), PureWindowsPath("a"), "a", "é", "e\u0301", "\\xe9", "\ud800"],
        *["x" * 5000, "x" * 5000 + "y"],
    ]


def test_different_values_have_different_keys_and_equal_ones_the_same():
    keys = [one.cache_key(value) for value in distinct_values()]

    assert [key for key, count in collections.Counter(keys).items() if count > 1] == []
    assert keys == [one.cache_key(value) for value in distinct_values()]
    assert max(map(len, keys)) <= 200


def test_the_form_of_a_key_is_fixed():
    """Two releases of the package must agree, or they would miss each other's invalidations."""
    assert one.cache_key(42) == "test_call_keys:one(value=42)"
    assert one.cache_key([{"é": 0.5}, {2, 1}, Color.RED, Point(None, b"")]) == (
        r"test_call_keys:one(value=[{'\xe9':0.5},set(1,2),<test_call_keys:Color 'RED'>,"
        r"<test_call_keys:Point 'x'=None,'y'=b''>])"
    )


def test_order_sharing_and_cached_properties_play_no_part():
    shared, used = [1], Point(1)
    assert used.lock
    for first, second in [
        ({"a": 1, "b": 2}, {"b": 2, "a": 1}),
        ({0, 8}, {8, 0}),
        ([shared, shared], [[1], [1]]),
        (used, Point(1)),
    ]:
        assert one.cache_key(first) == one.cache_key(second)


def test_the_way_of_passing_arguments_plays_no_part():
    key = many.cache_key
    assert key(1) == key(1, 2) == key(1, b=2) == key(1, c=SENTINEL)
    assert key(1, x=1, y=2) == key(1, y=2, x=1)
    different = [key(1), key(1, 3), key(1, 2, 3), key(1, 2, (3,)), key(1, c=3), key(1, a=3)]
    assert len(set(different)) == len(different)
    with pytest.raises(TypeError, match=r"many\(\): missing"):
        key()


def test_a_value_with_no_stable_form_is_refused():
    cycle, deep = [], []
    cycle.append({"inner": cycle})
    for _ in range(5000):
        deep = [deep]
    unnamed_zone = datetime(2030, 1, 1, tzinfo=Zone(None))
    for value in [object(), iter([]), len, [Point(object())], cycle, deep, unnamed_zone]:
        with pytest.raises(TypeError, match=r"argument value of .*one .* pass key="):
            one(value)


def test_a_method_needs_key():
    class Shop:
        @GROUP.cached
        def size(self): ...

    with pytest.raises(TypeError, match=r"argument self .*Shop; pass key="):
        Shop().size()


def test_key_picks_what_matters_and_follows_the_name():
    @GROUP.cached(key=lambda _, number, scale: number * scale)
    def first(connection, user_id, factor=2): ...

    @GROUP.cached(key=lambda number: number)
    def second(user_id): ...

    assert first.cache_key(object(), user_id=21).endswith(".first(42)")
    assert second.cache_key(42).endswith(".second(42)")
    with pytest.raises(TypeError, match="result of key="):
        second(object())


def test_namesakes_in_other_modules_and_classes_have_other_keys():
    code = "def f(): ...\nclass A:\n def f(): ...\nclass B:\n def f(): ..."
    modules = [{"__name__": name} for name in ("first", "second")]
    for module in modules:
        exec(code, module)
    functions = [f for each in modules for f in (each["f"], each["A"].f, each["B"].f)]

    assert len({GROUP.cached(function).cache_key() for function in functions}) == 6


def test_closures_differ_by_what_they_capture():
    def make(captured, **options):
        @GROUP.cached(**options)
        def inner():
            return captured

        return inner.cache_key()

    assert make(1) == make(1) != make(2)
    make(object())
    with pytest.raises(TypeError, match=r"another function named .*inner.* key="):
        make(object())
    assert make(object(), key=lambda: 1) != make(object(), key=lambda: 2)
    assert make(1, key=lambda: 0) != make(2, key=lambda: 0)


def test_a_factory_may_be_defined_again_but_its_two_namesakes_are_refused():
    code = """
def make(upper):
    if upper:
        def inner(): return {!r}
    else:
        def inner(): ...
    return GROUP.cached(inner)
"""
    module = {"__name__": "reloaded", "GROUP": GROUP}
    keys = set()
    for result in ("same", "same", "edited"):
        exec(code.format(result), module)
        keys.add(module["make"](True).cache_key())
        with pytest.raises(TypeError, match="another function named"):
            module["make"](False)
    assert len(keys) == 1


@pytest.mark.parametrize("module", ["functools", "django.utils.functional", "werkzeug.utils"])
def test_reading_a_cached_property_leaves_the_key_as_it_was(module):
    @dataclasses.dataclass
    class Cart:
        number: int

        @importlib.import_module(module).cached_property
        def items(self):
            return [self.number]

    @covey.Client().group("plain").cached
    def total(cart): ...

    used = Cart(1)
    assert used.items == [1]
    assert total.cache_key(used) == total.cache_key(Cart(1)) != total.cache_key(Cart(2))


def test_nested_functions_differ_by_what_their_decorators_and_helpers_capture():
    def scaled(factor):
        return lambda function: functools.wraps(function)(lambda: function() * factor)

    def make(factor, base):
        @GROUP.cached
        def helper():
            return base

        @GROUP.cached
        @scaled(factor)
        def price():
            return helper()

        return price.cache_key()

    assert make(2, 1) == make(2, 1)
    assert len({make(2, 1), make(100, 1), make(2, 5)}) == 3


@pytest.mark.parametrize("key", [None, lambda *_: 0])
def test_functions_differ_under_a_decorator_that_hides_their_names(key):
    def logged(function):
        def wrapper(*arguments):
            return function(*arguments)

        return wrapper

    first, second = (GROUP.cached(key=key)(logged(each)) for each in (tagged, distinct_values))

    assert first.cache_key() != second.cache_key()


def test_key_sees_the_call_as_it_is_made_when_a_decorator_supplies_an_argument():
    def with_database(function):
        return functools.wraps(function)(lambda number: function(object(), number))

    @GROUP.cached(key=lambda number: number)
    @with_database
    def row(database, number): ...

    assert row.cache_key(7).endswith(".row(7)")


def test_one_function_under_two_decorators_is_refused():
    GROUP.cached(tagged)
    GROUP.cached(tagged)
    with pytest.raises(TypeError, match=r"another function named .*tagged.* key="):
        GROUP.cached(functools.wraps(tagged)(lambda tag: tagged(tag) * 2))


def test_bound_methods_differ_by_their_object():
    @dataclasses.dataclass
    class Shop:
        name: str

        def size(self): ...

    assert len({GROUP.cached(Shop(name).size).cache_key() for name in "aab"}) == 2
    with pytest.raises(TypeError, match=r"bound to has no stable form.* key="):
        GROUP.cached(Shop(object()).size)


def test_two_classes_from_one_factory_share_no_results():
    def make():
        class Table:
            @GROUP.cached
            @classmethod
            def row(cls): ...

        return Table

    make().row.cache_key()
    with pytest.raises(TypeError, match=r"several classes named .*Table"):
        make().row.cache_key()


def test_two_classes_of_one_name_are_refused():
    one.cache_key(type("Twin", (), {}))
    with pytest.raises(TypeError, match=r"several classes named .*Twin"):
        one.cache_key(type("Twin", (), {}))
