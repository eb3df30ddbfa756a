"""Many requests in flight, served by the front end or by workers, on values of every size."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import GROUP, MIB, TIMEOUT_OPTION

# Where an entry's layout changes, for a key of three bytes, and where a reply's does.
SIZES = [0, 1, 255, 256, 1024, 1025, 32_764, 32_765, 65_535, 65_536, 300_000, 2 * MIB]


@pytest.fixture(params=[0, 3], ids=["default workers", "three workers"])
def node(request, make_cluster):
    cluster = make_cluster({GROUP: {"memory": "64MiB"}}, 1, workers=request.param)
    cluster.start()
    return cluster["a"]


def value(size, version):
    return (version.to_bytes(4, "big") * (size // 4 + 1))[:size]


def replies_to(dealer, count):
    replies = {reply[0]: reply[1:] for reply in (dealer.receive() for _ in range(count))}
    assert len(replies) == count
    return replies


def test_each_request_of_a_mix_gets_its_own_reply(node, dial):
    dealer, chance = dial(node), random.Random(1)
    held = {f"{at:03}": value(size, at) for at, size in enumerate(SIZES)}
    for key, each in held.items():
        node.client.set(GROUP, key, each)
    keys, expected, written = list(held), {}, {}
    for number in range(1500):
        key, choice = chance.choice(keys[: -1 if number % 50 else None]), chance.random()
        if choice < 0.45:
            expected[dealer.send("get", GROUP, key)] = ["ok", held[key]]
        elif choice < 0.5:
            expected[dealer.send("mget", GROUP, [key, "absent", key])] = [
                "ok",
                [held[key], None, held[key]],
            ]
        elif choice < 0.55:
            expected[dealer.send("get", GROUP, "absent")] = ["not_found", None]
        elif choice < 0.6:
            expected[dealer.send("delete", GROUP, "absent")] = ["ok", {"unreached": []}]
        else:
            written[f"w{number}"] = value(chance.choice(SIZES[:6]), number)
            request = dealer.send("set", GROUP, f"w{number}", written[f"w{number}"], TIMEOUT_OPTION)
            expected[request] = ["ok", {"unreached": []}]
        if len(expected) == 250:
            assert replies_to(dealer, 250) == expected
            expected.clear()

    assert node.client.get_many(GROUP, list(written)) == written
    assert node.counter(GROUP, "sets") == len(held) + len(written)


def test_readers_of_a_large_value_get_their_own_heads_while_it_is_replaced(node, dial):
    size = 200_000
    node.client.set(GROUP, "large", value(size, 0))

    def read(dealer):
        for _ in range(40):
            asked = [dealer.send("get", GROUP, "large") for _ in range(4)]
            replies = replies_to(dealer, len(asked))
            for status, found in map(replies.get, asked):
                assert (status, found) == ("ok", found[:4] * (size // 4))

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read, dial(node)) for _ in range(3)]
        for version in range(1, 100):
            node.client.set(GROUP, "large", value(size, version))
            assert node.client.get(GROUP, "large") == value(size, version)
        for reader in readers:
            reader.result()

    assert node.counter(GROUP, "gets") == node.counter(GROUP, "hits") == 3 * 40 * 4 + 99


def test_a_large_reply_with_meta_names_the_owner(node):
    node.client.set(GROUP, "large", value(MIB, 7))
    found = node.client.get_with_meta(GROUP, "large")
    assert (found.value, found.owner, found.via) == (value(MIB, 7), "a", "cache")
