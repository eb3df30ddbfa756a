/* The index of a write-ahead log, in one reader's own memory. It is either a copy of the -shm file
 * that an application keeps up, or SQLite fills it from the log. That file is only read.
 * https://sqlite.org/walformat.html has its layout.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_SQLITE_WAL_INDEX_H
#define COVEY_SOURCE_SQLITE_WAL_INDEX_H

#include "base/buffer.h"

/* In the machine's byte order. */
struct wal_header {
    uint32_t version, unused;
    uint32_t commits; /* since the index was built */
    uint32_t flags;
    uint32_t last_frame;
    uint32_t pages, frame_checksum[2];
    uint64_t salt; /* new whenever the log starts over */
    uint32_t checksum[2];
};

/* Starts zeroed, as one that SQLite fills. */
struct wal_index {
    struct index_file *file; /* that it is a copy of, or NULL */
    struct wal_header copied;
    bool blocks_checkpoints;
    struct buffer regions; /* pointers, which SQLite keeps while its connection is open */
};

/* For an index that has been reset. False, with errno, if the file cannot be opened. */
bool wal_index_open(struct wal_index *index, const char *path);

/* Whether an application has the file open. Only then is it sure to match the log. */
bool wal_index_is_in_use(const struct wal_index *index);

/* Brings the copy up to date. False if the file is not in use, or is in the middle of a change. */
bool wal_index_copy(struct wal_index *index);

/* Whether the database and the log still have every page as the copy says. */
bool wal_index_holds(const struct wal_index *index);

/* Keeps the application's checkpoints from writing the database, until wal_index_reset. That of its
 * last connection, as it closes, takes no notice. It does nothing while a checkpoint is running. */
void wal_index_block_checkpoints(struct wal_index *index);

/* NULL when out of memory. */
void *wal_index_region(struct wal_index *index, size_t region);

/* Closes the file, and has SQLite fill the index again. */
void wal_index_reset(struct wal_index *index);
void wal_index_free(struct wal_index *index);

#endif
