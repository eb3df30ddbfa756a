"""What waits is bounded, and a bound falls only on those who have run into it."""

import pytest
from helpers import GROUP, PATIENT, take


@pytest.mark.parametrize("owner", ["a", "b"])
def test_the_largest_mget_does_not_overload_an_idle_cluster(start, origin, dial, owner):
    cluster = start(2, source=origin.source(batch=1000))
    origin.default = b"v"
    keys = take(10_000, cluster.keys_of(owner, prefix="k" * 4090))

    status, items = dial(cluster["a"]).call("mget", GROUP, keys, PATIENT)

    assert (status, items.count(b"v")) == ("ok", len(keys))
