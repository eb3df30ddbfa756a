/* The locks here belong to a descriptor, not to the process as SQLite's own do. So they also hold
 * between threads, and against a program that embeds the node and has the database open itself. */
#include "source/sqlite_wal_index.h"

#include "base/list.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sqlite3.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    REGION_SIZE = 32768,
    SALT_AT = 32,
    READ_MARKS_AT = 100,
    LOCKS_AT = 120,
    BACKFILL_ATTEMPTED_AT = 128,
    FIRST_READ_SLOT = 3,
    /* Every connection holds a lock on this byte. One that finds none resets the file. Covey's
     * readers lock the next byte too, which tells them from applications. */
    IN_USE_AT = 128,
    OWN_IN_USE_SIZE = 2,
};

struct index_file {
    struct list link;
    int descriptor;
    bool is_writable; /* for read marks; without it, a reader shares another's */
    dev_t device;
    ino_t inode;
};

/* Closing any descriptor of a file drops all of the process's POSIX locks on it, those of an
 * embedding program's SQLite included. So a file that somebody has locked waits here, to be used
 * again or closed later. The list is the process's, as those locks are. */
static struct list spare_files = {&spare_files, &spare_files};
static pthread_mutex_t spare_lock = PTHREAD_MUTEX_INITIALIZER;

static bool set_lock(const struct index_file *file, short type, off_t start, off_t size) {
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = start, .l_len = size};
    return fcntl(file->descriptor, F_OFD_SETLK, &lock) == 0;
}

/* The oldest lock that says the file is in use. Its type is F_UNLCK if there is none. */
static struct flock find_user(const struct index_file *file) {
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = IN_USE_AT, .l_len = 1};
    fcntl(file->descriptor, F_OFD_GETLK, &lock);
    return lock;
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
        if (find_user(file).l_type != F_UNLCK)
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
    int flags = O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK;
    file->descriptor = open(path, O_RDWR | flags);
    file->is_writable = file->descriptor >= 0;
    if (!file->is_writable && (file->descriptor = open(path, O_RDONLY | flags)) < 0) {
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

static char *region_at(const struct wal_index *index, size_t region) {
    char *memory;
    memcpy(&memory, index->regions.data + region * sizeof memory, sizeof memory);
    return memory;
}

/* To touch a mapping past the end of its file is fatal. */
static bool has_regions(const struct index_file *file, size_t count) {
    return lseek(file->descriptor, 0, SEEK_END) >= (off_t)(count * REGION_SIZE);
}

/* The lock comes after the look, or an application that starts would take it for a sign that a
 * file left by a crash is good. */
bool wal_index_enter(struct wal_index *index) {
    const struct index_file *file = index->file;
    if (!file)
        return false;
    struct flock user = find_user(file);
    return user.l_type == F_RDLCK && user.l_start + user.l_len != IN_USE_AT + OWN_IN_USE_SIZE &&
           set_lock(file, F_RDLCK, IN_USE_AT, OWN_IN_USE_SIZE) &&
           has_regions(file, region_count(index));
}

void wal_index_leave(struct wal_index *index) {
    if (index->file)
        set_lock(index->file, F_UNLCK, 0, 0);
}

/* A page of memory may be larger than a region, and a mapping starts at a page. */
static size_t lead_of(size_t region) {
    return region * REGION_SIZE % (size_t)sysconf(_SC_PAGESIZE);
}

static int map_next_region(struct wal_index *index) {
    const struct index_file *file = index->file;
    size_t region = region_count(index);
    if (file && !has_regions(file, region + 1)) {
        index->is_disturbed = true;
        return SQLITE_IOERR_SHMSIZE;
    }
    size_t lead = lead_of(region);
    char *memory =
        file ? mmap(NULL, lead + REGION_SIZE, PROT_READ | (file->is_writable ? PROT_WRITE : 0),
                    MAP_SHARED, file->descriptor, (off_t)(region * REGION_SIZE - lead))
             : mmap(NULL, lead + REGION_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS,
                    -1, 0);
    if (memory == MAP_FAILED)
        return SQLITE_IOERR_SHMMAP;
    memory += lead;
    buffer_append(&index->regions, (const void *)&memory, sizeof memory);
    if (!index->regions.failed)
        return SQLITE_OK;
    munmap(memory - lead, lead + REGION_SIZE);
    return SQLITE_NOMEM;
}

int wal_index_map(struct wal_index *index, int region, void volatile **memory) {
    *memory = NULL;
    while (region_count(index) <= (size_t)region) {
        int code = map_next_region(index);
        if (code != SQLITE_OK)
            return code;
    }
    *memory = region_at(index, (size_t)region);
    return index->file && !index->file->is_writable ? SQLITE_READONLY : SQLITE_OK;
}

static uint32_t header_word(const struct wal_index *index, size_t at) {
    return __atomic_load_n((const uint32_t *)(void *)(region_at(index, 0) + at), __ATOMIC_SEQ_CST);
}

/* What a checkpoint changes before it passes a reader in this slot. The first slot is for readers
 * that need nothing from the log. A log that starts over can come to the same mark, with a new
 * salt.
 */
static uint64_t read_mark(const struct wal_index *index, int slot) {
    size_t at = slot == FIRST_READ_SLOT
                    ? BACKFILL_ATTEMPTED_AT
                    : READ_MARKS_AT + (size_t)(slot - FIRST_READ_SLOT) * sizeof(uint32_t);
    return (uint64_t)header_word(index, SALT_AT) << 32 | header_word(index, at);
}

/* The application's last connection believes that it is alone, and its closing checkpoint ignores
 * read locks. It still moves the marks, and that is how a reader learns of it. */
int wal_index_lock(struct wal_index *index, int slot, int count, int flags) {
    if (!index->file)
        return SQLITE_OK;
    if (slot <
        FIRST_READ_SLOT) { /* SQLite has met a header that is not whole, and would repair it */
        index->is_disturbed = true;
        return SQLITE_IOERR_SHMLOCK;
    }
    bool is_shared = flags & SQLITE_SHM_SHARED;
    if (flags & SQLITE_SHM_UNLOCK) {
        index->is_disturbed |= is_shared && read_mark(index, slot) != index->mark;
        set_lock(index->file, F_UNLCK, LOCKS_AT + slot, count);
        return SQLITE_OK;
    }
    if (!set_lock(index->file, is_shared ? F_RDLCK : F_WRLCK, LOCKS_AT + slot, count))
        return errno == EAGAIN || errno == EACCES ? SQLITE_BUSY : SQLITE_IOERR_SHMLOCK;
    index->mark = read_mark(index, slot);
    return SQLITE_OK;
}

void wal_index_close(struct wal_index *index) {
    for (size_t i = 0; i < region_count(index); i++)
        munmap(region_at(index, i) - lead_of(i), lead_of(i) + REGION_SIZE);
    buffer_free(&index->regions);
    wal_index_leave(index);
    if (index->file)
        give_back(index->file);
    *index = (struct wal_index){0};
}
