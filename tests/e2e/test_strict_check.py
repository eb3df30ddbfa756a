"""`covey check --strict`, beside the plain check, which only warns of what may pass."""

import pytest
from helpers import CONF

from covey.testing import Port

QUERY = "SELECT score FROM scores WHERE name = ?"


@pytest.fixture
def fails_only_if_strict(check_source):
    def check(source, cause):
        assert check_source(source)[0] == 0
        code, message = check_source(source, "--strict")
        assert code == 3
        assert cause in message
        assert "sesame" not in message

    return check


@pytest.mark.parametrize("kind", ["postgres", "mariadb"])
def test_a_database_must_let_the_query_run(request, kind, check_source, fails_only_if_strict):
    database = request.getfixturevalue(kind)
    database.sql((CONF / "scores.sql").read_text())
    url = database.add_user("reader")
    assert check_source(database.source(QUERY, url=url), "--strict") == (0, "")

    fails_only_if_strict(database.source(QUERY, url=database.url + "_typo"), "_typo")
    fails_only_if_strict(database.source(QUERY, url=url.replace("hunter2", "x")), "reader")
    source = database.source(QUERY, url=database.add_user("stranger", reads=False))
    code, message = check_source(source, "--strict")
    assert code != 0
    assert "denied" in message


def test_a_function_must_have_its_grants_too(postgres, fails_only_if_strict):
    postgres.sql((CONF / "scores.sql").read_text())
    postgres.sql("""CREATE FUNCTION score(text) RETURNS int LANGUAGE plpgsql
        AS 'BEGIN RETURN (SELECT score FROM scores WHERE name = $1); END'""")
    url = postgres.add_user("caller", reads=False)
    fails_only_if_strict(postgres.source("SELECT score(?)", url=url), "permission denied")


def test_a_view_must_have_its_rows(postgres, fails_only_if_strict):
    postgres.sql("CREATE MATERIALIZED VIEW m AS SELECT 1 AS id WITH NO DATA")
    fails_only_if_strict(postgres.source("SELECT id, ?::text FROM m"), "not been populated")


def test_notify_needs_a_second_connection(postgres, notifying, fails_only_if_strict):
    url = postgres.add_user("lone", connections=1)
    fails_only_if_strict(notifying | {"url": url}, "too many connections")


def test_a_folder_must_be_there(tmp_path, check_source, fails_only_if_strict):
    assert check_source({"type": "dir", "path": tmp_path}, "--strict") == (0, "")
    fails_only_if_strict({"type": "dir", "path": tmp_path / "typo"}, "No such file")


def test_every_loader_must_listen(origin, cleanup, check_source, fails_only_if_strict):
    assert check_source(origin.source(), "--strict") == (0, "")
    absent = cleanup.enter_context(Port()).endpoint
    source = origin.source(endpoint=[origin.endpoint, absent])
    fails_only_if_strict(source, f"{absent} has nothing listening")
    assert origin.loads() == 0
