"""Metrics, the status page in a real browser, and `covey stats --watch`."""

import json
import re
import signal
import subprocess

import pytest
from helpers import GROUP, Hammer, Holder, make_hot, take, value_of
from servers import program
from web import Browser, fetch

from covey.testing import wait_until

MARKUP = '<img src=x onerror="document.title=1">\\'


def samples(node):
    lines = fetch(node, "/metrics").body.decode().splitlines()
    pairs = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    return {name: float(value) for name, value in pairs}


@pytest.fixture
def browser(cleanup):
    return cleanup.enter_context(Browser())


def test_metrics_pass_promtool_whatever_the_names(make_cluster):
    cluster = make_cluster({MARKUP: {}, "é": {}}, ['no"de'], http=True)
    cluster.start()
    metrics = fetch(cluster.nodes[0], "/metrics").body

    done = subprocess.run(
        [program("promtool"), "check", "metrics"], input=metrics, capture_output=True, check=False
    )

    assert (done.returncode, done.stdout + done.stderr) == (0, b"")
    assert f"covey_entries{{group={json.dumps(MARKUP)}}} 0\n".encode() in metrics


def test_metrics_have_every_counter_and_the_latencies(start):
    cluster = start(2, http=True)
    node = cluster["a"]
    for key in take(3, cluster.keys_of("a")) + take(5, cluster.keys_of("b")):
        node.client.get(GROUP, key)

    found, stats = samples(node), node.client.stats()

    group = f'{{group="{GROUP}"}}'
    for name, count in stats["groups"][GROUP].items():
        assert found.get(f"covey_{name}_total{group}", found.get(f"covey_{name}{group}")) == count
    for name in stats["counters"]:
        assert found.keys() & {f"covey_node_{name}", f"covey_node_{name}_total"}
    for kind, count in ("load", 3), ("peer_fetch", 5):
        family = f"covey_{kind}_duration_seconds"
        buckets = {name: n for name, n in found.items() if name.startswith(f"{family}_bucket")}
        bounds = [float(re.search(r'le="(.*)"', name)[1]) for name in buckets]
        assert (bounds[0], bounds[-2]) == (0.0001, 30) and bounds == sorted(bounds)
        assert list(buckets.values()) == sorted(buckets.values())
        assert max(buckets.values()) == found[f"{family}_count{group}"] == count
        assert 0 < found[f"{family}_sum{group}"] < 60


@pytest.mark.unsanitized
def test_the_page_follows_the_cluster(start, browser):
    cluster = start(http=True, memory="8MiB")
    node = cluster["a"]
    browser.visit(node)
    browser.wait_for("#nodes .state", "up", "up", "up")
    shares = [f"{each['share']:.1%}" for each in node.client.cluster()["nodes"]]
    assert browser.texts("#nodes .share") == shares

    key = next(cluster.keys_of("a"))
    node.client.set(GROUP, key, bytes(1024 * 1024))
    with Hammer(lambda: node.client.get(GROUP, key)):
        browser.wait_for(".hits b", "100.0%")
        line = "document.querySelector('.gets .line').getBBox()"
        wait_until(lambda: browser.evaluate(f"{line}.width * {line}.height > 0"), "a line")
    browser.wait_for(".gets b", "0")
    assert re.fullmatch(r"1\d\.\d% of 8.0 MiB, 1 entries", *browser.texts(".budget"))

    cluster["c"].kill()
    browser.wait_for("#nodes .state", "up", "up", "down")
    cluster.groups[MARKUP] = {}
    node.reload()
    browser.wait_for(".group .name", GROUP, MARKUP)
    node.config_path.write_text("{")
    node.send_signal(signal.SIGHUP)
    browser.wait_for("#warnings li:first-child", "The last reload was refused. The log says why.")
    assert browser.complaints() == []

    node.kill()
    wait_until(lambda: browser.texts("#trouble"), "the page to miss the node")
    node.start()
    browser.wait_for("#trouble")


@pytest.mark.unsanitized
def test_the_page_shows_near_caches_once_there_are_any(start, browser):
    (node,) = start(1, http=True, near_lease="1m")
    browser.visit(node)
    browser.wait_for(".group .name", GROUP)
    assert browser.texts("#leases") + browser.texts(".near") == []
    with Holder(node.endpoint) as holder:
        assert holder.take_lease().keep("key") > 0
        browser.wait_for(".near", "Near caches: 1 keys, 0 recalls")
        browser.wait_for(
            "#leases", "Near caches: 1 leases on this node, 0 recalls not confirmed in time"
        )


@pytest.mark.unsanitized
def test_the_page_looks_up_a_key_once_it_has_the_token(start, origin, browser):
    cluster = start(2, http=True, hot_lease="1m", settings={"gateway": {"token": "sesame"}})
    own, other = next(cluster.keys_of("a", "../a+b &?" + MARKUP)), next(cluster.keys_of("b"))
    browser.visit(cluster["a"])
    browser.wait_for("#sign-in button", "Use token")
    browser.submit("#token", "barley")
    browser.wait_for("#trouble", "The node does not accept that token.")
    assert browser.texts("main") == []
    browser.submit("#token", "sesame")
    browser.wait_for("#node", "a")

    for last_step in ("source", "memory"):
        browser.submit("#key", own)
        browser.wait_for("#way li", "a (owner)", last_step)
        assert browser.texts("#preview") == [value_of(own).decode()]
    browser.submit("#key", other)
    browser.wait_for("#way li", "a", "b (owner)")
    make_hot(cluster["a"], other)
    browser.submit("#key", other)
    browser.wait_for("#way li", "a", "hot copy from b (owner)")
    origin["none"], origin["bad"] = None, OSError(MARKUP)
    browser.submit("#key", "none")
    browser.wait_for("#outcome", "Not found.")
    browser.submit("#key", "bad")
    wait_until(lambda: MARKUP in browser.texts("#outcome")[0], "the source's error")
    assert browser.evaluate("document.images.length") == 0


@pytest.fixture
def watch(binary, cleanup):
    def run(node, *flags):
        command = [binary, "stats", "--watch", "--interval=100ms", "--endpoint", node.endpoint]
        process = subprocess.Popen(
            [*command, *flags], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        cleanup.callback(cleanup.enter_context(process).terminate)
        return process.stdout

    return run


def test_watched_rates_add_up_to_the_requests(start, watch):
    (node,) = start(1)
    reports = map(json.loads, watch(node, "--json"))
    assert next(reports)["per_second"][GROUP]["gets"] == 0

    node.client.get_many(GROUP, range(1000))

    gets = 0.0
    while round(gets) < 1000:
        report = next(reports)
        gets += report["per_second"][GROUP]["gets"] * report["interval_ms"] / 1000
    assert round(gets) == 1000


def test_watching_outlasts_a_restart(start, watch):
    (node,) = start(1)
    lines = watch(node, GROUP)
    rows = (line.split() for line in lines if line.startswith(GROUP))
    assert next(lines).startswith("Node a, version")
    assert next(rows) == [GROUP, "0.0", "-", *["0.0"] * 5, "0", "0", "B"]

    node.kill()
    assert any("unavailable" in line for line in lines)
    node.start()
    with Hammer(lambda: node.client.get(GROUP, "k")):
        assert any(row[2] == "100.0%" and float(row[1]) > 0 for row in rows)
