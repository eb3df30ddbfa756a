"""Every example in the Python pages runs, against a cluster that has the groups it names."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import covey
from covey.testing import Cluster, Port, wait_until


def page(name):
    return (Path(__file__).parents[3] / "docs" / name).read_text()


def examples(text, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


MANUAL = page("python.md") + page("functions.md")
EXAMPLES = examples(MANUAL)
(LOADER,) = (code for code in EXAMPLES if "loader.serve()" in code)
(TEST,) = (code for code in EXAMPLES if "def test_" in code)
CLIENTS = [code for code in EXAMPLES if code not in (LOADER, TEST)]


@pytest.fixture(scope="module")
def nodes():
    with covey.Loader("tcp://127.0.0.1:*") as loader:
        loader.group("scores")({b"Tom": 630, b"Jack": 589, b"Sam": 567}.get)
        scores = {"source": {"type": "zmq", "endpoint": loader.endpoint}}
        groups = {"scores": scores, "sessions": {"near_lease": "1s"}, "results": {}, "django": {}}
        with Cluster(groups) as cluster:
            yield cluster


def on_ports_of(cluster, code):
    return re.sub(r"(?:tcp://)?127.0.0.1:700(\d)", lambda m: cluster.endpoints[int(m[1]) - 1], code)


@pytest.mark.parametrize("code", CLIENTS, ids=range(len(CLIENTS)))
def test_the_client_examples(code, nodes, monkeypatch, caplog):
    monkeypatch.setenv("COVEY_ENDPOINT", nodes["a"].endpoint)
    names = {"__name__": "example"}
    exec(on_ports_of(nodes, code), names)
    names.clear()
    assert "unavailable" not in caplog.text


def test_the_django_examples(nodes, tmp_path):
    [groups], [settings, program] = (
        examples(page("django.md"), each) for each in ("yaml", "python")
    )
    (tmp_path / "covey.yaml").write_text(f"nodes:\n  a: {nodes['a'].endpoint}\n{groups}")
    subprocess.run([nodes.binary, "check", tmp_path / "covey.yaml"], check=True)
    (tmp_path / "settings.py").write_text(on_ports_of(nodes, settings))
    environment = os.environ | {"DJANGO_SETTINGS_MODULE": "settings"}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True)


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
    pages = MANUAL + page("python-connections.md")
    assert [name for name in names if not re.search(rf"\b{name}\b", pages)] == []
