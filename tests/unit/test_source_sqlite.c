/* The sqlite source and the row rules, against real files. */
#include "unit/source_rig.h"

#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define ENDLESS                                                                                    \
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) "                             \
    "SELECT i FROM n WHERE i = CAST(? AS INTEGER) LIMIT 1"

struct database {
    char path[64];
    sqlite3 *writer;
};

static void execute(const struct database *database, const char *sql) {
    if (sqlite3_exec(database->writer, sql, NULL, NULL, NULL) != SQLITE_OK)
        fail_msg("%s", sqlite3_errmsg(database->writer));
}

static struct database create(const char *sql) {
    struct database database = {.path = P_tmpdir "/covey-sqlite-XXXXXX"};
    assert_int_equal(close(mkstemp(database.path)), 0);
    assert_int_equal(sqlite3_open(database.path, &database.writer), SQLITE_OK);
    execute(&database, "PRAGMA synchronous = OFF");
    execute(&database, sql);
    return database;
}

static struct database create_scores(void) {
    return create("CREATE TABLE scores(name TEXT, score INTEGER);"
                  "INSERT INTO scores VALUES ('Tom', 630), ('Nil', NULL), ('Two', 1), ('Two', 2)");
}

static void drop(struct database *database) {
    sqlite3_close(database->writer);
    unlink(database->path);
}

static struct source_settings settings_for(const struct database *database, const char *query) {
    return (struct source_settings){
        .type = "sqlite", .path = database->path, .query = query, .timeout = FOREVER};
}

static struct source_settings score_settings(const struct database *database) {
    return settings_for(database, "SELECT score FROM scores WHERE name = ?");
}

/* A NULL `expected.data` stands for not found. */
static void expect(const struct database *database, const char *query, covey_bytes key,
                   covey_bytes expected) {
    struct source_rig *rig = rig_start(settings_for(database, query));
    const covey_load *load = rig_load(rig, key);
    if (expected.data)
        assert_loaded(load, expected);
    else
        assert_int_equal(load->status, COVEY_NOT_FOUND);
    rig_free(rig);
}

#define NOTHING bytes_of(NULL, 0)

TEST(one_row_is_the_value_none_or_null_is_not_found_and_two_are_an_error) {
    struct database database = create_scores();
    struct source_rig *rig = rig_start(score_settings(&database));
    assert_loaded(rig_load(rig, LITERAL("Tom")), LITERAL("630"));
    assert_int_equal(rig_load(rig, LITERAL("Ann"))->status, COVEY_NOT_FOUND);
    assert_int_equal(rig_load(rig, LITERAL("Nil"))->status, COVEY_NOT_FOUND);
    assert_int_equal(rig_load(rig, LITERAL("' OR name = 'Tom"))->status, COVEY_NOT_FOUND);
    assert_failed(rig_load(rig, LITERAL("Two")), COVEY_SOURCE_ERROR,
                  "more than one row for the key \"Two\"");
    assert_loaded(rig_load(rig, LITERAL("Tom")), LITERAL("630"));
    rig_free(rig);
    drop(&database);
}

TEST(keys_match_columns_of_every_type) {
    struct database database =
        create("CREATE TABLE t(text TEXT, number INTEGER, blob BLOB, untyped, v);"
               "INSERT INTO t VALUES ('a', 9007199254740993, x'616263', -7, 'one'),"
               "(CAST(x'6100ff' AS TEXT), 9007199254740992, x'00ff00', 'seven', 'two')");
    expect(&database, "SELECT v FROM t WHERE text = ?", LITERAL("a"), LITERAL("one"));
    expect(&database, "SELECT v FROM t WHERE text = ?", LITERAL("a\0\xff"), LITERAL("two"));
    expect(&database, "SELECT v FROM t WHERE text = ?", LITERAL("a\0"), NOTHING);
    expect(&database, "SELECT v FROM t WHERE number = ?", LITERAL("9007199254740993"),
           LITERAL("one"));
    expect(&database, "SELECT v FROM t WHERE number = ?", LITERAL("abc"), NOTHING);
    expect(&database, "SELECT v FROM t WHERE blob=?", LITERAL("abc"), LITERAL("one"));
    expect(&database, "SELECT v FROM t WHERE :key\n== blob", LITERAL("\0\xff\0"), LITERAL("two"));
    expect(&database, "SELECT v FROM t WHERE untyped = ?", LITERAL("-7"), LITERAL("one"));
    expect(&database, "SELECT v FROM t WHERE untyped = ?", LITERAL("-7x"), NOTHING);
    expect(&database, "SELECT v FROM t WHERE untyped = ?1 OR text = ?1", LITERAL("seven"),
           LITERAL("two"));
    drop(&database);
}

TEST(a_key_stays_text_in_a_comparison_of_order) {
    struct database database = create_scores();
    const char *query = "SELECT name FROM scores WHERE name <= ? ORDER BY name DESC LIMIT 1";
    expect(&database, query, LITERAL("Pat"), LITERAL("Nil"));
    expect(&database, query, LITERAL("Ann"), NOTHING);
    drop(&database);
}

TEST(the_parts_of_a_key_match_columns_of_different_types) {
    struct database database =
        create("CREATE TABLE t(a, b, c, d, e, v);"
               "INSERT INTO t VALUES (1, '2', x'33', 4, 'e', 'mixed'), ('a', 'b', 'c', 'd', '', 0),"
               "(x'61', 2, 'c', x'64', x'', 'blobs')");
    struct source_settings settings = settings_for(
        &database, "SELECT v FROM t WHERE a = ? AND b = ? AND c = ? AND d = ? AND e = ?");
    settings.key_separator = ":";
    struct source_rig *rig = rig_start(settings);
    assert_loaded(rig_load(rig, LITERAL("1:2:3:4:e")), LITERAL("mixed"));
    assert_loaded(rig_load(rig, LITERAL("a:b:c:d:")), LITERAL("0"));
    assert_loaded(rig_load(rig, LITERAL("a:2:c:d:")), LITERAL("blobs"));
    assert_int_equal(rig_load(rig, LITERAL("1:2:3:4:5"))->status, COVEY_NOT_FOUND);
    assert_failed(rig_load(rig, LITERAL("1:2")), COVEY_BAD_REQUEST, "needs 5 parts");
    rig_free(rig);
    drop(&database);
}

TEST(an_empty_list_is_given_only_after_every_form_of_the_key) {
    struct database database = create("CREATE TABLE t(owner, name);"
                                      "INSERT INTO t VALUES (7, 'a'), (7, 'b'), (x'38', NULL)");
    struct source_settings settings = settings_for(
        &database, "SELECT name FROM t WHERE owner = ? AND coalesce(name, '') <= ? ORDER BY 1");
    settings.key_separator = "/";
    settings.rows = ROWS_MANY;
    struct source_rig *rig = rig_start(settings);
    assert_loaded(rig_load(rig, LITERAL("7/z")), LITERAL("[\"a\",\"b\"]"));
    assert_loaded(rig_load(rig, LITERAL("8/z")), LITERAL("[null]"));
    assert_loaded(rig_load(rig, LITERAL("7/A")), LITERAL("[]"));
    rig_free(rig);
    drop(&database);
}

TEST(an_endless_list_stops_at_max_value) {
    struct database database = create_scores();
    struct source_settings settings = settings_for(
        &database, "WITH RECURSIVE n(i) AS (SELECT ? UNION ALL SELECT i FROM n) SELECT i FROM n");
    settings.rows = ROWS_MANY;
    struct source_rig *rig = rig_start(settings);
    assert_failed(rig_load(rig, LITERAL("k")), COVEY_TOO_LARGE, "max_value");
    rig_free(rig);
    drop(&database);
}

TEST(a_row_has_the_columns_that_the_last_migration_left) {
    static const char *const steps[][2] = {
        {"SELECT 1", "{\"a\":1,\"b\":2}"},
        {"ALTER TABLE t ADD c DEFAULT 3", "{\"a\":1,\"c\":3,\"b\":2}"},
        {"ALTER TABLE t RENAME c TO d", "{\"a\":1,\"d\":3,\"b\":2}"},
        {"CREATE TABLE n AS SELECT d, a FROM t; DROP TABLE t; ALTER TABLE n RENAME TO t",
         "{\"d\":3,\"a\":1,\"b\":2}"},
        {"ALTER TABLE t DROP d", "{\"a\":1,\"b\":2}"},
        {"ALTER TABLE t ADD b", NULL},
        {"ALTER TABLE t RENAME b TO e", "{\"a\":1,\"e\":null,\"b\":2}"},
    };
    static const char *const modes[] = {"PRAGMA journal_mode = DELETE",
                                        "PRAGMA journal_mode = WAL"};
    for (size_t mode = 0; mode < COUNT_OF(modes); mode++) {
        struct database database = create(modes[mode]);
        execute(&database, "CREATE TABLE t(a); INSERT INTO t VALUES (1)");
        struct source_rig *rig =
            rig_start(settings_for(&database, "SELECT *, 2 AS b FROM t WHERE a = ?"));
        for (size_t i = 0; i < COUNT_OF(steps); i++) {
            execute(&database, steps[i][0]);
            const covey_load *load = rig_load(rig, LITERAL("1"));
            if (steps[i][1])
                assert_loaded(load, covey_text(steps[i][1]));
            else
                assert_failed(load, COVEY_SOURCE_ERROR, "two columns named \"b\"");
        }
        rig_free(rig);
        drop(&database);
    }
}

TEST(a_lone_column_is_given_exactly) {
    struct database database = create_scores();
    covey_bytes key = LITERAL("k");
    expect(&database, "SELECT x'00ff0a' WHERE ? NOT NULL", key, LITERAL("\0\xff\n"));
    expect(&database, "SELECT x'' WHERE ? NOT NULL", key, LITERAL(""));
    expect(&database, "SELECT '' WHERE ? NOT NULL", key, LITERAL(""));
    expect(&database, "SELECT 0.1 + 0.2 WHERE ? NOT NULL", key, LITERAL("0.30000000000000004"));
    expect(&database, "SELECT ?", LITERAL("\"\0\xff"), LITERAL("\"\0\xff"));
    drop(&database);
}

TEST(several_columns_become_json_that_loses_nothing) {
    struct database database = create_scores();
    expect(&database,
           "SELECT 9223372036854775807 AS most, -9223372036854775807 - 1 AS least, 2.0 AS whole,"
           " 0.1 AS tenth, 1e300 AS huge, -1e999 AS beyond, NULL AS \"no\"\"ne\", ? AS key",
           LITERAL("\"\\\n\0\x1f\xc3\xa9"),
           LITERAL("{\"most\":9223372036854775807,\"least\":-9223372036854775808,\"whole\":2.0,"
                   "\"tenth\":0.1,\"huge\":1e+300,\"beyond\":-9e999,\"no\\\"ne\":null,"
                   "\"key\":\"\\\"\\\\\\n\\u0000\\u001f\xc3\xa9\"}"));
    expect(&database, "SELECT x'' AS a, x'66' AS b, x'666f' AS c, x'fbff00' AS d, ? AS e",
           LITERAL("caf\xe9"),
           LITERAL("{\"a\":{\"base64\":\"\"},\"b\":{\"base64\":\"Zg==\"},"
                   "\"c\":{\"base64\":\"Zm8=\"},\"d\":{\"base64\":\"+/8A\"},"
                   "\"e\":{\"base64\":\"Y2Fm6Q==\"}}"));
    expect(&database, "SELECT NULL AS a, NULL AS b WHERE ? NOT NULL", LITERAL("k"),
           LITERAL("{\"a\":null,\"b\":null}"));
    drop(&database);
}

TEST(a_value_past_max_value_is_too_large) {
    struct database database = create_scores();
    const char *queries[] = {"SELECT zeroblob(?)", "SELECT 1, zeroblob(?)"};
    for (size_t i = 0; i < COUNT_OF(queries); i++) {
        struct source_rig *rig = rig_start(settings_for(&database, queries[i]));
        assert_int_equal(rig_load(rig, LITERAL("100"))->status, COVEY_OK);
        assert_failed(rig_load(rig, LITERAL("1001")), COVEY_TOO_LARGE, "max_value");
        rig_free(rig);
    }
    drop(&database);
}

TEST(no_lock_is_held_between_loads) {
    struct database database = create_scores();
    struct source_rig *rig = rig_start(score_settings(&database));
    assert_int_equal(rig_load(rig, LITERAL("Two"))->status, COVEY_SOURCE_ERROR);
    execute(&database, "UPDATE scores SET score = 631");
    assert_loaded(rig_load(rig, LITERAL("Tom")), LITERAL("631"));
    rig_free(rig);
    drop(&database);
}

TEST(a_load_waits_for_a_writer_until_the_timeout) {
    struct database database = create_scores();
    struct source_settings settings = score_settings(&database);
    struct source_rig *long_timeout = rig_start(settings);
    settings.timeout = 500 * MILLISECOND;
    struct source_rig *hasty = rig_start(settings);
    execute(&database, "BEGIN EXCLUSIVE; UPDATE scores SET score = 631");

    covey_load *waiting = rig_begin(long_timeout, LITERAL("Tom"));
    assert_failed(rig_load(hasty, LITERAL("Tom")), COVEY_TIMEOUT, "still locked");
    assert_int_equal(source_check(&settings, &hasty->log, NULL), COVEY_OK);
    assert_int_equal(hasty->warnings, 1);
    execute(&database, "COMMIT");
    assert_loaded(rig_await(long_timeout, waiting), LITERAL("631"));
    rig_free(long_timeout);
    rig_free(hasty);
    drop(&database);
}

TEST(a_query_is_interrupted_by_the_timeout_and_by_stopping) {
    struct database database = create_scores();
    struct source_settings settings = settings_for(&database, ENDLESS);
    struct source_rig *stopped = rig_start(settings);
    const covey_load *endless = rig_begin(stopped, LITERAL("0"));
    settings.timeout = 500 * MILLISECOND;
    struct source_rig *hasty = rig_start(settings);
    assert_failed(rig_load(hasty, LITERAL("0")), COVEY_TIMEOUT,
                  "still running after the source's timeout of 500ms");
    rig_stop_source(stopped);
    assert_failed(endless, COVEY_UNAVAILABLE, "stopping");
    assert_loaded(rig_load(hasty, LITERAL("3")), LITERAL("3"));
    rig_free(stopped);
    rig_free(hasty);
    drop(&database);
}

TEST(changes_to_the_schema_and_the_file_are_followed) {
    struct database database = create_scores();
    struct source_rig *rig = rig_start(score_settings(&database));
    assert_loaded(rig_load(rig, LITERAL("Tom")), LITERAL("630"));

    struct database next = create_scores();
    execute(&next, "UPDATE scores SET score = 700");
    assert_int_equal(rename(next.path, database.path), 0);
    assert_loaded(rig_load(rig, LITERAL("Tom")), LITERAL("700"));
    assert_int_equal(rename(database.path, next.path), 0);
    assert_failed(rig_load(rig, LITERAL("Tom")), COVEY_SOURCE_ERROR, "No such file");
    assert_int_equal(rename(next.path, database.path), 0);
    assert_loaded(rig_load(rig, LITERAL("Tom")), LITERAL("700"));

    sqlite3_close(database.writer);
    assert_int_equal(sqlite3_open(database.path, &database.writer), SQLITE_OK);
    execute(&database, "DROP TABLE scores");
    assert_failed(rig_load(rig, LITERAL("Tom")), COVEY_SOURCE_ERROR, "no such table: scores");
    rig_free(rig);
    drop(&next);
    drop(&database);
}

TEST(many_threads_read_at_once) {
    struct database database = create_scores();
    struct source_settings settings = score_settings(&database);
    settings.concurrency = 8;
    struct source_rig *rig = rig_start(settings);
    for (int i = 0; i < 1000; i++)
        rig_begin(rig, LITERAL("Tom"));
    for (int i = 0; i < 1000; i++)
        assert_loaded(rig_await(rig, &rig->loads[i]), LITERAL("630"));
    rig_free(rig);
    drop(&database);
}

static void expect_refusal(struct source_settings settings, const char *part) {
    covey_error error;
    assert_int_equal(source_check(&settings, NULL, &error), COVEY_BAD_REQUEST);
    assert_contains(error.message, part);
}

TEST(check_names_what_is_wrong_with_a_query) {
    static const char *const mistakes[][2] = {
        {"SELECT scroe FROM scores WHERE name = ?", "no such column: scroe"},
        {"SELECT \"scroe\" FROM scores WHERE name = ?", "no such column: scroe"},
        {"SELEKT ?", "does not prepare"},
        {" -- nothing", "is empty"},
        {"DELETE FROM scores WHERE name = ? RETURNING score", "not read-only"},
        {"SELECT ?; SELECT 1", "several statements"},
        {"SELECT ?; rubbish", "several statements"},
        {"SELECT score FROM scores", "exactly one parameter, for the key, and has 0"},
        {"SELECT ? + ?", "exactly one parameter, for the key, and has 2"},
        {"ATTACH ? AS other", "no columns"},
        {"SELECT name, score, name FROM scores WHERE name = ?", "two columns named \"name\""},
    };
    struct database database = create_scores();
    for (size_t i = 0; i < COUNT_OF(mistakes); i++)
        expect_refusal(settings_for(&database, mistakes[i][0]), mistakes[i][1]);
    struct source_settings fine = settings_for(&database, "SELECT ?1 || ?1; -- twice\n;");
    assert_int_equal(source_check(&fine, NULL, NULL), COVEY_OK);
    drop(&database);
}

TEST(check_names_what_is_wrong_with_a_file) {
    struct database database = create_scores();
    struct source_settings settings = score_settings(&database);
    drop(&database);
    expect_refusal(settings, "No such file");
    assert_int_equal(access(database.path, F_OK), -1);
    settings.path = COVEY_SOURCE_DIR;
    expect_refusal(settings, "not a file");
    settings.path = COVEY_SOURCE_DIR "/CMakeLists.txt";
    expect_refusal(settings, "not a database");
}

TEST(a_strict_check_fails_for_a_lock_or_a_damaged_table) {
    struct database database = create_scores();
    struct source_settings settings = score_settings(&database);
    covey_error error;
    assert_int_equal(source_check_strictly(&settings, NULL, NULL), COVEY_OK);
    struct source_settings picky = settings_for(&database, "SELECT json(? || 'x')");
    assert_int_equal(source_check_strictly(&picky, NULL, NULL), COVEY_OK);

    execute(&database, "BEGIN EXCLUSIVE");
    settings.timeout = 20 * MILLISECOND;
    assert_int_equal(source_check_strictly(&settings, NULL, &error), COVEY_UNAVAILABLE);
    assert_contains(error.message, "still locked");
    execute(&database, "COMMIT");

    FILE *file = fopen(database.path, "r+");
    assert_non_null(file);
    fseek(file, -4096, SEEK_END); /* the table's page */
    fputs("rubbish", file);
    fclose(file);
    settings.timeout = FOREVER;
    assert_int_equal(source_check(&settings, NULL, NULL), COVEY_OK);
    assert_int_equal(source_check_strictly(&settings, NULL, &error), COVEY_BAD_REQUEST);
    assert_contains(error.message, "malformed");
    drop(&database);
}

TEST(a_query_can_use_temporary_files) {
    struct database database = create_scores();
    expect(&database,
           "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ?) "
           "SELECT count(DISTINCT printf('%9000d', i)) FROM n",
           LITERAL("500"), LITERAL("500"));
    drop(&database);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_row_is_the_value_none_or_null_is_not_found_and_two_are_an_error),
        cmocka_unit_test(keys_match_columns_of_every_type),
        cmocka_unit_test(a_key_stays_text_in_a_comparison_of_order),
        cmocka_unit_test(the_parts_of_a_key_match_columns_of_different_types),
        cmocka_unit_test(an_empty_list_is_given_only_after_every_form_of_the_key),
        cmocka_unit_test(an_endless_list_stops_at_max_value),
        cmocka_unit_test(a_row_has_the_columns_that_the_last_migration_left),
        cmocka_unit_test(a_lone_column_is_given_exactly),
        cmocka_unit_test(several_columns_become_json_that_loses_nothing),
        cmocka_unit_test(a_value_past_max_value_is_too_large),
        cmocka_unit_test(no_lock_is_held_between_loads),
        cmocka_unit_test(a_load_waits_for_a_writer_until_the_timeout),
        cmocka_unit_test(a_query_is_interrupted_by_the_timeout_and_by_stopping),
        cmocka_unit_test(changes_to_the_schema_and_the_file_are_followed),
        cmocka_unit_test(many_threads_read_at_once),
        cmocka_unit_test(check_names_what_is_wrong_with_a_query),
        cmocka_unit_test(check_names_what_is_wrong_with_a_file),
        cmocka_unit_test(a_strict_check_fails_for_a_lock_or_a_damaged_table),
        cmocka_unit_test(a_query_can_use_temporary_files),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
