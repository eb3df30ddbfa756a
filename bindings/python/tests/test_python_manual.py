"""Every example in docs/python.md runs, against a cluster that has the groups it names."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import covey
from covey.testing import Cluster, Port, wait_until

MANUAL = (Path(__file__).parents[3] / "docs/python.md").read_text()
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
(LOADER,) = (code for code in EXAMPLES if "loader.serve()" in code)
(TEST,) = (code for code in EXAMPLES if "def test_" in code)
CLIENTS = [code for code in EXAMPLES if code not in (LOADER, TEST)]


@pytest.mark.parametrize("code", CLIENTS, ids=range(len(CLIENTS)))
def test_the_client_examples(code):
    with covey.Loader("tcp://127.0.0.1:*") as loader:
        loader.group("scores")({b"Tom": 630, b"Jack": 589, b"Sam": 567}.get)
        scores = {"source": {"type": "zmq", "endpoint": loader.endpoint}}
        with Cluster({"scores": scores, "sessions": {}}) as cluster:
            code = re.sub(
                r"tcp://127.0.0.1:700(\d)", lambda m: cluster.endpoints[int(m[1]) - 1], code
            )
            exec(code, {})


def test_the_loader_example():
    with Port() as port:
        source = {"type": "zmq", "endpoint": port.endpoint}
        groups = {name: {"source": source} for name in ("users", "rates", "squares")}
        code = LOADER.replace("tcp://127.0.0.1:7100", port.endpoint)
        with (
            Cluster(groups, 1) as cluster,
            subprocess.Popen([sys.executable, "-c", code]) as loader,
        ):
            try:
                with covey.Client(port.endpoint) as direct:
                    wait_until(lambda: try_ping(direct), "the loader")
                cache = cluster.client()
                assert cache.get_many("users", [1, 2]) == {1: b'{"name":"Tom"}'}
                assert 0 < cache.get_with_meta("rates", "EUR").ttl <= 60
                assert cache.get_many("squares", [3, 4]) == {3: b"9", 4: b"16"}
            finally:
                loader.terminate()
        assert loader.returncode == 0


def try_ping(client):
    try:
        return client.ping()
    except covey.UnavailableError:
        return None


def test_the_testing_example():
    names = {}
    exec(TEST, names)
    names["test_a_session_outlives_an_orderly_stop"]()


def test_every_public_name_is_in_the_manual():
    names = {*covey.__all__, *covey.testing.__all__} - {"__version__"}
    assert [name for name in names if not re.search(rf"\b{name}\b", MANUAL)] == []
