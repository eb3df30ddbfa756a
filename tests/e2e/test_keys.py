"""CURVE between clients, nodes and loaders."""

import asyncio
import contextlib
import os
import shutil
import stat
import subprocess

import pytest
import zmq
import zmq.auth
from helpers import GROUP, TIMEOUT, Dealer, Hammer, wait_for_state
from relay import closing_first_connection

import covey
from covey.testing import ClusterError, Port, wait_until

SECURITY = {"key": "cluster.key_secret", "read": "readers", "write": ["writer.key"]}
PEER_REQUEST = ("peer.recall", [1, "nobody", 1, 1, 1], {})


@pytest.fixture
def run(binary, tmp_path):
    """Runs the program in tmp_path, and gives its exit code and all that it has printed."""

    def run_covey(*arguments, **variables):
        done = subprocess.run(
            [binary, *arguments],
            cwd=tmp_path,
            env=os.environ | variables,
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
            check=False,
        )
        return done.returncode, done.stdout + done.stderr

    return run_covey


@pytest.fixture(autouse=True)
def keys(run, tmp_path):
    (tmp_path / "readers").mkdir()
    for name in ("cluster", "readers/reader", "writer", "other", "loader"):
        assert run("keygen", name)[0] == 0


@pytest.fixture
def secure(start):
    return lambda nodes=1, **more: start(nodes, settings={"security": SECURITY | more})


@pytest.fixture
def dial_as(cleanup, tmp_path):
    """A bare socket, with keys that pyzmq reads by itself."""

    def dial(endpoint, name, server="cluster", **options):
        public, secret = zmq.auth.load_certificate(tmp_path / f"{name}.key_secret")
        server_key, _ = zmq.auth.load_certificate(tmp_path / f"{server}.key")
        options |= {"curve_serverkey": server_key, "curve_publickey": public}
        return cleanup.enter_context(Dealer(endpoint, curve_secretkey=secret, **options))

    return dial


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(run, tmp_path):
    secret, public = tmp_path / "writer.key_secret", tmp_path / "writer.key"
    before = public.read_text()
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert zmq.auth.load_certificate(public) == (zmq.auth.load_certificate(secret)[0], None)

    assert run("keygen", "writer.key") == (
        2,
        "covey: writer.key_secret exists already, and is left as it is\n",
    )
    secret.unlink()
    assert run("keygen", "writer")[0] == 2
    assert (public.read_text(), secret.exists()) == (before, False)
    assert run("keygen", "missing/writer")[0] == 3


def test_a_cluster_with_keys_serves_every_kind_of_client(secure, origin, run, tmp_path):
    cluster = secure(3)
    keys = {"key": tmp_path / "writer.key_secret", "server_key": tmp_path / "cluster.key"}
    variables = {"COVEY_KEY": "writer.key_secret", "COVEY_SERVER_KEY": "cluster.key"}

    async def read():
        async with covey.AsyncClient(cluster.endpoints[2], **keys) as client:
            return await client.get(GROUP, 1)

    assert [len(node.client.get_many(GROUP, range(99))) for node in cluster] == [99] * 3
    assert origin.loads() == 99
    assert run("set", GROUP, "1", "new", "--endpoint", cluster.endpoints[0], **variables) == (0, "")
    assert cluster.client(**keys).get(GROUP, 1) == asyncio.run(read()) == b"new"


def test_a_role_allows_no_more_than_it_says(secure, dial_as):
    (node,) = secure(peer="other.key")
    reads = [("get", GROUP, "k"), ("mget", GROUP, ["k"]), ("stats",), ("cluster",), ("ping",)]
    writes = [("set", GROUP, "k", "v"), ("delete", GROUP, "k"), ("flush", GROUP)]
    writes += [
        ("claim", GROUP, "k"),
        ("swap", GROUP, "k", None, "v"),
        ("fill", GROUP, "k", "t", "v"),
    ]
    writes += [("renew", GROUP, "k", "t"), ("release", GROUP, "k", "t")]

    for name, refused in [
        ("readers/reader", [*writes, PEER_REQUEST]),
        ("writer", [PEER_REQUEST]),
        ("other", []),
        ("cluster", []),
    ]:
        client = dial_as(node.endpoint, name)
        requests = [*reads, *writes, PEER_REQUEST]
        assert [each for each in requests if client.call(*each)[0] == "denied"] == refused
    assert node.client.stats()["counters"]["denied"] == 10
    assert node.counter(GROUP, "sets") == 3


def test_a_routing_id_or_an_envelope_grants_no_role(secure, dial_as, tmp_path):
    (node,) = secure()
    cluster_key, _ = zmq.auth.load_certificate(tmp_path / "cluster.key")
    for options in ({"routing_id": cluster_key}, {"kind": zmq.REQ}):
        client = dial_as(node.endpoint, "readers/reader", **options)
        assert client.call("get", GROUP, "k")[0] == "ok"
        assert client.call("flush", GROUP) == (
            "denied",
            "this key has the role read, and the request needs write",
        )


def test_a_reload_changes_the_roles_of_open_connections(secure, dial_as, tmp_path):
    (node,) = secure()
    reader, writer = (dial_as(node.endpoint, name) for name in ("readers/reader", "writer"))
    assert [each.call("get", GROUP, "k")[0] for each in (reader, writer)] == ["ok", "ok"]

    (tmp_path / "readers/reader.key").rename(tmp_path / "readers/reader.key.bak")
    for name in ("writer.key", "other.key"):
        shutil.copy(tmp_path / name, tmp_path / "readers")
    shutil.copy(tmp_path / "other.key", tmp_path / "readers/twice.key")
    with pytest.raises(ClusterError, match=r"one key has two roles: .*writer\.key"):
        node.reload()
    assert reader.call("ping")[0] == "ok"
    node.overrides["security"] = SECURITY | {"write": []}
    node.reload()

    for request in (("get", GROUP, "k"), ("ping",)):
        assert reader.call(*request) == ("denied", "this key is no longer allowed")
    assert [writer.call(op, GROUP, "k")[0] for op in ("get", "delete")] == ["ok", "denied"]
    assert dial_as(node.endpoint, "other").call("ping")[0] == "ok"
    for security in ({}, {"key": "loader.key_secret"}):
        node.overrides["security"] = security
        with pytest.raises(ClusterError, match="the cluster's key needs a restart"):
            node.reload()


@pytest.mark.parametrize(
    ("has_keys", "key", "server_key", "message"),
    [
        (True, "other.key_secret", "cluster.key", "does not allow the public key"),
        (True, "writer.key_secret", "other.key", "has another server key"),
        (True, None, None, "and none were given"),
        (False, "writer.key_secret", "cluster.key", "uses no keys"),
    ],
)
def test_wrong_keys_are_named_as_the_cause(
    start, secure, run, tmp_path, has_keys, key, server_key, message
):
    (node,) = secure() if has_keys else start(1)
    flags = ["--key", key, "--server-key", server_key] if key else []
    keys = {"key": tmp_path / key, "server_key": tmp_path / server_key} if key else {}

    async def write():
        async with covey.AsyncClient(node.endpoint, timeout=TIMEOUT, **keys) as client:
            await client.delete(GROUP, "k")

    for _ in range(10):  # which side hangs up first is a race
        code, printed = run("get", GROUP, "k", "--endpoint", node.endpoint, *flags)
        assert code == 3 and printed.startswith("covey: denied: ") and message in printed
        with (
            covey.Client(node.endpoint, timeout=TIMEOUT, **keys) as client,
            pytest.raises(covey.DeniedError, match=message),
        ):
            client.get(GROUP, "k")
        with pytest.raises(covey.DeniedError, match=message):
            asyncio.run(write())
    assert node.counter(GROUP, "gets") == 0
    if key == "other.key_secret":
        assert node.client.stats()["counters"]["keys_refused"] >= 30
        node.wait_for_log("refused a connection from 127.0.0.1: its public key .{40} is not")


def test_a_handshake_that_a_restart_cuts_short_is_not_blamed_on_keys(secure, run):
    (node,) = secure()
    keys = ["--key", "writer.key_secret", "--server-key", "cluster.key"]
    with closing_first_connection(node) as endpoint:
        assert run("delete", GROUP, "k", "--endpoint", endpoint, *keys) == (0, "")


def test_a_server_that_hangs_up_is_not_blamed_on_keys(closing_server, run, tmp_path):
    endpoint = f"tcp://127.0.0.1:{closing_server.port}"
    key, server_key = tmp_path / "writer.key_secret", tmp_path / "cluster.key"

    _, printed = run("stats", "--endpoint", endpoint, "--key", key, "--server-key", server_key)

    assert printed.startswith("covey: unavailable: ")
    with (
        covey.Client(endpoint, key=key, server_key=server_key) as client,
        pytest.raises(covey.UnavailableError),
    ):
        client.ping()


def test_a_bad_key_file_is_refused_and_no_secret_is_shown(run, tmp_path):
    public, secret = (k.decode() for k in zmq.auth.load_certificate(tmp_path / "writer.key_secret"))
    text = (tmp_path / "writer.key_secret").read_text()
    other = zmq.auth.load_certificate(tmp_path / "cluster.key")[0].decode()
    for name, content in {
        "mixed": text.replace(public, other),
        "overflow": text.replace(public, "#" * 40),
        "short": text.replace(secret, secret[1:]),
        "syntax": " a\n\tb = '",
    }.items():
        (tmp_path / name).write_text(content)

    for name, message in [
        ("writer.key", "ends in .key_secret"),
        ("mixed", "not a pair"),
        ("overflow", "no valid public-key"),
        ("short", "no valid secret-key"),
        ("syntax", "no valid public-key"),
    ]:
        code, printed = run("stats", f"--key={name}", "--server-key=cluster.key")
        with pytest.raises(ValueError, match=message) as raised:
            covey.Client(key=tmp_path / name, server_key="unread")
        assert code == 2 and message in printed
        assert secret[1:] not in printed + str(raised.value)
    for mistaken in (secret, f'"{secret}"\n', text):
        code, printed = run("stats", f"--key={mistaken}", "--server-key=cluster.key")
        with pytest.raises(FileNotFoundError, match="key file") as raised:
            covey.Client(key=mistaken, server_key="unread")
        assert code == 2 and "key file" in printed
        assert secret not in printed + str(raised.value)
    assert "go together" in run("stats", "--key=writer.key_secret")[1]


def test_a_node_with_another_key_is_down_to_its_peers(secure):
    cluster = secure(2)
    cluster["b"].kill()
    cluster["b"].overrides["security"] = {"key": "other.key_secret"}
    cluster["b"].launch()

    cluster["b"].wait_for_log("its keys or its protocol differ")
    wait_for_state(cluster["a"], "b", "down")
    assert len(cluster["a"].client.get_many(GROUP, range(20))) == 20


def test_keys_are_enforced_while_a_node_starts_and_stops(secure, tmp_path):
    (node,) = secure()
    node.overrides["groups"] = {f"group {n}": {} for n in range(500)}  # for a slow start
    own, server = (tmp_path / name for name in ("other.key_secret", "cluster.key"))

    def ping_with_unknown_key():
        with (
            covey.Client(node.endpoint, key=own, server_key=server) as client,
            pytest.raises(covey.CoveyError) as raised,
        ):
            client.ping()
        assert "no longer allowed" not in str(raised.value), "the handshake has succeeded"

    def ping_with_allowed_key():
        key = tmp_path / "writer.key_secret"
        with (
            covey.Client(node.endpoint, key=key, server_key=server, timeout=TIMEOUT) as client,
            contextlib.suppress(covey.UnavailableError),
        ):
            client.ping()

    with Hammer(ping_with_unknown_key, ping_with_allowed_key):
        for _ in range(10):
            node.restart()
            wait_until(lambda: node.client.stats()["counters"]["keys_refused"], "a refused key")


def test_a_loader_admits_only_the_keys_that_it_allows(make_cluster, cleanup, tmp_path):
    endpoint = cleanup.enter_context(Port()).endpoint
    loader = covey.Loader(
        endpoint, key=tmp_path / "loader.key_secret", allow=tmp_path / "cluster.key"
    )
    loader.group("right")(bytes.upper)
    cleanup.enter_context(loader)
    sources = {
        "right": {"server_key": "loader.key"},
        "does not allow": {"server_key": "loader.key", "key": "other.key_secret"},
        "another server key": {"server_key": "other.key"},
        "none were given": {},
    }
    groups = {
        name: {"source": {"type": "zmq", "endpoint": endpoint} | keys}
        for name, keys in sources.items()
    }
    (node,) = cluster = make_cluster(groups, 1, security=SECURITY)
    cluster.start()

    assert node.client.get("right", "k") == b"K"
    for name in list(sources)[1:]:
        with pytest.raises(covey.SourceError, match=name):
            node.client.get(name, "k")
    shutil.copy(tmp_path / "other.key", tmp_path / "loader.key")
    node.reload()
    with pytest.raises(covey.SourceError, match="another server key"):
        node.client.get("right", "other")
