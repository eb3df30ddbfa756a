#include "source/sqlite_snapshot.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum { READ_VERSION_AT = 19 }; /* in the database's header */
enum { VERSION_ROLLBACK = 1, VERSION_WAL = 2 };

struct side_path {
    char text[PATH_MAX + sizeof "-journal"];
};

static const char *side_path(struct side_path *side, const struct snapshot *snapshot,
                             const char *ending) {
    stpcpy(stpcpy(side->text, snapshot->path), ending);
    return side->text;
}

void snapshot_stamp_wal(const struct snapshot *snapshot, struct stamp *stamp) {
    struct side_path side;
    stamp_take(side_path(&side, snapshot, "-wal"), stamp);
}

static enum snapshot_result cannot_open(const char *path, covey_error *error) {
    if (errno == ENOMEM)
        (void)FAIL_MEMORY(error);
    else
        error_format(error, COVEY_SOURCE_ERROR, "cannot open %s: %m", path);
    return SNAPSHOT_FAILED;
}

/* SQLite opens and closes it, for only SQLite knows when a close would drop the locks of another
 * connection in this process. */
enum snapshot_result snapshot_open(struct snapshot *snapshot, const char *path,
                                   covey_error *error) {
    snapshot->vfs.wal = -1;
    char resolved[PATH_MAX];
    if (!realpath(path, resolved) || !stamp_take(resolved, &snapshot->database))
        return cannot_open(path, error);
    if (!S_ISREG(snapshot->database.mode)) {
        error_format(error, COVEY_SOURCE_ERROR, "cannot open %s: it is not a file", path);
        return SNAPSHOT_FAILED;
    }
    sqlite3_vfs *system = sqlite_system_vfs();
    snapshot->path = sqlite3_create_filename(resolved, "", "", 0, NULL);
    sqlite3_file *file = system ? calloc(1, (size_t)system->szOsFile) : NULL;
    snapshot->vfs.database = file;
    errno = ENOMEM;
    if (!snapshot->path || !file ||
        system->xOpen(system, snapshot->path, file, SQLITE_OPEN_MAIN_DB | SQLITE_OPEN_READONLY,
                      NULL) != SQLITE_OK)
        return cannot_open(path, error);
    return SNAPSHOT_READY;
}

/* 0 for an empty file. */
static uint8_t read_version(sqlite3_file *file) {
    uint8_t version = 0;
    file->pMethods->xRead(file, &version, 1, READ_VERSION_AT);
    return version;
}

static bool has_writer(sqlite3_file *file) {
    int is_reserved = false;
    file->pMethods->xCheckReservedLock(file, &is_reserved);
    return is_reserved;
}

/* A journal that is done with is removed, emptied, or starts with zeros. */
static bool has_unfinished_journal(const struct snapshot *snapshot) {
    struct side_path side;
    int journal = open(side_path(&side, snapshot, "-journal"), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (journal < 0)
        return errno != ENOENT && errno != ENAMETOOLONG;
    uint8_t first = 0;
    bool is_unfinished = read(journal, &first, 1) < 0 || first != 0;
    close(journal);
    return is_unfinished;
}

/* Makes sure that the database holds no half of a transaction that has a rollback journal. Such a
 * transaction may also be what turns WAL mode on or off. An empty file is not locked, as a WAL
 * database may be on its way into it. */
static enum snapshot_result exclude_writers(struct snapshot *snapshot) {
    sqlite3_file *file = snapshot->vfs.database;
    if (read_version(file) == VERSION_ROLLBACK) {
        int code = file->pMethods->xLock(file, SQLITE_LOCK_SHARED);
        if (code != SQLITE_OK)
            return code == SQLITE_BUSY ? SNAPSHOT_LOCKED : SNAPSHOT_CHANGED;
        snapshot->is_locked = true;
        struct stamp locked;
        stamp_take(snapshot->path, &locked);
        if (read_version(file) != VERSION_ROLLBACK ||
            !stamp_is_same_file(&locked, &snapshot->database))
            return SNAPSHOT_CHANGED;
        snapshot->database = locked;
    }
    if (!has_unfinished_journal(snapshot))
        return SNAPSHOT_READY;
    if (!has_writer(file))
        return SNAPSHOT_CHANGED; /* or a writer has crashed, which an ordinary reader will tell */
    return snapshot->is_locked ? SNAPSHOT_READY : SNAPSHOT_LOCKED;
}

/* SQLite fills the index, unless an application keeps up one to copy. */
static enum snapshot_result open_wal(struct snapshot *snapshot, covey_error *error) {
    struct sqlite_vfs *vfs = &snapshot->vfs;
    struct side_path side;
    vfs->wal =
        open(side_path(&side, snapshot, "-wal"), O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (vfs->wal < 0)
        return errno == ENOENT ? SNAPSHOT_CHANGED : cannot_open(side.text, error);
    struct stat opened; /* while it is open, no later log can get its inode */
    if (fstat(vfs->wal, &opened) != 0 || opened.st_ino != snapshot->wal.inode)
        return SNAPSHOT_CHANGED;
    if (!wal_index_open(&vfs->index, side_path(&side, snapshot, "-shm")) && errno != ENOENT)
        return cannot_open(side.text, error);
    if (wal_index_is_in_use(&vfs->index))
        return wal_index_copy(&vfs->index) ? SNAPSHOT_READY : SNAPSHOT_CHANGED;
    wal_index_reset(&vfs->index);
    return SNAPSHOT_READY;
}

static void close_wal(struct snapshot *snapshot) {
    wal_index_reset(&snapshot->vfs.index);
    if (snapshot->vfs.database && snapshot->vfs.wal >= 0)
        close(snapshot->vfs.wal);
    snapshot->vfs.wal = -1;
}

static bool has_copied_index(const struct snapshot *snapshot) {
    return snapshot->vfs.index.file != NULL;
}

static bool is_settled(const struct snapshot *snapshot) {
    return !snapshot->database.is_unsettled &&
           (snapshot->vfs.wal < 0 || !snapshot->wal.is_unsettled);
}

static enum snapshot_result begin_anew(struct snapshot *snapshot, covey_error *error) {
    close_wal(snapshot);
    enum snapshot_result result = exclude_writers(snapshot);
    if (result != SNAPSHOT_READY)
        return result;
    snapshot_stamp_wal(snapshot, &snapshot->wal);
    if (snapshot->wal.size > 0 && (result = open_wal(snapshot, error)) != SNAPSHOT_READY)
        return result;
    bool is_protected = snapshot->vfs.wal < 0 ? snapshot->is_locked : has_copied_index(snapshot);
    return is_protected || is_settled(snapshot) ? SNAPSHOT_READY : SNAPSHOT_UNSETTLED;
}

/* Links may now lead to another name of the same file, which has a log of its own. A linked folder
 * that has been renamed shows as a read that does not hold. */
static bool is_still_named(const struct snapshot *snapshot, const char *path, struct stamp *now) {
    char resolved[PATH_MAX];
    bool is_there = stamp_take(path, now);
    if (is_there && (S_ISLNK(now->mode) || now->has_several_names || !snapshot->has_held))
        is_there = realpath(path, resolved) && strcmp(resolved, snapshot->path) == 0 &&
                   stamp_take(snapshot->path, now);
    return is_there && stamp_is_same_file(now, &snapshot->database);
}

bool snapshot_is_named(const struct snapshot *snapshot, const char *path) {
    return is_still_named(snapshot, path, &(struct stamp){0});
}

static bool can_go_on(struct snapshot *snapshot, const struct stamp *database) {
    struct stamp wal;
    snapshot_stamp_wal(snapshot, &wal);
    if (has_copied_index(snapshot))
        return stamp_is_same_file(&wal, &snapshot->wal) && wal_index_copy(&snapshot->vfs.index);
    return is_settled(snapshot) && stamp_equal(database, &snapshot->database) &&
           database->is_recent == snapshot->database.is_recent &&
           (snapshot->vfs.wal < 0
                ? wal.size == 0
                : stamp_equal(&wal, &snapshot->wal) && wal.is_recent == snapshot->wal.is_recent);
}

static void unlock(struct snapshot *snapshot) {
    if (snapshot->is_locked)
        snapshot->vfs.database->pMethods->xUnlock(snapshot->vfs.database, SQLITE_LOCK_NONE);
    snapshot->is_locked = false;
}

enum snapshot_result snapshot_begin(struct snapshot *snapshot, const char *path,
                                    covey_error *error) {
    struct stamp database;
    if (!is_still_named(snapshot, path, &database))
        return SNAPSHOT_REPLACED;
    snapshot->is_new = !snapshot->has_held || !can_go_on(snapshot, &database);
    snapshot->has_held = snapshot->vfs.is_disturbed = false;
    snapshot->database = database;
    enum snapshot_result result = snapshot->is_new ? begin_anew(snapshot, error) : SNAPSHOT_READY;
    if (result != SNAPSHOT_READY)
        unlock(snapshot);
    return result;
}

bool snapshot_holds(struct snapshot *snapshot) {
    struct stamp database, wal = {0};
    stamp_take(snapshot->path, &database);
    if (snapshot->vfs.wal >= 0)
        snapshot_stamp_wal(snapshot, &wal);
    if (!stamp_is_same_file(&database, &snapshot->database))
        return false;
    bool is_unchanged = stamp_equal(&database, &snapshot->database);
    snapshot->has_met_writer |= !is_unchanged;
    if (snapshot->vfs.is_disturbed)
        return false;
    if (has_copied_index(snapshot))
        return wal_index_holds(&snapshot->vfs.index) && stamp_is_same_file(&wal, &snapshot->wal);
    return is_unchanged && (snapshot->vfs.wal < 0 || stamp_equal(&wal, &snapshot->wal));
}

bool snapshot_end(struct snapshot *snapshot) {
    snapshot->has_held = snapshot_holds(snapshot);
    unlock(snapshot);
    return snapshot->has_held;
}

bool snapshot_block_checkpoints(struct snapshot *snapshot) {
    struct side_path side;
    bool has_stayed = wal_index_is_in_use(&snapshot->blocker);
    if (!has_stayed)
        snapshot_allow_checkpoints(snapshot);
    if (has_stayed || wal_index_open(&snapshot->blocker, side_path(&side, snapshot, "-shm"))) {
        wal_index_block_checkpoints(&snapshot->blocker);
        return has_stayed;
    }
    /* A log without an index is that of a writer in exclusive mode, which nothing holds back. */
    struct stamp wal;
    snapshot_stamp_wal(snapshot, &wal);
    return wal.size > 0;
}

void snapshot_allow_checkpoints(struct snapshot *snapshot) {
    wal_index_reset(&snapshot->blocker);
}

/* An ordinary connection makes a log if there is none. One that is made without the right to write
 * would lock the application out. With that right, the last connection to close moves the log into
 * the database and removes it. That is safe only if the log is known to be this file's. */
int snapshot_ordinary_flags(const struct snapshot *snapshot) {
    struct stamp wal;
    snapshot_stamp_wal(snapshot, &wal);
    if (has_unfinished_journal(snapshot))
        return has_writer(snapshot->vfs.database) ? 0 : SQLITE_OPEN_READONLY;
    uint8_t version = read_version(snapshot->vfs.database);
    if (version == VERSION_ROLLBACK)
        return SQLITE_OPEN_READONLY;
    if (version != VERSION_WAL || access(snapshot->path, W_OK) != 0)
        return 0;
    return snapshot->has_met_writer || wal.size == 0 ? SQLITE_OPEN_READWRITE : SQLITE_OPEN_READONLY;
}

void snapshot_close(struct snapshot *snapshot) {
    sqlite3_file *file = snapshot->vfs.database;
    unlock(snapshot);
    close_wal(snapshot);
    snapshot_allow_checkpoints(snapshot);
    wal_index_free(&snapshot->vfs.index);
    if (file && file->pMethods)
        file->pMethods->xClose(file);
    free(file);
    sqlite3_free_filename((char *)snapshot->path);
    *snapshot = (struct snapshot){0};
}
