"""The applications in docs/python-connections.md, under real web servers."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import Origin, value_of
from web_servers import SERVERS, WebServer

from covey.testing import Cluster

pytestmark = pytest.mark.unsanitized

MANUAL = (Path(__file__).parents[3] / "docs/python-connections.md").read_text()
ENDPOINTS, FLASK, FASTAPI = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


@pytest.fixture(scope="module")
def users():
    with Origin(["users"]) as origin:
        yield origin


@pytest.fixture(scope="module")
def nodes(users):
    with Cluster({"users": {"source": users.source()}}, settings={"workers": 1}) as cluster:
        yield cluster
        users.release()


def test_the_endpoints_example(nodes):
    ports = [endpoint.rpartition(":")[2] for endpoint in nodes.endpoints]
    exec(re.sub(r"700(\d)", lambda match: ports[int(match[1]) - 1], ENDPOINTS), {})


@pytest.mark.parametrize("kind", SERVERS)
def test_slow_loads_run_together_and_block_no_other_request(kind, nodes, users, tmp_path):
    # With --preload, this uses the client before the fork, and before gevent's patching.
    app = FASTAPI if kind == "uvicorn" else FLASK + "cache.ping()\n"
    port = nodes["a"].endpoint.rpartition(":")[2]
    (tmp_path / "app.py").write_text(app.replace("timeout=2", "timeout=60").replace("7001", port))
    keys = [f"{kind}-{number}" for number in range(1 if kind == "sync-preload" else 10)]

    with (
        ThreadPoolExecutor(10) as browsers,
        WebServer(kind, "app:app", tmp_path) as server,
    ):
        assert server.get("/users/cached") == value_of("cached")
        loads = users.loads()
        users.hold()
        slow = [browsers.submit(server.get, f"/users/{key}") for key in keys]
        users.wait_for_loads(loads + len(keys))

        assert server.get("/users/cached") == value_of("cached")

        users.release()
        assert [page.result() for page in slow] == [value_of(key) for key in keys]
        assert "Traceback" not in server.log
