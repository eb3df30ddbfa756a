"""What people type at the `covey` program, and pipe into it."""

import subprocess

import pytest
from command_line import objects, rows
from helpers import GROUP, TIMEOUT, value_of


def keys_in(done):
    return [each["key"] for each in objects(done)]


def test_delete_takes_keys_from_standard_input(covey, start, origin):
    node = start(1)["a"]
    keys = ["Tom", "Sam", "-"]
    node.client.get_many(GROUP, keys)
    covey("delete", GROUP, "-", input=b"Tom\n", at=node)
    node.client.get_many(GROUP, keys)
    assert [origin.loads(key) for key in keys] == [2, 1, 1]
    covey("delete", GROUP, "--", "-", input=b"Sam\n", at=node)
    node.client.get_many(GROUP, keys)
    assert [origin.loads(key) for key in keys] == [2, 1, 2]


def test_get_takes_each_line_as_it_would_an_argument(covey, start):
    node = start(1)["a"]
    assert covey("get", GROUP, "-", input=b"Tom\r\n", at=node).stdout == value_of("Tom")
    assert len(rows(covey("get", GROUP, "-", "--meta", input=b"a\nb\n", at=node))) == 3
    lines = b"\xef\xbb\xbfa\r\n\r\n\n b c \n-\r" + b"k" * 4096 + b"\nlast"
    done = covey("get", GROUP, "before", "-", "after", "--json", input=lines, at=node)
    assert keys_in(done) == ["before", "a", " b c ", "-", "k" * 4096, "last", "after"]


def test_more_keys_than_a_request_holds(covey, make_cluster):
    node = make_cluster({GROUP: {}}, 1)["a"]
    node.start()
    keys = [f"key-{number}" for number in range(10_500)]
    lines = "\n".join(keys).encode()
    for key in keys[0], keys[-1]:
        node.client.set(GROUP, key, b"v")
    done = covey("get", GROUP, "-", "--json", input=lines, at=node, code=1)
    assert keys_in(done) == keys
    assert [each["key"] for each in objects(done) if each["value"]] == [keys[0], keys[-1]]
    done = covey("delete", GROUP, "-", "--json", input=lines, at=node)
    assert objects(done) == [{"status": "ok", "unreached": []}]
    assert node.counter(GROUP, "entries") == 0
    done = covey("delete", GROUP, "-", "", input=lines, at=node, code=2)
    assert "after 10000 of 10501 keys were deleted" in done.stderr


@pytest.mark.parametrize("command", ["get", "delete"])
@pytest.mark.parametrize(
    ("operands", "lines", "message"),
    [
        ("-", b"", "standard input has no keys"),
        ("k -", b"\r\n\n", "standard input has no keys"),
        ("- -", b"k\n", "- is given twice"),
        ("-", "Tom\r\n".encode("utf-16"), "key 1 of standard input has a NUL"),
        ("-", b"k\n" + b"k" * 4097, "key 2 of standard input is longer than 4096 bytes"),
    ],
    ids=["empty", "blank", "twice", "utf-16", "long"],
)
def test_input_that_is_no_keys_is_refused_before_any_is_sent(
    covey, command, operands, lines, message
):
    assert message in covey(command, GROUP, *operands.split(), input=lines, code=2).stderr


@pytest.mark.parametrize(("words", "code"), [("get {} -", 3), ("bench {} --trace -", 2)])
def test_a_closed_standard_input_is_not_taken_for_a_socket(binary, start, words, code):
    line = f'"$0" {words.format(GROUP)} --endpoint {start(1)["a"].endpoint} <&-'
    done = subprocess.run(
        ["sh", "-c", line, binary], capture_output=True, text=True, timeout=TIMEOUT, check=False
    )
    assert done.returncode == code and "Bad file descriptor" in done.stderr


def test_ping_names_the_node_that_answers(covey, start, nobody):
    node = start(1)["a"]
    both = f"{nobody}, {node.endpoint}".replace("tcp://", "")
    said = covey("ping", default=both).stdout.decode()
    assert said.startswith("Node a, version ")
    assert said.endswith(f" answers at {node.endpoint}\n")
    [pong] = objects(covey("ping", "--json", at=node))
    assert (pong["node"], pong.keys()) == ("a", {"node", "version", "protocol"})
    assert f"{nobody} has nothing listening" in covey("ping", code=3).stderr


def test_an_endpoint_without_its_scheme_is_the_same_endpoint(covey, make_cluster):
    cluster = make_cluster({GROUP: {}}, 2)
    short = {node.name: node.endpoint.removeprefix("tcp://") for node in cluster}
    cluster["a"].overrides["nodes"] = short
    cluster.start()
    done = covey("cluster", "--wait", default=short["a"])
    assert [row[1] for row in rows(done)[1:3]] == cluster.endpoints
    assert b"differ" not in done.stdout


def test_a_wrong_group_gets_the_nearest_one_or_the_list(covey, make_cluster):
    cluster = make_cluster({"scores": {}, "users": {}}, 1)
    cluster.start()
    for command in ["get k", "get k --meta", "set k v", "delete k", "flush", "stats", "bench"]:
        name, *rest = command.split()
        done = covey(name, "socres", *rest, at=cluster["a"], code=3)
        assert 'there is no group "socres"; did you mean "scores"?' in done.stderr, command
    assert "the groups are scores, users" in covey("flush", "x", at=cluster["a"], code=3).stderr
