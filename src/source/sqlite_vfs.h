/* A file system for SQLite through which one connection reads files that are already open. It takes
 * no lock on the database, and makes, changes and removes nothing but its own temporary files.
 * Whether what it read can be used is for sqlite_snapshot.c to say.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_SQLITE_VFS_H
#define COVEY_SOURCE_SQLITE_VFS_H

#include "source/sqlite_wal_index.h"

#include <sqlite3.h>

/* The caller owns the three parts, and keeps them and this in place while a connection is open. */
struct sqlite_vfs {
    sqlite3_file *database;
    int wal; /* -1 to read the database alone, as one that never changes */
    struct wal_index index;

    sqlite3_vfs methods;
    char name[32];
};

/* SQLite's own, or NULL if the library does not start. */
sqlite3_vfs *sqlite_system_vfs(void);

/* As sqlite3_open_v2. Whatever it gives, sqlite_vfs_disconnect must follow. */
int sqlite_vfs_connect(struct sqlite_vfs *vfs, sqlite3 **connection);
void sqlite_vfs_disconnect(struct sqlite_vfs *vfs, sqlite3 *connection);

#endif
