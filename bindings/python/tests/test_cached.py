"""The `cached` decorator: what it looks like from outside, and how processes share its results."""

import asyncio
import contextlib
import inspect
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from asgiref.sync import sync_to_async
from computations import emptied, parking, python
from helpers import TIMEOUT

import covey
from covey.testing import Port


@pytest.fixture
def group(nodes):
    return emptied(nodes).client().group("plain", codec=covey.JSON)


def test_a_function(group):
    calls = []

    @group.cached(ttl=60)
    def pair(first: int, second: str = "x") -> tuple[int, str]:
        """Its documentation."""
        calls.append(first)
        return first, second

    assert pair(1) == pair(second="x", first=1) == [1, "x"]
    assert pair(2) == [2, "x"]
    assert 0 < group.get_with_meta(pair.cache_key(1)).ttl <= 60
    assert pair.invalidate(first=1).unreached == []
    assert [pair(1), pair(2)] == [[1, "x"], [2, "x"]]
    assert calls == [1, 2, 1]
    assert inspect.isfunction(pair)
    assert (pair.__name__, pair.__doc__) == ("pair", "Its documentation.")
    assert inspect.signature(pair) == inspect.signature(pair.__wrapped__)


def test_recursion_with_other_arguments_and_with_the_same(group):
    @group.cached
    def fibonacci(n):
        return n if 0 <= n < 2 else fibonacci(max(n - 1, -1)) + fibonacci(n - 2)

    assert fibonacci(30) == 832040
    with pytest.raises(RecursionError, match=r"fibonacci.*\(n=-1\)"):
        fibonacci(-1)


def test_async_functions_and_methods(nodes):
    cache = covey.AsyncClient(emptied(nodes).endpoints, timeout=TIMEOUT)
    calls = []

    @cache.cached("plain")
    async def text(number):
        calls.append(number)
        return str(number)

    class Service:
        @cache.cached("plain", key=lambda self, number: number)
        async def text(self, number):
            calls.append(-number)
            return str(number)

    async def main():
        async with cache:
            for function in (text, Service().text):
                assert inspect.iscoroutinefunction(function)
                assert await asyncio.gather(*(function(1) for _ in range(20))) == [b"1"] * 20
                assert (await function.invalidate(1)).unreached == []
                assert await function(1) == b"1"

    asyncio.run(main())
    assert calls == [1, 1, -1, -1]


def test_methods_of_each_kind(group):
    calls = []

    def count(*arguments):
        calls.append(arguments)
        return len(calls)

    class Shop:
        name = "shop"

        @group.cached(key=lambda self, item: (self.name, item))
        def method(self, item):
            return count(self, item)

        @group.cached
        @classmethod
        def of_class(cls, item):
            return count(cls, item)

        @group.cached
        @staticmethod
        def static(item):
            return count(item)

        @staticmethod
        @group.cached
        def static_outside(item):
            return count(item)

        @classmethod
        @group.cached
        def class_outside(cls, item):
            return count(cls, item)

        @property
        @group.cached(key=lambda self: self.name)
        def size(self):
            return count(self)

    class Branch(Shop):
        name = "branch"

    for name in ("method", "of_class", "static", "static_outside"):
        function = getattr(Shop(), name)
        first = function("tea")
        assert getattr(Shop(), name)(item="tea") == first
        assert (getattr(Branch(), name)("tea") == first) == name.startswith("static")
        assert list(inspect.signature(function).parameters) == ["item"]
        function.invalidate("tea")
        assert function("tea") > first
    assert Shop.method(Shop(), "tea") == Shop().method("tea")
    assert Shop.class_outside("tea") == Shop().class_outside("tea") != Branch.class_outside("tea")
    assert Shop().size == Shop().size != Branch().size


def test_mistakes_show_when_decorating():
    cache, async_cache = covey.Client(), covey.AsyncClient()
    group = cache.group("plain")

    def blocking(): ...

    async def asynchronous(): ...

    for kind, message, mistake in [
        (TypeError, "with covey.AsyncClient", lambda: group.cached(asynchronous)),
        (TypeError, "with covey.Client", lambda: async_cache.cached("plain")(blocking)),
        (TypeError, "ttl=", lambda: group.cached(60)),
        (TypeError, "name of a group", lambda: cache.cached(blocking)),
        (TypeError, "key= is a function", lambda: group.cached(key="top")(blocking)),
        (TypeError, "with def", lambda: group.cached(lambda: 1)),
        (ValueError, "ttl", lambda: group.cached(ttl=-1)),
        (ValueError, "timeout", lambda: group.cached(timeout=0)),
    ]:
        with pytest.raises(kind, match=message):
            mistake()


def test_in_an_outage_the_function_runs_and_invalidation_raises():
    with Port() as port, covey.Client(port.endpoint) as cache:

        @cache.cached("plain")
        def text(number):
            return str(number)

        async def asynchronous(): ...

        assert text(1) == b"1"
        with pytest.raises(covey.UnavailableError):
            text.invalidate(1)
        with pytest.raises(TypeError, match="AsyncClient"):
            cache.get_or_set("plain", "key", asynchronous)


PROGRAM = """
import os, sys, covey
group = covey.Client(sys.argv[1], timeout=60).group("plain", codec=covey.JSON)

@group.cached
def report(names, **options):
    print("computing")
    input()
    return os.getpid()

def main():
    print(report({"Tom", "Jack", "Sam"}, **dict.fromkeys({"a", "b", "c"})))

if __name__ == "__main__":
    main()
"""


@pytest.fixture
def run(nodes, tmp_path, monkeypatch):
    """Starts PROGRAM: as a script, as a module, or by importing it."""
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop/__init__.py").touch()
    (tmp_path / "shop/reports.py").write_text(PROGRAM)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONHASHSEED", "random")
    ways = [
        ["shop/reports.py"],
        ["-m", "shop.reports"],
        ["-c", "from shop.reports import main; main()"],
    ]
    endpoint = emptied(nodes)["a"].endpoint
    with contextlib.ExitStack() as processes:
        yield lambda way=0: processes.enter_context(python(*ways[way % 3], endpoint))


def test_eight_processes_compute_once(run, nodes):
    first = run()
    assert first.stdout.readline() == "computing\n"
    with parking(nodes, "plain", 7):
        others = [run(way) for way in range(7)]

    outputs = [process.communicate("\n")[0] for process in (first, *others)]

    assert outputs == [f"{first.pid}\n"] * 8


def test_a_killed_computation_is_replaced(run, nodes):
    first = run()
    assert first.stdout.readline() == "computing\n"
    with parking(nodes, "plain"):
        second = run()

    first.kill()

    assert second.communicate("\n")[0] == f"computing\n{second.pid}\n"


RENEWING = """
import os, sys, time
if sys.argv[2] == "gevent":
    import gevent.monkey
    gevent.monkey.patch_all()
from concurrent.futures import ThreadPoolExecutor
import covey
covey._renewal.HOLD, covey._renewal.INTERVAL = 1.0, 0.05
cache = covey.Client(sys.argv[1], timeout=60)
cache.get_or_set("plain", "warm", str)  # starts the renewer, which a child does not inherit
if sys.argv[2] == "fork" and os.fork():
    os.wait()
    sys.exit()

def compute():
    time.sleep(1.5)
    print("computed")
    return "value"

with ThreadPoolExecutor(4) as pool:
    print(*set(pool.map(lambda _: cache.get_or_set("plain", "key", compute), range(4))))
"""


@pytest.mark.parametrize("way", ["fork", "gevent"])
def test_claims_are_renewed_in_a_child_and_under_gevent(nodes, way):
    with python("-c", RENEWING, emptied(nodes)["a"].endpoint, way) as process:
        assert process.communicate()[0] == "computed\nb'value'\n"


TYPED = """
import covey
group = covey.Client().group("plain", codec=covey.JSON)
async_group = covey.AsyncClient().group("plain", codec=covey.JSON)

@group.cached
def bare(a: int, *, b: str = "") -> list[int]: return []
@async_group.cached(ttl=60)
async def fetch(a: int) -> str: return ""

class Shop:
    @group.cached(key=lambda self, a: a)
    def method(self, a: int) -> str: return ""
    @group.cached(ttl=60)
    @classmethod
    def of_class(cls, a: int) -> str: return ""
    @group.cached
    @staticmethod
    def static(a: int) -> str: return ""
    @async_group.cached
    async def fetch(self, a: int) -> str: return ""

async def main(shop: Shop) -> None:
    numbers: list[int] = bare(1, b="x")
    texts: list[str] = [await fetch(1), await shop.fetch(1), shop.method(1), Shop.method(shop, 1)]
    texts = [Shop.of_class(1), shop.of_class(1), Shop.static(1), shop.static(1), bare.cache_key(1)]
    results: list[covey.WriteResult] = [bare.invalidate(1), await fetch.invalidate(a=1)]
    results = [shop.method.invalidate(1), Shop.of_class.invalidate(1)]

    # With --strict, an "ignore" that is not needed is an error too.
    text: str = bare(1)  # type: ignore[assignment]
    bare("1")  # type: ignore[arg-type]
    bare.invalidate(1, c=2)  # type: ignore[call-arg]
    await fetch("1")  # type: ignore[arg-type]
    fetch.invalidate(1)  # type: ignore[unused-coroutine]
    shop.method("1")  # type: ignore[arg-type]
    shop.method.invalidate()  # type: ignore[call-arg]
    Shop.of_class.invalidate("1")  # type: ignore[arg-type]
    await shop.fetch.invalidate("1")  # type: ignore[arg-type]
"""


def test_type_checkers_see_the_signature(tmp_path):
    (tmp_path / "typed.py").write_text(TYPED)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "typed.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(covey.__file__).parents[1])},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_method_is_one_to_pickle_pydantic_and_other_decorators(nodes):
    program = """
import pickle, sys, covey, pydantic
group = covey.Client(sys.argv[1]).group("plain", codec=covey.JSON)

def described(function):
    function.description = "kept"
    return function

class Shop(pydantic.BaseModel):
    name: str

    @described
    @group.cached(key=lambda self: self.name)
    def method(self): return self.name

    @group.cached
    @classmethod
    def of_class(cls): return cls.__name__

    @staticmethod
    @group.cached
    def static(): return "static"

shop = Shop(name="corner")
print(shop.method.description, Shop.method.description, shop.method.__self__ is shop)
print(*(pickle.loads(pickle.dumps(each))() for each in (shop.method, Shop.of_class, Shop.static)))
"""
    command = [sys.executable, "-c", program, emptied(nodes).endpoints[0]]

    printed = subprocess.check_output(command, text=True)

    assert printed == "kept kept True\ncorner Shop static\n"


def test_an_async_function_serves_a_loop_in_each_thread(nodes):
    cache = covey.AsyncClient(emptied(nodes).endpoints, timeout=TIMEOUT)
    all_running = threading.Barrier(4)

    @cache.cached("plain")
    @sync_to_async
    def text(number):
        return str(number)

    async def view(number):
        first = await text(number)
        all_running.wait(TIMEOUT)
        await text.invalidate(number)
        return first

    with ThreadPoolExecutor(4) as threads:
        results = threads.map(lambda number: asyncio.run(view(number)), range(4))
        assert list(results) == [b"0", b"1", b"2", b"3"]
    asyncio.run(cache.close())


def test_a_worker_that_was_forked_by_a_computation_may_call_it_later(group):
    read_end, write_end = os.pipe()
    children = []

    @group.cached
    def report():
        children.append(os.fork())
        if not children[0]:
            try:
                os.read(read_end, 1)
                os._exit(report())
            finally:
                os._exit(1)
        return 7

    assert report() == 7
    os.write(write_end, b"!")

    assert os.waitstatus_to_exitcode(os.waitpid(children[0], 0)[1]) == 7
    os.close(read_end)
    os.close(write_end)
