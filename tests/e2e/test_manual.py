"""Runs the examples in the README and under docs/."""

import os
import re
import shutil
import sqlite3
import ssl
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import pytest
from databases import PASSWORD, PgBouncer, Standby
from etcds import make_signed
from helpers import GROUP, TIMEOUT, eventually
from isolation import isolated
from servers import Nginx, make_certificate
from web import fetch, request

import covey
from covey.testing import Port, wait_until

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / name).read_text()


def examples(name, language):
    found = re.findall(rf"^```{language}\n(.*?)^```$", page(name), re.DOTALL | re.MULTILINE)
    assert found
    return found


def shell(command, folder, **variables):
    """What the command prints. It may end with "not found", and with no other failure."""
    done = subprocess.run(
        ["bash", "-c", command],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
        check=False,
    )
    assert (done.returncode, done.stderr) in [(0, ""), (1, "")], command
    return done.stdout


@pytest.fixture
def folder(tmp_path):
    """Holds the demo's database."""
    with closing(sqlite3.connect(tmp_path / "scores.db")) as database:
        database.executescript((ROOT / "conf" / "scores.sql").read_text())
    return tmp_path


@pytest.fixture
def scores(make_cluster, folder):
    """The cluster of conf/cluster.yaml, on ports of its own."""
    query = "SELECT score FROM scores WHERE name = ?"
    source = {"type": "sqlite", "path": folder / "scores.db", "query": query}
    cluster = make_cluster({"scores": {"ttl": "5m", "hot_lease": 0, "source": source}}, http=True)
    cluster.start()
    return cluster


def outline(output):
    """The words, without the times, ports and counts that differ from run to run."""
    output = re.sub(r"\b\d+m \d+s|\b[\d.]+m?s\b", "TIME", output)
    return re.sub(r"(?<=:)\d+|[\d.]+%|[\d.]+ (Ki)?B|\b\d(\.\d+)*\b", "N", output).split()


def test_the_command_lines_print_what_the_page_shows(binary, scores, folder):
    shutil.copy(ROOT / "conf" / "cluster.yaml", folder)
    path = f"{Path(binary).parent}:{os.environ['PATH']}"
    steps = re.split(r"^\$ ", "".join(examples("cli.md", "console")), flags=re.MULTILINE)
    for step in steps[1:]:
        command, shown = step.split("\n", 1)
        printed = shell(command, folder, PATH=path, COVEY_ENDPOINT=scores["a"].endpoint)
        assert outline(printed) == outline(shown), command


def test_curl_prints_what_the_page_shows(binary, scores, folder):
    (folder / "covey.yaml").write_text(*examples("http.md", "yaml"))
    assert "is valid" in shell(f"{binary} check covey.yaml", folder)
    for step in re.split(r"^\$ ", *examples("http.md", "console"), flags=re.MULTILINE)[1:]:
        command, shown = step.replace("127.0.0.1:8001", scores["a"].listing["http"]).split("\n", 1)
        assert shell(command, folder, no_proxy="*").strip() == shown.strip()


@isolated
def test_the_way_to_use_keys_works(binary, tmp_path, cleanup, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(binary).parent}:{os.environ['PATH']}")
    monkeypatch.setenv("COVEY_TOKEN", "sesame")
    keygen, commands = examples("security.md", "sh")
    shell(keygen + "covey keygen loader", tmp_path)
    certificate, _ = make_certificate(tmp_path)

    def serve(config):
        (tmp_path / "covey.yaml").write_text(config)
        node = subprocess.Popen([binary, "serve", "covey.yaml"], stderr=subprocess.PIPE, text=True)
        cleanup.callback(cleanup.enter_context(node).terminate)
        assert any("is serving" in line for line in node.stderr)

    with_keys, with_token = examples("security.md", "yaml")
    serve(with_keys)
    assert shell(commands, tmp_path) == "data"
    for code in examples("security.md", "python"):
        exec(code, {})
    serve(with_token.replace("7001", "7002"))
    tls = ssl.create_default_context(cafile=certificate)
    assert request(":8443", "GET", "/metrics", tls=tls, Authorization="Bearer sesame").code == 200


@isolated
def test_the_secure_config_works_as_its_comment_says(binary, tmp_path):
    text = Path(shutil.copy(ROOT / "conf" / "secure.yaml", tmp_path)).read_text()
    script = "\n".join(re.findall(r"(?m)^#   (.*)", text))
    ready = "until curl -sfo /dev/null http://127.0.0.1:8001/readyz; do kill -0 $!; done"
    script = script.replace(" &\n", f" 2>log &\ntrap 'kill $!; wait' EXIT\n{ready}\n")
    path = f"{Path(binary).parent}:{os.environ['PATH']}"
    assert shell(f"set -e\n{script}", tmp_path, PATH=path, no_proxy="*").endswith("\ndata")


def test_the_alerts_are_valid_and_name_real_metrics(scores, folder):
    [rules] = examples("operations.md", "yaml")
    (folder / "rules.yaml").write_text(rules)
    assert "SUCCESS" in shell("promtool check rules rules.yaml", folder)
    metrics = fetch(scores["a"], "/metrics").body.decode()
    assert set(re.findall(r"covey_\w+", rules)) <= set(re.findall(r"(?m)^\w+", metrics))


@pytest.mark.unsanitized
def test_the_c_programs_build_and_print_what_the_page_shows(binary, make_cluster, folder):
    cluster = make_cluster({"scores": {}, "pages": {"near_lease": "200ms"}})
    cluster.start()
    cluster.client().set("scores", "Tom", b"630")
    (folder / "include").symlink_to(ROOT / "include")
    (folder / "build").symlink_to(os.environ.get("COVEY_BUILD_DIR", Path(binary).parent))
    [build] = examples("c-api.md", "sh")
    for code, shown in zip(examples("c-api.md", "c"), examples("c-api.md", "text"), strict=True):
        (folder / "example.c").write_text(code)
        shell(f"{build.strip()} -std=c11 -Wall -Wextra -Wpedantic", folder)
        assert shell(f"./example {','.join(cluster.endpoints)}", folder) == shown


def serve(cleanup, binary, folder, name):
    command = [binary, "serve", "covey.yaml", "--node", name]
    node = subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)
    cleanup.callback(cleanup.enter_context(node).terminate)
    assert any("is serving" in line for line in node.stderr)


def test_the_readme_config_serves_its_client(binary, folder, cleanup):
    [config], [program] = examples("../README.md", "yaml"), examples("../README.md", "python")
    for usual in ("tcp://127.0.0.1:7001", "tcp://127.0.0.1:7002"):
        port = cleanup.enter_context(Port())
        config, program = (text.replace(usual, port.endpoint) for text in (config, program))
    (folder / "covey.yaml").write_text(config)
    for name in "ab":
        serve(cleanup, binary, folder, name)
    names = {"__name__": "readme"}
    exec(program, names)
    with names["cache"] as cache:
        # In an outage the function would return the same.
        names["profile"]("Sam")
        assert cache.get("results", names["profile"].cache_key("Sam")) == b'{"name":"Sam"}'


def test_the_readme_commands_start_two_nodes_and_ask_them(binary, tmp_path, cleanup):
    [config], commands = examples("../README.md", "yaml"), examples("../README.md", "sh")[1]
    ports = [cleanup.enter_context(Port()) for _ in range(2)]
    for number, port in enumerate(ports, 7001):
        config = config.replace(f"tcp://127.0.0.1:{number}", port.endpoint)
    (tmp_path / "covey.yaml").write_text(config)
    (tmp_path / "conf").symlink_to(ROOT / "conf")
    (tmp_path / "build").symlink_to(Path(binary).absolute().parent)

    printed = subprocess.check_output(
        ["bash", "-ec", "trap 'kill $(jobs -p); wait' EXIT\n" + commands],
        cwd=tmp_path,
        env=os.environ | {"COVEY_ENDPOINT": ports[0].endpoint},
        text=True,
    )

    assert printed.split()[-1] == "630"


def test_the_near_cache_example_has_its_hit(binary, tmp_path, cleanup):
    [groups], [program] = examples("near-cache.md", "yaml"), examples("near-cache.md", "python")
    port = cleanup.enter_context(Port())
    (tmp_path / "covey.yaml").write_text(f"nodes: {{a: '{port.endpoint}'}}\n{groups}")
    serve(cleanup, binary, tmp_path, "a")
    names = {}
    exec(program.replace("127.0.0.1:7001", port.endpoint), names)
    names["cache"].close()


def test_the_way_to_invalidate_works(scores, folder):
    names = {}
    exec(examples("consistency.md", "python")[0], names)
    cache = scores.client()
    assert cache.get("scores", "Tom") == b"630"
    with closing(sqlite3.connect(folder / "scores.db")) as database:
        assert names["change_score"](database, cache, "Tom", 631).unreached == []
    assert [node.client.get("scores", "Tom") for node in scores] == [b"631"] * 3


@isolated
def test_the_discovery_settings_are_valid(binary, tmp_path, monkeypatch):
    monkeypatch.setenv("ETCD_PASSWORD", "sesame")
    for name in ("ca", "client"):
        make_signed(tmp_path, name)
    for text in examples("discovery.md", "yaml"):
        (tmp_path / "covey.yaml").write_text(text)
        subprocess.run([binary, "check", tmp_path / "covey.yaml"], check=True)


@pytest.mark.usefixtures("notifying")
def test_the_sources_serve_what_the_page_shows(binary, folder, cleanup, postgres, mariadb):
    node, loader = (cleanup.enter_context(Port()).endpoint for _ in range(2))
    nginx = cleanup.enter_context(Nginx('location /item/ { return 200 "$http_authorization"; }'))
    mariadb.sql((ROOT / "conf" / "scores.sql").read_text())
    pooler, standby = (cleanup.enter_context(kind(postgres)) for kind in (PgBouncer, Standby))
    groups = "".join(each.removeprefix("groups:\n") for each in examples("sources.md", "yaml"))
    config = f"nodes:\n  a: {node}\ngroups:\n{groups}".replace("http://127.0.0.1:8080", nginx.url)
    for host, server in {"pooler:6432": pooler, "db1:5432": postgres, "db2:5432": standby}.items():
        config = config.replace(host, f"127.0.0.1:{server.port}").replace("/shop", "/postgres")
    [program] = examples("sources.md", "python")
    (folder / "covey.yaml").write_text(config.replace("tcp://127.0.0.1:7100", loader))
    (folder / "loader.py").write_text(program.replace("tcp://127.0.0.1:7100", loader))
    secrets = {"DATABASE_URL": postgres.url, "MYSQL_URL": mariadb.url, "API_TOKEN": "abc"}
    secrets["PASSWORD"] = quote(PASSWORD, "")
    for command in [[sys.executable, "loader.py"], [binary, "serve", "covey.yaml"]]:
        process = subprocess.Popen(command, cwd=folder, env=os.environ | secrets)
        cleanup.callback(cleanup.enter_context(process).terminate)
    client = cleanup.enter_context(covey.Client(node, timeout=TIMEOUT))

    assert eventually(lambda: client.get("users", 42)) == b"Ada"
    assert client.get("users", 43) is None
    assert client.get("scores", "Tom") == b"630"
    for group in ("players", "rankings"):
        assert client.get(group, "Tom") == b'{"name":"Tom","score":630}'
    assert client.get("items", 1) == b"Bearer abc"
    assert client.get("files", "loader.py") == (folder / "loader.py").read_bytes()
    key, shown = re.search(r"The key `(.*)` gives `(\[.*)`", page("sources.md")).groups()
    assert client.get("between", key).decode() == shown

    for group in ("pooled", "paired"):
        wait_until(lambda group=group: client.get_with_meta(group, "Tom").ttl is None, "LISTEN")
    pooler.sql("UPDATE scores SET score = 631")
    wait_until(lambda: client.get("pooled", "Tom") == client.get("paired", "Tom") == b"631", "631")
    postgres.stop()
    standby.sql("SELECT pg_promote(); UPDATE scores SET score = 632")
    wait_until(lambda: eventually(lambda: client.get("paired", "Tom")) == b"632", "the failover")


@pytest.mark.unsanitized
def test_the_calls_that_watch_tables_work(postgres):
    postgres.sql((ROOT / "conf" / "notify.sql").read_text())
    postgres.sql("CREATE TABLE scores (name text); CREATE TABLE members (team text, name text)")
    calls = examples("postgres.md", "sql") + re.findall(
        r"`((?:CALL|SELECT) .*?)`", page("postgres.md")
    )
    assert postgres.sql(";\n".join(calls)).count("members|teams") == 2
    assert postgres.sql("SELECT watched FROM covey_watches()") == "scores"


@pytest.fixture
def node_folder(folder):
    shell(examples("clients.md", "sh")[0].splitlines()[0] + " --loglevel=error", folder)
    return folder


@pytest.mark.unsanitized
@pytest.mark.parametrize(
    ("language", "name"), [("js", "client.mjs"), ("java", "Client.java"), ("python", "client.py")]
)
def test_a_client_with_no_covey_code(scores, folder, language, name):
    code = examples("clients.md", language)[0]
    (folder / name).write_text(code.replace("tcp://127.0.0.1:7001", scores["a"].endpoint))
    [commands] = (each for each in examples("clients.md", "sh") if name in each)
    # The tests' own Python has the packages.
    commands = re.sub("(?m)^pip .*", "", commands).replace("python3", sys.executable)
    done = subprocess.run(
        ["bash", "-ec", commands], cwd=folder, capture_output=True, text=True, check=False
    )
    assert done.stdout.endswith("Tom: 630\nNobody: not found\n"), done.stdout + done.stderr


@pytest.mark.unsanitized
def test_a_loader_in_node_js(node_folder, serve_source, cleanup):
    endpoint = cleanup.enter_context(Port()).endpoint
    code = examples("clients.md", "js")[1].replace("tcp://127.0.0.1:7100", endpoint)
    (node_folder / "loader.mjs").write_text(code)
    loader = subprocess.Popen(["node", "loader.mjs"], cwd=node_folder)
    cleanup.callback(cleanup.enter_context(loader).terminate)
    cache = serve_source({"type": "zmq", "endpoint": endpoint}).client

    assert eventually(lambda: cache.get(GROUP, 12)) == b"144"
    assert cache.get_many(GROUP, range(-50, 50)) == {key: b"%d" % key**2 for key in range(50)}
    assert cache.get_with_meta(GROUP, 12).ttl <= 60
    with pytest.raises(covey.SourceError, match="Cannot convert abc"):
        cache.get(GROUP, "abc")
