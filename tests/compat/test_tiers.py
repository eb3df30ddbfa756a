"""A released cluster and a current one can each be the other's source."""

import pytest
from helpers import GROUP, Origin, value_of

from covey.testing import Cluster


@pytest.mark.parametrize("batch", [0, 10])
@pytest.mark.parametrize("in_front", ["released", "current"])
def test_a_cluster_loads_from_one_of_another_version(release, current, in_front, batch):
    first, second = (release, current) if in_front == "released" else (current, release)
    with Origin() as origin:
        origin["missing"] = None
        with Cluster({GROUP: {"source": origin.source()}}, 1, binary=second.binary) as back:
            source = {"type": "zmq", "endpoint": back["a"].endpoint, "batch": batch}
            with Cluster({GROUP: {"source": source}}, 1, binary=first.binary) as front:
                found = front["a"].client.get_many(GROUP, ["key", "missing"])
    assert found == {"key": value_of("key")}
