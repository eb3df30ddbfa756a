/* The index of a write-ahead log, as one reader uses it. It is either shared, in the -shm file that
 * an application keeps up, or private, in memory that SQLite fills from the log. A shared one is
 * never made, extended or repaired here. https://sqlite.org/walformat.html has its layout.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_SQLITE_WAL_INDEX_H
#define COVEY_SOURCE_SQLITE_WAL_INDEX_H

#include "base/buffer.h"

/* Starts zeroed, as a private one. */
struct wal_index {
    struct index_file *file; /* NULL unless it is shared */
    struct buffer regions;   /* pointers to what is mapped */
    uint64_t mark;           /* of the read lock, when that was taken */
    bool is_disturbed;       /* what was read through it must not be used */
};

/* Makes a closed index a shared one. False, with errno, if the file cannot be opened. */
bool wal_index_open(struct wal_index *index, const char *path);

/* Keeps the file from being reset until wal_index_leave. False unless an application has it open,
 * for only then is it sure to match the log; the caller then closes the index. */
bool wal_index_enter(struct wal_index *index);
void wal_index_leave(struct wal_index *index);

/* SQLite's xShmMap and xShmLock. */
int wal_index_map(struct wal_index *index, int region, void volatile **memory);
int wal_index_lock(struct wal_index *index, int slot, int count, int flags);

/* Leaves it zeroed. */
void wal_index_close(struct wal_index *index);

#endif
