#include "source/sqlite_wal_index.h"

#include "base/list.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sqlite3.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    REGION_SIZE = 32768,
    FRAMES_IN_REGION = 4096,
    READ_LOCK_0_AT = 123, /* a checkpoint needs this byte to itself */
    IN_USE_AT = 128,      /* every connection holds a lock on this byte */
};

/* The start of the file. It takes the place of some frames in the first region. */
struct index_start {
    struct wal_header headers[2];
    uint32_t backfilled; /* frames up to this one are in the database */
    uint32_t read_marks[5];
    uint8_t locks[8];
    uint32_t backfill_attempted; /* a checkpoint sets this before it writes the database */
    uint32_t unused;
};

#define FIRST_PLACE (sizeof(struct index_start) / sizeof(uint32_t)) /* of frame 1's page number */

struct index_file {
    struct list link;
    int descriptor;
    dev_t device;
    ino_t inode;
};

/* Closing any descriptor of a file drops all of the process's POSIX locks on it, those of an
 * embedding program's SQLite included. So a file that somebody has locked waits here, to be used
 * again or closed later. The list is the process's, as those locks are. */
static struct list spare_files = {&spare_files, &spare_files};
static pthread_mutex_t spare_lock = PTHREAD_MUTEX_INITIALIZER;

/* F_OFD_GETLK sees this process's own locks too. */
static int type_of_lock(const struct index_file *file) {
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = IN_USE_AT, .l_len = 1};
    fcntl(file->descriptor, F_OFD_GETLK, &lock);
    return lock.l_type;
}

static struct index_file *take_spare(const struct stat *wanted) {
    struct index_file *found = NULL;
    pthread_mutex_lock(&spare_lock);
    LIST_EACH (at, &spare_files) {
        struct index_file *file = OWNER_OF(at, struct index_file, link);
        if (file->device == wanted->st_dev && file->inode == wanted->st_ino)
            found = file;
    }
    if (found)
        list_remove(&found->link);
    pthread_mutex_unlock(&spare_lock);
    return found;
}

/* SQLite takes its first lock on an index under this mutex, so none comes before the close. */
static void give_back(struct index_file *given) {
    sqlite3_mutex *opening = sqlite3_mutex_alloc(SQLITE_MUTEX_STATIC_VFS1);
    pthread_mutex_lock(&spare_lock);
    sqlite3_mutex_enter(opening);
    list_append(&spare_files, &given->link);
    LIST_EACH (at, &spare_files) {
        struct index_file *file = OWNER_OF(at, struct index_file, link);
        if (type_of_lock(file) != F_UNLCK)
            continue;
        list_remove(at);
        close(file->descriptor);
        free(file);
    }
    sqlite3_mutex_leave(opening);
    pthread_mutex_unlock(&spare_lock);
}

bool wal_index_open(struct wal_index *index, const char *path) {
    struct stat status;
    if (stat(path, &status) != 0)
        return false;
    if ((index->file = take_spare(&status)))
        return true;
    struct index_file *file = malloc(sizeof *file);
    if (!file)
        return false;
    file->descriptor = open(path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (file->descriptor < 0) {
        free(file);
        return false;
    }
    fstat(file->descriptor, &status);
    file->device = status.st_dev;
    file->inode = status.st_ino;
    index->file = file;
    return true;
}

static size_t region_count(const struct wal_index *index) {
    return index->regions.size / sizeof(char *);
}

static char **region_list(const struct wal_index *index) {
    return (void *)index->regions.data;
}

void *wal_index_region(struct wal_index *index, size_t region) {
    while (region_count(index) <= region) {
        struct buffer *regions = &index->regions;
        char *memory = buffer_reserve(regions, sizeof memory) ? calloc(1, REGION_SIZE) : NULL;
        if (!memory)
            return NULL;
        region_list(index)[region_count(index)] = memory;
        regions->size += sizeof memory;
    }
    return region_list(index)[region];
}

/* A write lock is that of the first connection, which is about to reset the file. */
bool wal_index_is_in_use(const struct wal_index *index) {
    return index->file && type_of_lock(index->file) == F_RDLCK;
}

static bool read_part(const struct wal_index *index, void *data, size_t size, size_t at) {
    return data && pread(index->file->descriptor, data, size, (off_t)at) == (ssize_t)size;
}

static size_t region_of(uint32_t frame) {
    return (frame + FIRST_PLACE - 1) / FRAMES_IN_REGION;
}

/* A writer changes one header after the other, so this looks at both. */
static bool continues(const struct index_start *start, const struct wal_header *earlier) {
    bool does = earlier->version != 0;
    for (size_t i = 0; i < COUNT_OF(start->headers); i++)
        does &= start->headers[i].salt == earlier->salt &&
                start->headers[i].commits >= earlier->commits &&
                start->headers[i].last_frame >= earlier->last_frame;
    return does;
}

/* An application that rebuilds the file empties it first, and may arrive at the same header. */
static bool is_whole(const struct wal_index *index, size_t first_region,
                     const struct wal_header *header) {
    struct index_start now;
    bool is = read_part(index, &now, sizeof now, 0) && continues(&now, header);
    size_t end = FIRST_PLACE + (size_t)header->last_frame;
    for (size_t at = GREATER(first_region * FRAMES_IN_REGION, FIRST_PLACE); is && at < end; at++) {
        const uint32_t *pages = (void *)region_list(index)[at / FRAMES_IN_REGION];
        is = pages[at % FRAMES_IN_REGION] != 0;
    }
    return is;
}

/* The entries of committed frames stay as they are until the log starts over. Later ones may be
 * copied half-written, and SQLite passes over them. */
bool wal_index_copy(struct wal_index *index) {
    struct index_start start;
    const struct wal_header *header = start.headers;
    if (!wal_index_is_in_use(index) || !read_part(index, &start, sizeof start, 0) ||
        !header->version || memcmp(header, header + 1, sizeof *header) != 0)
        return false;
    if (memcmp(header, &index->copied, sizeof *header) != 0) {
        size_t first = continues(&start, &index->copied) ? region_of(index->copied.last_frame) : 0;
        index->copied = (struct wal_header){0};
        for (size_t i = first; i <= region_of(header->last_frame); i++) {
            if (!read_part(index, wal_index_region(index, i), REGION_SIZE, i * REGION_SIZE))
                return false;
        }
        if (!is_whole(index, first, header))
            return false;
        index->copied = *header;
    }
    memcpy(region_list(index)[0], &start, sizeof start);
    return true;
}

/* A log that starts over gets a new salt before its count is cleared, so read the count first. */
bool wal_index_holds(const struct wal_index *index) {
    uint32_t attempted;
    struct index_start now;
    return wal_index_is_in_use(index) &&
           read_part(index, &attempted, sizeof attempted,
                     offsetof(struct index_start, backfill_attempted)) &&
           attempted <= index->copied.last_frame && read_part(index, &now, sizeof now, 0) &&
           continues(&now, &index->copied);
}

static bool set_read_lock_0(const struct wal_index *index, short type) {
    struct flock lock = {
        .l_type = type, .l_whence = SEEK_SET, .l_start = READ_LOCK_0_AT, .l_len = 1};
    return fcntl(index->file->descriptor, F_OFD_SETLK, &lock) == 0;
}

void wal_index_block_checkpoints(struct wal_index *index) {
    index->blocks_checkpoints = index->blocks_checkpoints || set_read_lock_0(index, F_RDLCK);
}

void wal_index_reset(struct wal_index *index) {
    if (index->blocks_checkpoints)
        set_read_lock_0(index, F_UNLCK);
    index->blocks_checkpoints = false;
    if (region_count(index) > 0)
        memset(region_list(index)[0], 0, sizeof(struct index_start));
    if (index->file)
        give_back(index->file);
    index->file = NULL;
    index->copied = (struct wal_header){0};
}

void wal_index_free(struct wal_index *index) {
    wal_index_reset(index);
    for (size_t i = 0; i < region_count(index); i++)
        free(region_list(index)[i]);
    buffer_free(&index->regions);
}
