/* What an application does to a WAL database in the middle of a load. */
#include "unit/source_rig.h"

#include <fcntl.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define PAIR "SELECT (SELECT v FROM a) || interlude(?) || (SELECT v FROM b)"
#define WRITE "BEGIN; UPDATE a SET v = v + 1; UPDATE b SET v = v + 1; END"

/* An SQL function has no way to be given these, as the source makes the connection. */
static struct {
    char path[64], wal[80], shm[80];
    sqlite3 *connection;
    void (*interlude)(void); /* the next load runs it between its two rows */
} application;

static void execute(const char *sql) {
    if (!application.connection) {
        sqlite3_open(application.path, &application.connection);
        sqlite3_exec(application.connection, "PRAGMA synchronous = OFF", NULL, NULL, NULL);
    }
    if (sqlite3_exec(application.connection, sql, NULL, NULL, NULL) != SQLITE_OK)
        abort();
}

static void disconnect(void) {
    sqlite3_close(application.connection);
    application.connection = NULL;
}

static void run_interlude(sqlite3_context *context, int count, sqlite3_value **values) {
    (void)count;
    if (application.interlude)
        application.interlude();
    application.interlude = NULL;
    sqlite3_result_value(context, values[0]);
}

static int add_interlude(sqlite3 *connection, char **message, const void *routines) {
    (void)message, (void)routines;
    return sqlite3_create_function(connection, "interlude", 1, SQLITE_UTF8, NULL, run_interlude,
                                   NULL, NULL);
}

static struct source_rig *start(void) {
    strcpy(application.path, P_tmpdir "/covey-sqlite-XXXXXX");
    assert_int_equal(close(mkstemp(application.path)), 0);
    snprintf(application.wal, sizeof application.wal, "%s-wal", application.path);
    snprintf(application.shm, sizeof application.shm, "%s-shm", application.path);
    execute("CREATE TABLE a AS SELECT 0 AS v; CREATE TABLE b AS SELECT 0 AS v;"
            "PRAGMA journal_mode = WAL");
    return rig_start(
        (struct source_settings){.type = "sqlite", .path = application.path, .query = PAIR});
}

static void finish(struct source_rig *rig) {
    rig_free(rig);
    disconnect();
    unlink(application.path);
    unlink(application.wal);
    unlink(application.shm);
}

static void expect_pair(struct source_rig *rig, void (*interlude)(void), const char *pair) {
    application.interlude = interlude;
    assert_loaded(rig_load(rig, LITERAL("=")), covey_text(pair));
}

static void write_and_close(void) {
    execute(WRITE);
    disconnect();
}

static void close_and_write_again(void) {
    disconnect();
    write_and_close();
}

static void write_and_close_keeping_the_log(void) {
    sqlite3_file_control(application.connection, "main", SQLITE_FCNTL_PERSIST_WAL, &(int){true});
    write_and_close();
}

static void write_only(void) {
    execute(WRITE);
}

static void write_and_checkpoint(void) {
    execute(WRITE "; PRAGMA wal_checkpoint");
}

TEST(a_load_does_not_keep_the_log_from_being_removed) {
    struct source_rig *rig = start();
    expect_pair(rig, write_and_close, "1=1");
    assert_int_equal(access(application.wal, F_OK), -1);
    execute("UPDATE a SET v = v + 1; UPDATE a SET v = v - 1");
    expect_pair(rig, close_and_write_again, "2=2");
    assert_int_equal(access(application.wal, F_OK), -1);
    finish(rig);
}

TEST(a_load_that_a_closing_checkpoint_has_passed_is_run_again) {
    static const char *const states[] = {"SELECT 1", "PRAGMA wal_checkpoint"};
    for (size_t i = 0; i < COUNT_OF(states); i++) {
        struct source_rig *rig = start();
        execute("CREATE TABLE c(v)");
        execute(states[i]);
        expect_pair(rig, write_and_close_keeping_the_log, "1=1");
        finish(rig);
    }
}

TEST(a_commit_leaves_a_load_its_snapshot_and_a_checkpoint_does_not) {
    struct source_rig *rig = start();
    execute("CREATE TABLE c(v)");
    expect_pair(rig, write_only, "0=0");
    expect_pair(rig, write_and_checkpoint, "2=2");
    expect_pair(rig, write_only, "3=3"); /* the log starts over */
    finish(rig);
}

static void close_and_write_with_no_shared_index(void) {
    sqlite3_file_control(application.connection, "main", SQLITE_FCNTL_PERSIST_WAL, &(int){true});
    disconnect();
    execute("PRAGMA locking_mode = EXCLUSIVE;" WRITE "; PRAGMA wal_checkpoint");
}

TEST(a_writer_that_keeps_no_shared_index_is_noticed) {
    struct source_rig *rig = start();
    execute("CREATE TABLE c(v)");
    expect_pair(rig, close_and_write_with_no_shared_index, "1=1");
    finish(rig);
}

/* A lock of the reader's would keep the second connection from resetting the index. Its commit
 * would then go to a log with no header, and be lost. */
static void cut_the_log_and_write_again(void) {
    sqlite3_file_control(application.connection, "main", SQLITE_FCNTL_PERSIST_WAL, &(int){true});
    execute("PRAGMA journal_size_limit = 0");
    disconnect();
    execute(WRITE);
    sqlite3_db_config(application.connection, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
    disconnect();
}

TEST(a_load_costs_the_application_no_commit) {
    struct source_rig *rig = start();
    execute("CREATE TABLE c(v)");
    expect_pair(rig, cut_the_log_and_write_again, "1=1");
    execute("PRAGMA wal_checkpoint(TRUNCATE)");
    expect_pair(rig, NULL, "1=1");
    finish(rig);
}

static bool is_locked(int descriptor) {
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    return fcntl(descriptor, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

TEST(a_program_that_embeds_the_node_keeps_its_own_locks) {
    struct source_rig *rig = start();
    execute(WRITE);
    int files[] = {open(application.path, O_RDONLY), open(application.shm, O_RDONLY)};
    expect_pair(rig, NULL, "1=1");
    rig_stop_source(rig);
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        assert_true(is_locked(files[i]));
        close(files[i]);
    }
    finish(rig);
}

int main(void) {
    sqlite3_auto_extension((void (*)(void))add_interlude);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_load_does_not_keep_the_log_from_being_removed),
        cmocka_unit_test(a_load_that_a_closing_checkpoint_has_passed_is_run_again),
        cmocka_unit_test(a_commit_leaves_a_load_its_snapshot_and_a_checkpoint_does_not),
        cmocka_unit_test(a_writer_that_keeps_no_shared_index_is_noticed),
        cmocka_unit_test(a_load_costs_the_application_no_commit),
        cmocka_unit_test(a_program_that_embeds_the_node_keeps_its_own_locks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
