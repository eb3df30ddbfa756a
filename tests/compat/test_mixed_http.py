"""A released node knows no must-revalidate, so it is never left with such a value."""

import pytest
from helpers import GROUP, make_hot, sleep_for, take
from scripted import ScriptedServer, response

import covey
from covey.testing import Cluster


def test_a_released_node_does_not_serve_it_stale(release, current, mixed_binary):
    with ScriptedServer() as server:
        groups = {GROUP: {"ttl": "2s", "stale_if_error": "1h", "source": server.source()}}
        binary = mixed_binary(release, b=current)
        with Cluster(groups, 2, settings={"down_after": "20s"}, binary=binary) as nodes:
            copied, handed = keys = take(2, nodes.keys_of("b"))
            for key in keys:
                server[key] = response("Cache-Control: must-revalidate")
            make_hot(nodes["a"], copied)
            assert nodes["b"].client.get(GROUP, handed) == b"value"
            for key in keys:
                server[key] = response(code=500)
            nodes["b"].stop()
            sleep_for(2)
            for key in keys:
                with pytest.raises(covey.SourceError, match="answered 500"):
                    nodes["a"].client.get(GROUP, key)
