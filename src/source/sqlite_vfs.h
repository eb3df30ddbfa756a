/* A file system for SQLite through which one connection reads files that are already open. It takes
 * no lock, and makes, changes and removes nothing but its own temporary files.
 * Whether what it read can be used is for sqlite_snapshot.c to say.
 *
 * To SQLite, every database is in WAL mode here, if only with an empty log. So one connection, with
 * its parsed schema, lasts through all changes: it looks at the index for them.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_SQLITE_VFS_H
#define COVEY_SOURCE_SQLITE_VFS_H

#include "source/sqlite_wal_index.h"

#include <sqlite3.h>

/* The caller owns the three parts, and keeps them and this in place while a connection is open. */
struct sqlite_vfs {
    sqlite3_file *database;
    int wal; /* -1 for an empty log */
    struct wal_index index;
    bool is_disturbed; /* what has been read must not be used */

    sqlite3_vfs methods;
    char name[32];
};

/* SQLite's own, or NULL if the library does not start. */
sqlite3_vfs *sqlite_system_vfs(void);

/* As sqlite3_open_v2. Whatever it gives, sqlite_vfs_disconnect must follow. */
int sqlite_vfs_connect(struct sqlite_vfs *vfs, sqlite3 **connection);
void sqlite_vfs_disconnect(struct sqlite_vfs *vfs, sqlite3 *connection);

#endif
