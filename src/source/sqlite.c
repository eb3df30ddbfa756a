/* A SQLite file, opened read-only by each thread. The statement is reset after every load, so no
 * read lock outlives one and the application's writers are not held up. */
#include "source/kind.h"

#include "base/thread.h"
#include "source/sqlite_query.h"

#include <stdlib.h>
#include <sys/stat.h>

enum { STEPS_BETWEEN_CHECKS = 20000 }; /* of SQLite's virtual machine: well under a millisecond */
#define LONGEST_BUSY_PAUSE (20 * MILLISECOND)

struct connection {
    const struct job *job; /* the one that is running */
    struct stat file;
    sqlite3 *database;
    struct sqlite_query query;
};

static int on_progress(void *context) {
    const struct connection *connection = context;
    return job_is_over(connection->job);
}

/* Returns whether to try for the lock again. */
static int on_busy(void *context, int tries) {
    const struct job *job = ((const struct connection *)context)->job;
    micros pause = LESSER((tries + 1) * MILLISECOND, LONGEST_BUSY_PAUSE);
    wakeup_wait(job->stop, LESSER(clock_now() + pause, job->deadline));
    return !job_is_over(job);
}

static void close_database(struct connection *connection) {
    sqlite_query_close(&connection->query);
    sqlite3_close(connection->database);
    connection->database = NULL;
}

/* Opens the file unless it is open, so also when another has been moved into its place. After a
 * failure, the caller closes the database. */
static covey_status open_database(struct connection *connection, covey_error *error) {
    const char *path = connection->job->settings->path;
    struct stat file;
    if (stat(path, &file) != 0)
        return FAIL(error, COVEY_SOURCE_ERROR, "cannot open %s: %m", path);
    if (!S_ISREG(file.st_mode))
        return FAIL(error, COVEY_SOURCE_ERROR, "cannot open %s: it is not a file", path);
    if (connection->database && file.st_ino == connection->file.st_ino &&
        file.st_dev == connection->file.st_dev)
        return COVEY_OK;
    close_database(connection);
    connection->file = file;
    if (sqlite3_open_v2(path, &connection->database, SQLITE_OPEN_READONLY | SQLITE_OPEN_NOMUTEX,
                        NULL) != SQLITE_OK)
        return FAIL(error, COVEY_SOURCE_ERROR, "cannot open %s: %s", path,
                    sqlite3_errmsg(connection->database));
    /* Otherwise a misspelt "column" is a string, and is served as every key's value. */
    sqlite3_db_config(connection->database, SQLITE_DBCONFIG_DQS_DML, 0, NULL);
    sqlite3_busy_handler(connection->database, on_busy, connection);
    sqlite3_progress_handler(connection->database, STEPS_BETWEEN_CHECKS, on_progress, connection);
    return sqlite_query_prepare(&connection->query, connection->database, connection->job->settings,
                                error);
}

static void load(const struct job *job, void **slot) {
    if (!*slot)
        *slot = calloc(1, sizeof(struct connection));
    struct connection *connection = *slot;
    if (!connection) {
        job_fail(job, COVEY_OVERLOADED, "out of memory");
        return;
    }
    connection->job = job;
    covey_error error;
    covey_status status = open_database(connection, &error);
    if (status == COVEY_OK)
        status = sqlite_query_look_up(&connection->query, job, &error);
    if (status == COVEY_OK)
        return;
    close_database(connection);
    error.status = status;
    job_fail_with(job, &error);
}

static void disconnect(void *context) {
    struct connection *connection = context;
    close_database(connection);
    free(connection);
}

static covey_status check(const struct source_check *check, covey_error *error) {
    const struct job *job = &check->job;
    if (!job->settings->path || !job->settings->query)
        return FAIL(error, COVEY_BAD_REQUEST, "a sqlite source needs a path and a query");
    struct connection connection = {.job = job};
    covey_status status = open_database(&connection, error);
    close_database(&connection);
    return status == COVEY_SOURCE_ERROR ? COVEY_BAD_REQUEST : status;
}

const struct source_kind sqlite_kind = {
    .name = "sqlite",
    .check = check,
    .load = load,
    .disconnect = disconnect,
};
