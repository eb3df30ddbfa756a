"""After a write, no new get waits for the load that the write has detached."""

import pytest
from helpers import GROUP, TIMEOUT_OPTION, wait_for_counter


@pytest.mark.parametrize("kind", ["set", "delete", "flush"])
def test_gets_through_another_node_do_not_wait_for_a_detached_load(start, origin, dial, kind):
    cluster = start(2)
    client, key = dial(cluster["a"]), next(cluster.keys_of("b"))
    origin[key] = "old"
    origin.hold()
    first = client.send("get", GROUP, key, TIMEOUT_OPTION)
    origin.wait_for_loads(1)
    latecomer = client.send("get", GROUP, key, TIMEOUT_OPTION)
    wait_for_counter(cluster["a"], "coalesced", 1)

    origin[key] = "new"
    finish_old_load = origin.let_new_loads_pass()
    arguments = {"set": [key, "new"], "delete": [key], "flush": []}[kind]
    assert client.call(kind, GROUP, *arguments) == ("ok", {"unreached": []})
    after = client.call("get", GROUP, key, {"timeout_ms": 10_000})
    finish_old_load()

    assert after == client.reply(latecomer) == ("ok", b"new")
    assert client.reply(first) == ("ok", b"old")
    assert client.call("get", GROUP, key) == ("ok", b"new")
    assert origin.loads() == (1 if kind == "set" else 2)
