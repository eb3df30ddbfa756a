/* Reads a SQLite database in a way that its other users cannot notice.
 *
 * An ordinary reader of a WAL database holds a lock on it. While it does, the application cannot
 * leave WAL mode, and its last connection cannot move the log into the database and remove it. A
 * log that is left behind is applied to whichever file next has that name. So no such lock is taken
 * here. A read goes ahead, and is checked afterwards:
 *
 *   The log is            A read uses                      It holds if
 *   missing or empty      the database alone               the database has not changed
 *   in use                the log and a copy of its index  the log is still in use, and no
 *                                                          checkpoint has gone beyond the copy
 *   left by a crash       the log and an index from it     neither file has changed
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
    SNAPSHOT_REPLACED, /* the path leads to another file now */
    SNAPSHOT_FAILED,
};

/* Starts zeroed, and stays in one place. */
struct snapshot {
    struct sqlite_vfs vfs; /* to read it through */
    const char *path;      /* with links resolved, as SQLite keeps its other files by that one */
    struct stamp database, wal;
    struct wal_index blocker; /* of checkpoints; it outlasts a read, and nothing is copied to it */
    bool is_locked;
    bool has_held;       /* the last read, so that the next can go on from it */
    bool has_met_writer; /* who changed this very file during a read */
    bool is_new;         /* in this read: the pages and the schema that SQLite has may be wrong */
};

/* Gives SNAPSHOT_READY or SNAPSHOT_FAILED. In any case, snapshot_close follows. */
enum snapshot_result snapshot_open(struct snapshot *snapshot, const char *path, covey_error *error);

/* Begins a read, if it gives SNAPSHOT_READY. `error` is set for SNAPSHOT_FAILED. */
enum snapshot_result snapshot_begin(struct snapshot *snapshot, const char *path,
                                    covey_error *error);

/* False if the outcome of the read so far, rows or failure, must not be used. */
bool snapshot_holds(struct snapshot *snapshot);

/* Ends a read, and says whether it has held. */
bool snapshot_end(struct snapshot *snapshot);

/* Between reads: keeps checkpoints from passing the next ones, for as long as the application stays
 * connected. True if it has stayed since the last call, so that another read is worth trying. */
bool snapshot_block_checkpoints(struct snapshot *snapshot);
void snapshot_allow_checkpoints(struct snapshot *snapshot);

/* Whether the path still leads to its file. */
bool snapshot_is_named(const struct snapshot *snapshot, const char *path);
/* Of the file that has its log's name now. */
void snapshot_stamp_wal(const struct snapshot *snapshot, struct stamp *stamp);

/* The flags with which an ordinary connection does no harm in its place, or 0 if there are none. */
int snapshot_ordinary_flags(const struct snapshot *snapshot);

/* Leaves it zeroed. */
void snapshot_close(struct snapshot *snapshot);

#endif
