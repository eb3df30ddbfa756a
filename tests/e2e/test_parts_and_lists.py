"""`key_separator` and `rows: many`, in all three databases."""

import json

import pytest
from helpers import GROUP, MIB, SANITIZER, resident_bytes

import covey
from covey.testing import ClusterError

ONE = "SELECT role FROM members WHERE team = ? AND name = ?"
LIST = "SELECT name, role FROM members WHERE team = ? ORDER BY name DESC"
BATCHES = {
    ("mysql", ONE): "SELECT team, name, role FROM members WHERE (team, name) IN (?)",
    ("mysql", LIST): "SELECT team, name, role FROM members WHERE team IN (?) ORDER BY 2 DESC",
    (
        "postgres",
        ONE,
    ): "SELECT team, name, role FROM members WHERE team = ANY($1) AND name = ANY($2)",
    ("postgres", LIST): "SELECT team, name, role FROM members WHERE team = ANY($1) ORDER BY 2 DESC",
}


@pytest.fixture(params=["sqlite", "postgres", "mariadb"])
def database(request):
    database = request.getfixturevalue(request.param)
    database.sql("""CREATE TABLE members (team int, name varchar(20), role varchar(20));
        INSERT INTO members VALUES (1, 'Ann', 'lead'), (1, 'a::b', 'odd'), (1, '', 'blank'),
            (2, 'Ann', 'guest'), (2, 'Bob', NULL)""")
    return database


@pytest.fixture
def sources(database):
    """sources(query) gives a group without a batch_query, and one with it if there is one."""

    def make(query, **settings):
        source = database.source(query, **settings)
        batch_query = BATCHES.get((database.type, query))
        batched = {"batched": source | {"batch_query": batch_query}} if batch_query else {}
        return {name: {"source": each} for name, each in ({"single": source} | batched).items()}

    return make


def test_a_key_is_split_among_the_parameters(sources, make_cluster):
    groups = sources(ONE, key_separator="::")
    cluster = make_cluster(groups, 2)
    cluster.start()
    found = {"1::Ann": b"lead", "2::Ann": b"guest", "1::a::b": b"odd", "1::": b"blank"}
    for group in groups:
        assert cluster.client().get_many(group, [*found, "1::Bob", "3::Ann"]) == found
        for node in cluster:
            with pytest.raises(covey.BadRequestError, match="needs 2 parts") as raised:
                node.client.get_many(group, ["1:Ann", "2::Bob", "1::Ann"])
            assert (list(raised.value.failed), raised.value.found) == (
                ["1:Ann"],
                {"1::Ann": b"lead"},
            )


@pytest.mark.parametrize(
    ("query", "settings", "message"),
    [
        (ONE, {}, "exactly one parameter.*key_separator"),
        (LIST, {"key_separator": ":"}, "2 to 16 parameters"),
        (ONE, {"key_separator": ""}, "key_separator"),
    ],
)
def test_parameters_that_no_key_could_fill_are_refused(
    database, serve_source, query, settings, message
):
    with pytest.raises(ClusterError, match=message):
        serve_source(database.source(query, **settings))


def test_a_list_has_the_rows_in_order(sources, make_cluster):
    groups = sources(LIST, rows="many")
    cluster = make_cluster(groups, 1)
    cluster.start()
    two = [{"name": "Bob", "role": None}, {"name": "Ann", "role": "guest"}]
    for group in groups:
        lists = cluster.client().group(group, codec=covey.JSON).get_many([1, 2, "02", 3])
        assert (len(lists.pop(1)), lists) == (3, {2: two, "02": two, 3: []})


def test_a_list_of_one_column_has_bare_values(database, serve_source):
    query = "SELECT role FROM members WHERE team = ? AND name <> ? ORDER BY name"
    cache = serve_source(database.source(query, rows="many", key_separator="/")).client
    assert cache.get(GROUP, "2/Cy") == b'["guest",null]'


def test_max_value_bounds_a_list_while_it_is_read(database, serve_source):
    database.sql(f"CREATE TABLE n (i int); INSERT INTO n VALUES ({'), ('.join('1' * 100)})")
    tables = " CROSS JOIN ".join(f"n {name}" for name in "abcde")  # 10,000,000,000 rows
    query = f"SELECT 'row' FROM {tables} WHERE a.i = ?"
    node = serve_source(database.source(query, rows="many", timeout="1m"), max_value="100KiB")
    assert node.client.get(GROUP, 0) == b"[]"
    before = resident_bytes(node, "VmHWM")
    with pytest.raises(covey.TooLargeError, match="max_value"):
        node.client.get(GROUP, 1)
    if not SANITIZER:  # which holds on to freed memory
        assert resident_bytes(node, "VmHWM") - before < 64 * MIB
    assert node.client.get(GROUP, 2) == b"[]"


def test_a_list_may_fill_max_value_exactly(database, serve_source):
    query = "SELECT name FROM members WHERE team = ? AND name <> 'Ann' ORDER BY name"
    cache = serve_source(database.source(query, rows="many"), max_value=7).client
    assert json.loads(cache.get(GROUP, 2)) == ["Bob"]
    with pytest.raises(covey.TooLargeError):
        cache.get(GROUP, 1)
