"""The ways to say where the nodes are."""

import pytest

import covey
from covey._routes import Routes


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("cache:7001", ["tcp://cache:7001"]),
        ("[::1]:7001", ["tcp://[::1]:7001"]),
        ("a:1,tcp://b:2 , ipc:///run/c, ", ["tcp://a:1", "tcp://b:2", "ipc:///run/c"]),
        (["a:1", "ipc:///run/b,c"], ["tcp://a:1", "ipc:///run/b,c"]),
    ],
)
def test_short_forms(given, meant):
    assert Routes(given, True).seeds == meant


@pytest.mark.parametrize("given", ["cache", "::1:7001", "http://cache:80", "a:1 b:2", "a:0", " ,"])
def test_what_is_not_an_endpoint(given):
    with pytest.raises(ValueError, match="endpoint"):
        Routes(given, True)


def test_the_default_comes_from_the_environment(monkeypatch):
    monkeypatch.setenv("COVEY_ENDPOINT", "a:1, b:2")
    assert Routes(None, True).seeds == ["tcp://a:1", "tcp://b:2"]
    assert Routes("c:3", True).seeds == ["tcp://c:3"]

    monkeypatch.setenv("COVEY_ENDPOINT", "")
    assert Routes(None, True).seeds == ["tcp://127.0.0.1:7001"]

    monkeypatch.setenv("COVEY_ENDPOINT", "nonsense")
    with pytest.raises(ValueError, match=r"COVEY_ENDPOINT: .*nonsense"):
        Routes(None, True)


def test_a_loader_needs_no_scheme(connect):
    with covey.Loader("127.0.0.1:*") as loader:
        loader.group("echo")(lambda key: key)
        assert connect(loader.endpoint.removeprefix("tcp://")).get("echo", "key") == b"key"
