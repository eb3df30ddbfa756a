"""A released node would not wait for a dead peer's leases, so none is granted beside one."""

from helpers import GROUP, Dealer, Holder

from covey.testing import Cluster


def test_leases_end_when_a_released_node_comes_and_start_when_it_is_upgraded(
    release, current, mixed_binary
):
    settings = {"down_after": "20s"}
    with (
        Cluster({GROUP: {}}, 2, settings=settings, binary=mixed_binary(current)) as cluster,
        Holder(cluster["a"].endpoint) as holder,
        Dealer(cluster["b"].endpoint) as writer,
    ):
        key = next(cluster.keys_of("a"))
        holder.result("set", GROUP, key, "old")
        cluster["b"].stop()
        cluster.groups[GROUP]["near_lease"] = "1m"
        cluster.reload()
        assert holder.take_lease().keep(key) > 0

        del cluster.groups[GROUP]["near_lease"]  # which the release does not know
        mixed_binary(current, b=release)
        cluster["b"].start()
        assert holder.next_recall()["group"] is None
        write = writer.send("delete", GROUP, key)
        assert holder.next_recall()["keys"] == [key.encode()]
        assert not writer.has_replied(write)
        holder.result("end_lease", holder.lease)
        assert writer.reply(write) == ("ok", {"unreached": []})

        assert writer.call("lease", None, 0)[0] == "bad_request"
        assert not holder.result("lease", None, 0)["new"]
        cluster["b"].stop()
        assert not holder.result("lease", None, 0)["new"]
        mixed_binary(current)
        cluster["b"].start()
        holder.take_lease()
