"""Nothing listens beyond loopback unprotected, and the gateway is no way around the keys."""

import http.client
import json
import re
import shutil
import ssl
import subprocess

import pytest
from helpers import GROUP, TIMEOUT, threads_named, value_of
from isolation import isolated
from servers import make_certificate
from web import connect, fetch, read_response, request

from covey.testing import Cluster, ClusterError, wait_until

AT = f"/cache/{GROUP}/k"
LOOKUP = f"/lookup?group={GROUP}&key=k"
DATA = [("GET", AT), ("HEAD", AT), ("PUT", AT), ("DELETE", AT), ("GET", LOOKUP)]
KEYS = {"key": "cluster.key_secret"}


@pytest.fixture
def check(binary, tmp_path):
    """What `covey check` says against a config, or nothing. It listens nowhere."""
    subprocess.run([binary, "keygen", tmp_path / "cluster"], check=True, capture_output=True)

    def run(*flags, **config):
        (tmp_path / "covey.yaml").write_text(json.dumps(config))
        command = [binary, "check", tmp_path / "covey.yaml", *flags]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.returncode == (2 if done.stderr else 0)
        return done.stderr

    return run


def test_only_loopback_goes_without_keys_or_a_token(check):
    def listing(**more):
        return {"a": "ipc://a.sock", "b": {"endpoint": "tcp://127.0.0.1:7001"} | more}

    for host in ("127.0.0.1", "127.9.9.9", "localhost", "[::1]", "[0:0:0:0:0:0:0:1]"):
        assert check(nodes=listing(bind=f"tcp://{host}:7001", http=f"{host}:8001")) == ""
    for host in ("*", "0.0.0.0", "[::]", "192.0.2.1", "cache.example", "127.0.0.1.example"):
        nodes = listing(bind=f"tcp://{host}:7001")
        assert "covey keygen" in check(nodes=nodes, gateway={"token": "t"})
        assert check(nodes=nodes, security=KEYS) == check(nodes=nodes, security={"insecure": True})
        assert check("--node", "a", nodes=nodes) == check(nodes=nodes, security=KEYS) == ""
        nodes = listing(http=f"{host}:8001")
        assert "with no token" in check(nodes=nodes, security=KEYS)
        assert "insecure: true" in check(nodes=listing(), gateway={"listen": f"{host}:8001"})
        assert check(nodes=nodes, gateway={"token": "t"}) == ""
    found = {"dns": "covey.example:7001"}
    assert "no keys" in check("--endpoint", "tcp://192.0.2.1:7001", discovery=found)
    assert "no token" in check(discovery=found, gateway={"listen": "*:8001"})


def test_settings_that_would_protect_nothing_are_refused(check, tmp_path):
    (tmp_path / "other").mkdir()
    certificate, _ = make_certificate(tmp_path)
    _, other_key = make_certificate(tmp_path / "other")
    nodes = {"a": {"endpoint": "ipc://a.sock", "http": "127.0.0.1:8001"}}
    loader = {"type": "zmq", "endpoint": "ipc://loader.sock"}

    for settings, message in [
        ({"security": {"read": "cluster.key"}}, 'read needs "key"'),
        ({"security": {"key": "cluster.key"}}, "no valid secret-key"),
        ({"security": KEYS | {"write": "gone.key"}}, "gone.key: No such file"),
        ({"security": KEYS | {"read": "."}}, "one key has two roles"),
        ({"security": {"insecure": "maybe"}}, "one of false, true"),
        ({"gateway": {"token": ""}}, "token must be"),
        ({"gateway": {"token": "open sesame"}}, "no space"),
        ({"gateway": {"base_path": "cache"}}, "a path such as /cache"),
        ({"gateway": {"tls_cert": str(certificate)}}, "both tls_cert and tls_key"),
        ({"gateway": {"tls_cert": "cluster.key", "tls_key": "cluster.key"}}, "not a PEM file"),
        ({"gateway": {"tls_cert": str(certificate), "tls_key": str(other_key)}}, "do not match"),
        ({"groups": {"g": {"source": loader | KEYS}}}, 'needs "server_key"'),
        ({"groups": {"g": {"source": loader | {"server_key": "cluster.key"}}}}, 'needs a "key"'),
    ]:
        said = check(nodes=nodes, **settings)
        assert "covey.yaml:1: " in said and message in said and "sesame" not in said


@isolated
def test_a_node_neither_starts_nor_reloads_unprotected(binary, cleanup, tmp_path):
    (node,) = cluster = Cluster({GROUP: {}}, 1, binary=binary, directory=tmp_path)
    cleanup.callback(cluster.close)
    node.listing.update(bind=node.endpoint.replace("127.0.0.1", "*"), http="*:8001")
    with pytest.raises(ClusterError, match=r"(?s)status 2.*beyond loopback with no keys"):
        node.start()

    node.overrides["security"] = {"insecure": True}
    node.start()
    assert request("127.0.0.1:8001", "PUT", AT, b"v", Host="cache.example").code == 200
    del node.overrides["security"]
    with pytest.raises(ClusterError, match="beyond loopback"):
        node.reload()


def test_a_node_with_keys_serves_no_data_without_a_token(check, start):
    (node,) = start(1, http=True, settings={"security": KEYS})

    for method, path in DATA:
        assert fetch(node, path, method, Authorization="Bearer ").code == 403
    assert "gateway.token" in fetch(node, AT).json["message"]
    assert [fetch(node, path).code for path in ("/", "/readyz", "/metrics")] == [200] * 3
    assert node.counter(GROUP, "gets") == node.counter(GROUP, "sets") == 0


def test_a_web_site_cannot_read_an_open_gateway_under_its_own_name(start):
    (node,) = start(1, http=True)
    for method, path in DATA:
        assert fetch(node, path, method, Host="site.example:8001").code == 403
    for host in ("localhost", "LOCALHOST:8001", "[::1]:8001"):
        assert fetch(node, AT, Host=host).code == 200


def test_the_token_guards_all_but_health_and_can_be_changed(check, start):
    settings = {"security": KEYS, "gateway": {"token": "sesame"}, "log": "debug"}
    (node,) = start(1, http=True, settings=settings)
    wrong = ["", "Bearer", "Bearer sesam", "Bearer sesame2", "Basic sesame", "Bearer " + "s" * 9000]

    for method, path in [*DATA, ("GET", "/metrics"), ("GET", "/status.json")]:
        assert {fetch(node, path, method, Authorization=each).code for each in wrong} == {401}
        assert fetch(node, path, method, Authorization="bearer sesame").code == 200
    assert fetch(node, "/cache/unknown/k").headers["WWW-Authenticate"].startswith("Bearer")
    assert [fetch(node, path).code for path in ("/", "/healthz", "/readyz")] == [200] * 3

    connection = connect(node.listing["http"])

    def code_with(token):
        connection.request("GET", AT, headers={"Authorization": f"Bearer {token}"})
        return read_response(connection).code

    assert code_with("sesame") == 200
    node.overrides["gateway"] = {"token": "barley"}
    node.reload()
    assert (code_with("sesame"), code_with("barley")) == (401, 200)
    assert "sesame" not in node.log and "barley" not in node.log
    connection.close()


def test_the_gateway_sleeps_during_an_unfinished_handshake(start, tmp_path):
    certificate, key = make_certificate(tmp_path)
    (node,) = start(1, http=True, settings={"gateway": {"tls_cert": certificate, "tls_key": key}})

    [thread] = wait_until(lambda: threads_named(node, "covey-http"), "the gateway's thread")

    def sleeps():
        return int(
            re.search(r"\nvoluntary_ctxt_switches:\s*(\d+)", (thread / "status").read_text())[1]
        )

    connection = connect(node.listing["http"])
    connection.send(b"\x16")
    before = sleeps()

    wait_until(lambda: sleeps() > before + 10, "the thread to sleep", 15)
    assert fetch(node, AT, tls=ssl.create_default_context(cafile=certificate)).code == 200
    connection.close()


def test_tls_and_a_renewed_certificate(start, tmp_path):
    certificate, key = make_certificate(tmp_path)
    (node,) = start(1, http=True, settings={"gateway": {"tls_cert": certificate, "tls_key": key}})
    old = ssl.create_default_context(cafile=shutil.copy(certificate, tmp_path / "old.pem"))
    connection = connect(node.listing["http"], old)
    connection.connect()
    connection.sock.settimeout(TIMEOUT)
    assert fetch(node, AT, tls=old).body == value_of("k")
    with pytest.raises((OSError, http.client.HTTPException)):
        fetch(node, AT)

    make_certificate(tmp_path)
    node.reload()

    new, large = ssl.create_default_context(cafile=certificate), bytes(range(256)) * 8192
    assert fetch(node, AT, "PUT", large, tls=new).code == 200
    with pytest.raises(ssl.SSLCertVerificationError):
        fetch(node, AT, tls=old)
    connection.request("GET", AT)
    assert read_response(connection).body == large
    connection.close()
