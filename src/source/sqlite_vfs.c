#include "source/sqlite_vfs.h"

#include "base/list.h"

#include <stdio.h>
#include <unistd.h>

#define DATABASE_NAME "/database" /* for SQLite alone: no file is opened by it */

enum { WRITER_SLOT = 0 };

struct file {
    sqlite3_file base;
    struct sqlite_vfs *vfs;
    bool is_wal;
};

static struct sqlite_vfs *vfs_of(sqlite3_file *file) {
    return ((struct file *)file)->vfs;
}

/* SQLite would take the rest of a page that is cut short for zeros. */
static int read_database(sqlite3_file *database, void *data, int size, sqlite3_int64 at) {
    int code = database->pMethods->xRead(database, data, size, at);
    sqlite3_int64 end = 0;
    if (code == SQLITE_IOERR_SHORT_READ && at > 0)
        database->pMethods->xFileSize(database, &end);
    return end > at ? SQLITE_CORRUPT : code;
}

static int read_file(sqlite3_file *file, void *data, int size, sqlite3_int64 at) {
    struct sqlite_vfs *vfs = vfs_of(file);
    if (!((struct file *)file)->is_wal)
        return read_database(vfs->database, data, size, at);
    ssize_t got = pread(vfs->wal, data, (size_t)size, at);
    if (got < 0)
        return SQLITE_IOERR_READ;
    memset((char *)data + got, 0, (size_t)(size - got));
    vfs->is_disturbed |= got < size; /* somebody has cut the log short */
    return got < size ? SQLITE_IOERR_SHORT_READ : SQLITE_OK;
}

static int measure_file(sqlite3_file *file, sqlite3_int64 *size) {
    struct sqlite_vfs *vfs = vfs_of(file);
    if (!((struct file *)file)->is_wal)
        return vfs->database->pMethods->xFileSize(vfs->database, size);
    *size = vfs->wal < 0 ? 0 : lseek(vfs->wal, 0, SEEK_END);
    return *size < 0 ? SQLITE_IOERR_FSTAT : SQLITE_OK;
}

static int map_index(sqlite3_file *file, int region, int size, int extend, void volatile **memory) {
    (void)size, (void)extend;
    *memory = wal_index_region(&vfs_of(file)->index, (size_t)region);
    return *memory ? SQLITE_OK : SQLITE_NOMEM;
}

/* SQLite takes the writer's lock to fill the index. With a copy, that means it was torn. */
static int lock_index(sqlite3_file *file, int slot, int count, int flags) {
    (void)count, (void)flags;
    struct sqlite_vfs *vfs = vfs_of(file);
    bool is_torn = vfs->index.file && slot == WRITER_SLOT;
    vfs->is_disturbed |= is_torn;
    return is_torn ? SQLITE_IOERR_SHMLOCK : SQLITE_OK;
}

static void order_memory(sqlite3_file *file) {
    (void)file; /* no other thread sees the index */
}

static int do_nothing(sqlite3_file *file) {
    (void)file;
    return SQLITE_OK;
}

static int do_nothing_with(sqlite3_file *file, int argument) {
    (void)file, (void)argument;
    return SQLITE_OK;
}

/* An exclusive lock would let a connection that closes go on to a checkpoint. */
static int lock_file(sqlite3_file *file, int level) {
    (void)file;
    return level == SQLITE_LOCK_SHARED ? SQLITE_OK : SQLITE_BUSY;
}

static int find_no_writer(sqlite3_file *file, int *is_reserved) {
    (void)file;
    *is_reserved = false;
    return SQLITE_OK;
}

static int refuse_write(sqlite3_file *file, const void *data, int size, sqlite3_int64 at) {
    (void)file, (void)data, (void)size, (void)at;
    return SQLITE_READONLY;
}

static int refuse_truncate(sqlite3_file *file, sqlite3_int64 size) {
    (void)file, (void)size;
    return SQLITE_READONLY;
}

static int refuse_control(sqlite3_file *file, int operation, void *argument) {
    (void)file, (void)operation, (void)argument;
    return SQLITE_NOTFOUND;
}

static const sqlite3_io_methods file_methods = {
    .iVersion = 2,
    .xClose = do_nothing,
    .xRead = read_file,
    .xWrite = refuse_write,
    .xTruncate = refuse_truncate,
    .xSync = do_nothing_with,
    .xFileSize = measure_file,
    .xLock = lock_file,
    .xUnlock = do_nothing_with,
    .xCheckReservedLock = find_no_writer,
    .xFileControl = refuse_control,
    .xSectorSize = do_nothing, /* 0 stands for the default */
    .xDeviceCharacteristics = do_nothing,
    .xShmMap = map_index,
    .xShmLock = lock_index,
    .xShmBarrier = order_memory,
    .xShmUnmap = do_nothing_with,
};

static int open_file(sqlite3_vfs *methods, const char *name, sqlite3_file *file, int flags,
                     int *granted) {
    if (!name) /* a temporary file, as for a large sort */
        return sqlite_system_vfs()->xOpen(sqlite_system_vfs(), name, file, flags, granted);
    file->pMethods = NULL;
    if (!(flags & (SQLITE_OPEN_MAIN_DB | SQLITE_OPEN_WAL)))
        return SQLITE_CANTOPEN;
    *(struct file *)file = (struct file){.base = {&file_methods},
                                         .vfs = OWNER_OF(methods, struct sqlite_vfs, methods),
                                         .is_wal = flags & SQLITE_OPEN_WAL};
    if (granted)
        *granted = SQLITE_OPEN_READONLY;
    return SQLITE_OK;
}

static int keep_file(sqlite3_vfs *methods, const char *name, int sync) {
    (void)methods, (void)name, (void)sync;
    return SQLITE_OK;
}

static int find_file(sqlite3_vfs *methods, const char *name, int flags, int *exists) {
    (void)methods, (void)flags;
    *exists = strcmp(name, DATABASE_NAME "-wal") == 0;
    return SQLITE_OK;
}

static int keep_name(sqlite3_vfs *methods, const char *name, int size, char *full_name) {
    (void)methods;
    snprintf(full_name, (size_t)size, "%s", name);
    return SQLITE_OK;
}

sqlite3_vfs *sqlite_system_vfs(void) {
    return sqlite3_vfs_find("unix");
}

/* A connection finds its file system only by name, so each has one of its own. */
int sqlite_vfs_connect(struct sqlite_vfs *vfs, sqlite3 **connection) {
    const sqlite3_vfs *system = sqlite_system_vfs();
    snprintf(vfs->name, sizeof vfs->name, "covey-%p", (void *)vfs);
    vfs->methods = (sqlite3_vfs){
        .iVersion = 2,
        .szOsFile = system->szOsFile + (int)sizeof(struct file),
        .mxPathname = system->mxPathname,
        .zName = vfs->name,
        .xOpen = open_file,
        .xDelete = keep_file,
        .xAccess = find_file,
        .xFullPathname = keep_name,
        .xRandomness = system->xRandomness,
        .xSleep = system->xSleep,
        .xCurrentTime = system->xCurrentTime,
        .xCurrentTimeInt64 = system->xCurrentTimeInt64,
    };
    sqlite3_vfs_register(&vfs->methods, false);
    int flags = SQLITE_OPEN_READONLY | SQLITE_OPEN_NOMUTEX | SQLITE_OPEN_PRIVATECACHE;
    return sqlite3_open_v2(DATABASE_NAME, connection, flags, vfs->name);
}

void sqlite_vfs_disconnect(struct sqlite_vfs *vfs, sqlite3 *connection) {
    sqlite3_close(connection);
    sqlite3_vfs_unregister(&vfs->methods);
}
