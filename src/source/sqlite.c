/* A SQLite file. Each thread reads it through a snapshot (sqlite_snapshot.h), and reads again if
 * the file has changed under it. From then on, the load holds checkpoints back. Nothing but an
 * ordinary connection, with its locks, does that for an application that closes again and again, so
 * a load takes one as a last resort. */
#include "source/kind.h"

#include "base/hash.h"
#include "source/sqlite_query.h"
#include "source/sqlite_snapshot.h"

#include <stdlib.h>

enum { STEPS_BETWEEN_CHECKS = 20000 }; /* of SQLite's virtual machine: well under a millisecond */
#define LONGEST_BUSY_PAUSE (20 * MILLISECOND)

/* A load does without an ordinary connection for this many changes that it could not hold back and
 * this long, or for one part in so many of its time. */
enum { PATIENT_CHANGES = 3, PATIENT_SHARE = 8 };
#define PATIENT_TIME (100 * MILLISECOND)
#define TIME_BETWEEN_LOOKS (10 * MILLISECOND) /* at whether a long read still holds */

struct reader {
    const struct job *job; /* the one that is running */
    struct snapshot snapshot;
    sqlite3 *connection;
    struct sqlite_query query;
    uint64_t schema; /* a hash of what the connection has parsed */
    micros next_look;
    /* For an ordinary connection, which has no snapshot of its own: */
    const struct snapshot *in_place_of;
    struct stamp log; /* as it was when the connection had opened it */
};

/* What to do with the prepared query. */
typedef covey_status query_user(struct sqlite_query *query, const struct job *job,
                                covey_error *error);

/* Whether the log that an ordinary connection has open, if it has one, has been removed. */
static bool has_lost_log(const struct reader *reader) {
    sqlite3_file *log = NULL;
    if (reader->connection)
        sqlite3_file_control(reader->connection, "main", SQLITE_FCNTL_JOURNAL_POINTER,
                             (void *)&log);
    struct stamp now;
    snapshot_stamp_wal(reader->in_place_of, &now);
    return log && log->pMethods && !(now.inode && stamp_is_same_file(&now, &reader->log));
}

static bool read_holds(struct reader *reader) {
    if (!reader->in_place_of)
        return snapshot_holds(&reader->snapshot);
    return snapshot_is_named(reader->in_place_of, reader->job->settings->path) &&
           !has_lost_log(reader);
}

static int on_progress(void *context) {
    struct reader *reader = context;
    if (clock_now() >= reader->next_look) {
        reader->next_look = clock_now() + TIME_BETWEEN_LOOKS;
        reader->snapshot.vfs.is_disturbed = !read_holds(reader);
    }
    return reader->snapshot.vfs.is_disturbed || job_is_over(reader->job);
}

/* Returns whether to try again. */
static int pause_reader(void *context, int tries) {
    const struct job *job = ((const struct reader *)context)->job;
    job_pause(job, LESSER((tries + 1) * MILLISECOND, LONGEST_BUSY_PAUSE));
    return !job_is_over(job);
}

/* `opened` is the result of opening the reader's connection. */
static covey_status prepare(struct reader *reader, int opened, covey_error *error) {
    const struct source_settings *settings = reader->job->settings;
    if (opened != SQLITE_OK)
        return sqlite_explain(reader->connection, settings, "cannot open the database", error);
    /* Otherwise a misspelt "column" is a string, and is served as every key's value. */
    sqlite3_db_config(reader->connection, SQLITE_DBCONFIG_DQS_DML, 0, NULL);
    sqlite3_busy_handler(reader->connection, pause_reader, reader);
    sqlite3_progress_handler(reader->connection, STEPS_BETWEEN_CHECKS, on_progress, reader);
    return sqlite_query_prepare(&reader->query, reader->connection, settings, error);
}

/* SQLite goes by a counter, which another file that is copied over this one may share. */
static covey_status hash_schema(const struct reader *reader, uint64_t *hash, covey_error *error) {
    sqlite3_stmt *list;
    int code = sqlite3_prepare_v2(reader->connection, "SELECT rootpage, sql FROM sqlite_master", -1,
                                  &list, NULL);
    for (*hash = 0;
         (code == SQLITE_OK || code == SQLITE_ROW) && (code = sqlite3_step(list)) == SQLITE_ROW;) {
        const void *text = sqlite3_column_blob(list, 1);
        *hash = hash_bytes(bytes_of(text, (size_t)sqlite3_column_bytes(list, 1)),
                           *hash + (uint64_t)sqlite3_column_int64(list, 0));
    }
    covey_status status = code == SQLITE_DONE
                              ? COVEY_OK
                              : sqlite_explain(reader->connection, reader->job->settings,
                                               "cannot read the schema", error);
    sqlite3_finalize(list);
    return status;
}

static void disconnect_reader(struct reader *reader) {
    sqlite_query_close(&reader->query);
    sqlite_vfs_disconnect(&reader->snapshot.vfs, reader->connection);
    reader->connection = NULL;
}

/* All indexes of an empty log are alike, so a copy of one tells SQLite of no change. Full-text
 * search would then go on with what it remembers. */
static bool can_keep_connection(const struct reader *reader) {
    const struct wal_index *index = &reader->snapshot.vfs.index;
    uint64_t schema;
    covey_error ignored;
    return !reader->query.was_prepared_again && !(index->file && index->copied.last_frame == 0) &&
           hash_schema(reader, &schema, &ignored) == COVEY_OK && schema == reader->schema;
}

/* Leaves the reader with a connection that knows the snapshot's schema, or with none. */
static covey_status connect_reader(struct reader *reader, covey_error *error) {
    const struct snapshot *snapshot = &reader->snapshot;
    bool may_be_changing = snapshot->database.is_recent && snapshot->vfs.wal < 0;
    if (reader->connection && (snapshot->is_new || may_be_changing))
        sqlite3_db_release_memory(reader->connection); /* the pages that it has cached */
    if (reader->connection && (!snapshot->is_new || can_keep_connection(reader)))
        return COVEY_OK;
    disconnect_reader(reader);
    covey_status status =
        prepare(reader, sqlite_vfs_connect(&reader->snapshot.vfs, &reader->connection), error);
    if (status == COVEY_OK)
        status = hash_schema(reader, &reader->schema, error);
    if (status != COVEY_OK)
        disconnect_reader(reader);
    return status;
}

static void close_reader(struct reader *reader) {
    disconnect_reader(reader);
    snapshot_close(&reader->snapshot);
}

static enum snapshot_result read_snapshot(struct reader *reader, query_user *use,
                                          covey_error *error) {
    const char *path = reader->job->settings->path;
    struct snapshot *snapshot = &reader->snapshot;
    if (!snapshot->path && snapshot_open(snapshot, path, error) != SNAPSHOT_READY)
        return SNAPSHOT_FAILED;
    enum snapshot_result result = snapshot_begin(snapshot, path, error);
    if (result != SNAPSHOT_READY)
        return result;
    reader->next_look = clock_now() + TIME_BETWEEN_LOOKS;
    covey_status status = connect_reader(reader, error);
    if (status == COVEY_OK)
        status = use(&reader->query, reader->job, error);
    if (!snapshot_end(snapshot))
        return SNAPSHOT_CHANGED;
    error->status = status;
    return status == COVEY_OK ? SNAPSHOT_READY : SNAPSHOT_FAILED;
}

/* False if the database or its log has been replaced under the connection. A log that has been
 * removed must not go into what the file holds now. One whose database has been renamed away goes
 * into that, or the new one would get it. */
static bool close_with_locks(struct reader *reader) {
    bool has_held = read_holds(reader);
    sqlite_query_close(&reader->query);
    if (has_lost_log(reader)) {
        sqlite3_db_config(reader->connection, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
    } else if (!has_held && reader->connection) {
        sqlite3_progress_handler(reader->connection, 0, NULL, NULL);
        sqlite3_wal_checkpoint_v2(reader->connection, NULL, SQLITE_CHECKPOINT_TRUNCATE, NULL, NULL);
    }
    sqlite3_close(reader->connection);
    return has_held;
}

/* Gives SNAPSHOT_CHANGED also where SQLite would have to make a file and may not. */
static enum snapshot_result read_with_locks(struct reader *overtaken, query_user *use,
                                            covey_error *error) {
    const struct job *job = overtaken->job;
    struct reader reader = {.job = job, .next_look = NEVER, .in_place_of = &overtaken->snapshot};
    int flags = snapshot_ordinary_flags(reader.in_place_of);
    if (!flags)
        return SNAPSHOT_CHANGED;
    snapshot_allow_checkpoints(&overtaken->snapshot); /* this connection's own, too */
    int opened =
        sqlite3_open_v2(job->settings->path, &reader.connection, flags | SQLITE_OPEN_NOMUTEX, NULL);
    if (!snapshot_is_named(reader.in_place_of, job->settings->path)) {
        sqlite3_close(reader.connection); /* the flags were for another file */
        return SNAPSHOT_CHANGED;
    }
    covey_status status = prepare(&reader, opened, error);
    snapshot_stamp_wal(reader.in_place_of, &reader.log);
    reader.next_look = 0;
    if (status == COVEY_OK)
        status = use(&reader.query, job, error);
    int code = sqlite3_extended_errcode(reader.connection);
    error->status = status;
    if (!close_with_locks(&reader) || code == SQLITE_CANTOPEN || code == SQLITE_READONLY_DIRECTORY)
        return SNAPSHOT_CHANGED;
    return status == COVEY_OK ? SNAPSHOT_READY : SNAPSHOT_FAILED;
}

/* The changes that a load could not hold back. */
struct changes {
    int count;
    micros since;
};

/* The first change says nothing, and the second may be an application that has closed for good. It
 * is then about to replace the file, which is the worst time for an ordinary connection. */
static bool has_lost_patience(struct changes *changes, micros most_patience) {
    if (++changes->count <= 2)
        changes->since = clock_now();
    micros spent = clock_now() - changes->since;
    return changes->count > 2 &&
           ((changes->count > PATIENT_CHANGES && spent > PATIENT_TIME) || spent > most_patience);
}

static covey_status read_until_it_holds(struct reader *reader, query_user *use,
                                        covey_error *error) {
    const struct job *job = reader->job;
    micros began = clock_now();
    micros most_patience = (job->deadline - began) / PATIENT_SHARE;
    struct changes changes = {0};
    for (int locks = 0;;) {
        enum snapshot_result result = read_snapshot(reader, use, error);
        if (result == SNAPSHOT_READY)
            return COVEY_OK;
        if (result == SNAPSHOT_FAILED || result == SNAPSHOT_REPLACED)
            close_reader(reader);
        if (result == SNAPSHOT_REPLACED && !job_is_over(job))
            continue;
        if (result == SNAPSHOT_UNSETTLED && clock_now() - began > PATIENT_TIME)
            result = SNAPSHOT_CHANGED;
        if (result == SNAPSHOT_CHANGED && !snapshot_block_checkpoints(&reader->snapshot) &&
            has_lost_patience(&changes, most_patience))
            result = read_with_locks(reader, use, error);
        if (result == SNAPSHOT_READY || result == SNAPSHOT_FAILED)
            return error->status;
        bool is_locked = result == SNAPSHOT_LOCKED;
        if (!pause_reader(reader, is_locked ? locks++ : 0))
            return FAIL(error, COVEY_TIMEOUT, "the database was still %s",
                        is_locked ? "locked" : "changing");
    }
}

static covey_status read_database(struct reader *reader, query_user *use, covey_error *error) {
    covey_status status = read_until_it_holds(reader, use, error);
    snapshot_allow_checkpoints(&reader->snapshot);
    return status;
}

static void load(const struct job *job, void **slot) {
    if (!*slot)
        *slot = calloc(1, sizeof(struct reader));
    struct reader *reader = *slot;
    if (!reader) {
        job_fail(job, COVEY_OVERLOADED, "out of memory");
        return;
    }
    reader->job = job;
    covey_error error;
    if (read_database(reader, sqlite_query_look_up, &error) != COVEY_OK)
        job_fail_with(job, &error);
}

static void disconnect(void *reader) {
    close_reader(reader);
    free(reader);
}

static covey_status leave_unused(struct sqlite_query *query, const struct job *job,
                                 covey_error *error) {
    (void)query, (void)job, (void)error;
    return COVEY_OK;
}

static covey_status check(const struct source_check *check, covey_error *error) {
    const struct job *job = &check->job;
    if (!job->settings->path || !job->settings->query)
        return FAIL(error, COVEY_BAD_REQUEST, "a sqlite source needs a path and a query");
    struct reader reader = {.job = job};
    covey_status status =
        read_database(&reader, check->is_strict ? sqlite_query_try : leave_unused, error);
    close_reader(&reader);
    return status == COVEY_SOURCE_ERROR ? COVEY_BAD_REQUEST : status;
}

const struct source_kind sqlite_kind = {
    .name = "sqlite",
    .check = check,
    .load = load,
    .disconnect = disconnect,
};
