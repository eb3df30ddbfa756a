/* Reads a SQLite database in a way that its other users cannot notice.
 *
 * An ordinary reader of a WAL database holds a lock on it. While it does, the application cannot
 * leave WAL mode, and its last connection cannot move the log into the database and remove it. A
 * log that is left behind is applied to whichever file next has that name. So no such lock is taken
 * here. A read goes ahead, and is checked afterwards:
 *
 *   The log is            A read uses                      It holds if
 *   missing or empty      the database alone               the database has not changed
 *   in use                the log and its shared index     the log is there still, and no
 *                                                          checkpoint has ignored its read lock
 *   left by a crash       the log and a private index      neither file has changed
 *
 * A database with a rollback journal is read as in the first row. It is locked only for the first
 * read after a change, to be sure that the change is complete.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_SQLITE_SNAPSHOT_H
#define COVEY_SOURCE_SQLITE_SNAPSHOT_H

#include "base/status.h"
#include "source/sqlite_stamp.h"
#include "source/sqlite_vfs.h"

enum snapshot_result {
    SNAPSHOT_READY,
    SNAPSHOT_LOCKED,    /* by a writer */
    SNAPSHOT_UNSETTLED, /* it has changed a moment ago: see struct stamp */
    SNAPSHOT_CHANGED,
    SNAPSHOT_FAILED,
};

/* Starts zeroed, and stays in one place. */
struct snapshot {
    struct sqlite_vfs vfs; /* to read it through */
    const char *path;      /* with links resolved, as SQLite keeps its other files by that one */
    struct stamp database, wal;
    bool is_locked;
};

/* Begins a first read. `error` is set for SNAPSHOT_FAILED. Unless it is ready, the caller closes
 * the snapshot. */
enum snapshot_result snapshot_open(struct snapshot *snapshot, const char *path, covey_error *error);

/* Begins another read. False if all that SQLite remembers of the files may be out of date; the
 * caller then closes the snapshot. */
bool snapshot_resume(struct snapshot *snapshot, const char *path);

/* Ends a read. False if its outcome, rows or failure, must not be used. */
bool snapshot_end(struct snapshot *snapshot);

/* Leaves it zeroed. */
void snapshot_close(struct snapshot *snapshot);

#endif
