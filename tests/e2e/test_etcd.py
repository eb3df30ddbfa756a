"""Discovery through etcds that are shared, secured, clustered or silent."""

import json
import signal
import subprocess

import pytest
from discovered import DiscoveredCluster, is_failing, members, settle, wait_for_failure
from etcds import PASSWORD, SecureEtcd, TunedEtcd, encoded, etcd_cluster, make_signed

from covey.testing import ClusterError, wait_until


@pytest.fixture
def cluster(binary, cleanup, tmp_path):
    cluster = DiscoveredCluster(binary, cleanup, tmp_path)
    cluster.discovery = {"interval": "100ms", "lease": "1h"}
    return cluster


@pytest.fixture
def etcd(cluster, cleanup):
    etcd = cleanup.enter_context(TunedEtcd())
    cluster.discovery["etcd"] = etcd.url
    return etcd


def check(binary, file):
    done = subprocess.run([binary, "check", file], capture_output=True, text=True, check=False)
    assert "hunter2" not in done.stderr
    return done


def test_clusters_whose_prefixes_overlap_stay_apart(cluster, etcd):
    strangers = {
        "/covey/note": "tcp://127.0.0.1:1",
        "/covey/tcp://127.0.0.1:2": "tcp://127.0.0.1:3",
        "/covey/tcp://127.0.0.1:4/x": "tcp://127.0.0.1:4",
        "/covey/tcp://127.0.0.1:5": "tcp://127.0.0.1:5\0",
        "/covey/tcp://nonsense": "tcp://nonsense",
    }
    for key, value in strangers.items():
        etcd.call("kv/put", key=key, value=value)
    prefixes = ["/covey/staging/", "/covey2", "/covey/tcp://", "/covey/", "/covey", "/"]
    nodes = {prefix: cluster.start(prefix=prefix) for prefix in prefixes}
    local = cluster.start(f"ipc://{etcd.folder}/node", prefix="/covey/")

    settle(nodes.pop("/covey/"), local)
    for node in nodes.values():
        settle(node)


def test_a_node_registers_as_every_release_expects(cluster, etcd):
    node = cluster.start()
    settle(node)
    [pair] = etcd.call("kv/range", key=f"/covey/{node.endpoint}")["kvs"]
    assert pair["value"] == encoded(node.endpoint)

    node.overrides["cluster"] = "renamed"
    with pytest.raises(ClusterError, match="a change of the cluster's name needs a restart"):
        node.reload()


def test_a_node_that_lost_its_key_gives_the_others_time_to_return(cluster, etcd):
    quick, slow = cluster.start(), cluster.start()
    settle(quick, slow)
    slow.freeze()
    quick.freeze()

    for lease in etcd.post("lease/leases")["leases"]:
        etcd.post("lease/revoke", ID=lease["ID"])
    quick.thaw()
    wait_until(lambda: quick.endpoint in etcd.values("/covey/"), "the node to register again")
    newcomer = "tcp://127.0.0.1:1"
    etcd.call("kv/put", key=f"/covey/{newcomer}", value=newcomer)

    listed = wait_until(lambda: newcomer in (now := members(quick)) and now, "the next list")
    assert slow.endpoint in listed


def test_nodes_move_on_from_a_silent_server_and_a_dead_one(cluster, cleanup):
    first, second, leader = servers = cleanup.enter_context(etcd_cluster(3))
    cluster.discovery |= {"etcd": [server.url for server in servers], "lease": "3s"}
    nodes = [cluster.start()]
    settle(*nodes)

    first.send_signal(signal.SIGSTOP)
    nodes.append(cluster.start())
    settle(*nodes)
    wait_until(lambda: second.watchers() + leader.watchers() >= 2, "the watches to move")

    first.send_signal(signal.SIGCONT)
    second.stop()
    nodes.append(cluster.start(etcd=f"{second.url}, {first.url}"))
    settle(*nodes)
    nodes.pop().stop()
    settle(*nodes)
    wait_until(lambda: not any(map(is_failing, nodes)), "discovery to work")


def test_a_silent_etcd_holds_up_no_start_or_stop(cluster, etcd):
    early = cluster.start()
    settle(early)
    etcd.send_signal(signal.SIGSTOP)

    late = cluster.start()
    wait_for_failure(late, r"(?s)is serving.*no member list yet: 127.0.0.1:\d+ does not answer")
    early.stop()
    late.stop()


def test_a_ca_a_certificate_and_a_user(cluster, cleanup):
    etcd = cleanup.enter_context(SecureEtcd())
    etcd.add_user("covey", "/covey/")
    cluster.discovery |= {"etcd": etcd.url, "user": "covey", "password": PASSWORD, **etcd.files}
    nodes = [cluster.start()]
    settle(*nodes)

    etcd.require_users()
    nodes.append(cluster.start())
    settle(*nodes)
    wait_until(lambda: etcd.watchers() >= 2, "the nodes to watch")
    assert not any("refused" in node.log for node in nodes)

    etcd.stop()  # which forgets its tokens
    etcd.start()
    nodes.append(cluster.start())
    settle(*nodes)


def test_a_token_that_expires_is_replaced(cluster, cleanup, tmp_path):
    key = make_signed(tmp_path, "jwt")["tls_key"]
    etcd = cleanup.enter_context(
        TunedEtcd(f"--auth-token=jwt,priv-key={key},sign-method=ES256,ttl=1s")
    )
    etcd.add_user("covey", "/covey/")
    etcd.require_users()
    cluster.discovery |= {"etcd": etcd.url, "user": "covey", "password": PASSWORD}
    first = cluster.start()
    settle(first)

    later = etcd.post("auth/authenticate", name="covey", password=PASSWORD)["token"]

    def has_expired():
        try:
            etcd.post("kv/range", later, key=encoded("/covey/x"))
        except OSError as refusal:
            refusal.close()
            return True
        return False

    wait_until(has_expired, "the tokens to expire")
    settle(first, cluster.start())
    assert "refused" not in first.log


def test_each_mistake_is_named_and_no_secret_is_shown(binary, cluster, cleanup):
    etcd = cleanup.enter_context(SecureEtcd())
    etcd.add_user("covey", "/covey/")
    etcd.add_user("reader", "/covey/", "READ")
    etcd.require_users()
    right = {"etcd": etcd.url, "user": "covey", "password": PASSWORD, **etcd.files}
    other_ca = make_signed(etcd.folder, "other", "/CN=Test CA")["tls_cert"]
    plain = etcd.url.replace("https://", "http://me:hunter2@")
    mistakes = {
        "needs ca_file": {"ca_file": None},
        "does not fit ca_file": {"ca_file": other_ca},
        "needs tls_cert and tls_key": {"tls_cert": None, "tls_key": None},
        "does not accept tls_cert": make_signed(etcd.folder, "stranger", signer="other"),
        "with no common name": make_signed(etcd.folder, "named", "/CN=covey", signer="ca"),
        "needs https": {"etcd": plain} | dict.fromkeys(etcd.files),
        "set user and password": {"user": None, "password": None},
        "invalid user ID or password": {"password": "hunter2?"},
        "needs readwrite on the prefix": {"prefix": "/other/"},
    }
    for message, wrong in mistakes.items():
        cluster.discovery = {name: value for name, value in (right | wrong).items() if value}
        node = cluster.start()
        wait_for_failure(node, f"has failed, .*{message}")
        node.stop()
        assert "hunter2" not in node.log
        assert message in check(binary, node.config_path).stderr

    cluster.discovery = right
    member = cluster.start()
    settle(member)
    reader = cluster.start(user="reader")
    wait_for_failure(reader, "cannot register in etcd: .*permission denied")
    assert members(reader) == {member.endpoint}

    revision = etcd.post("lease/leases")["header"]["revision"]
    assert check(binary, reader.config_path).returncode == 2
    assert check(binary, member.config_path).returncode == 0
    assert etcd.post("lease/leases")["header"]["revision"] == revision
    etcd.stop()
    unchecked = check(binary, member.config_path)
    assert unchecked.returncode == 0
    assert "warning: etcd could not be checked" in unchecked.stderr


def test_check_finds_the_mistakes_in_the_files(binary, tmp_path):
    make_signed(tmp_path, "a")
    make_signed(tmp_path, "b")
    locked = ["openssl", "pkey", "-in", "a.key", "-out", "locked.key", "-aes128"]
    subprocess.run([*locked, "-passout", "pass:hunter2"], cwd=tmp_path, check=True)
    mistakes = {
        "cannot read ca_file: No such file": {"ca_file": "missing.pem"},
        "ca_file is not a PEM file with a certificate": {"ca_file": "a.key"},
        "tls_key is not a PEM file with a private key": {"tls_cert": "a.pem", "tls_key": "a.pem"},
        "tls_key is not the key of tls_cert": {"tls_cert": "a.pem", "tls_key": "b.key"},
        "tls_key has a pass phrase": {"tls_cert": "a.pem", "tls_key": "locked.key"},
        "needs both tls_cert and tls_key": {"tls_cert": "a.pem"},
        "needs both user and password": {"password": "hunter2"},
        "must start with https://": {"etcd": "http://127.0.0.1:1", "ca_file": "a.pem"},
    }
    for message, wrong in mistakes.items():
        file = tmp_path / "covey.yaml"
        file.write_text(json.dumps({"discovery": {"etcd": "https://127.0.0.1:1"} | wrong}))
        done = check(binary, file)
        assert done.returncode == 2
        assert "covey.yaml:1: " in done.stderr
        assert message in done.stderr
