/* Files under a folder. The kernel keeps every path inside it (RESOLVE_BENEATH), so there is no
 * moment between a check and a use in which a link could be swapped. */
#include "source/kind.h"

#include "base/buffer.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/openat2.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { MOST_TRIES = 16 };

/* O_NONBLOCK, or opening a FIFO would wait for a writer. EAGAIN says that a rename raced a "..". */
static int open_beneath(int folder, const char *path) {
    struct open_how how = {.flags = O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK,
                           .resolve = RESOLVE_BENEATH | RESOLVE_NO_MAGICLINKS};
    int file;
    int tries = 0;
    do
        file = (int)syscall(SYS_openat2, folder, path, &how, sizeof how);
    while (file < 0 && errno == EAGAIN && ++tries < MOST_TRIES);
    return file;
}

static int open_folder(const char *path) {
    return open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
}

/* The size is only a hint: the file may be growing. */
static void read_file(const struct job *job, covey_load *load, int file, size_t size) {
    struct buffer value = {0};
    ssize_t got = 1;
    buffer_reserve(&value, LESSER(size, load->max_value) + 1);
    while (got > 0 && GREATER(size, value.size) <= load->max_value && !job_is_over(job) &&
           buffer_reserve(&value, 1)) {
        got = read(file, value.data + value.size, LESSER(value.capacity - value.size, MIB));
        value.size += (size_t)GREATER(got, 0);
    }
    if (got == 0)
        covey_load_give(load, buffer_bytes(&value));
    else if (got < 0)
        load_fail(load, COVEY_SOURCE_ERROR, "cannot read %s: %m", quote(load->key).text);
    else if (value.failed)
        load_fail(load, COVEY_OVERLOADED, "out of memory");
    else if (GREATER(size, value.size) > load->max_value)
        load_fail(load, COVEY_TOO_LARGE, "the file has more than max_value, %zu bytes",
                  load->max_value);
    else
        job_give_up(job, "the file was still being read");
    buffer_free(&value);
}

static void look_up(const struct job *job, covey_load *load, int folder, const char *path) {
    struct stat about;
    int file = open_beneath(folder, path);
    if (file < 0 && errno == EXDEV)
        load_fail(load, COVEY_SOURCE_ERROR, "%s leads outside the folder", quote(load->key).text);
    else if (file < 0 && errno != ENOENT && errno != ENOTDIR && errno != ENAMETOOLONG &&
             errno != ENXIO)
        load_fail(load, COVEY_SOURCE_ERROR, "cannot open %s: %m", quote(load->key).text);
    if (file < 0)
        return;
    if (fstat(file, &about) != 0)
        load_fail(load, COVEY_SOURCE_ERROR, "cannot read %s: %m", quote(load->key).text);
    else if (S_ISREG(about.st_mode))
        read_file(job, load, file, (size_t)about.st_size);
    close(file);
}

/* The folder is opened for each load, so a deployment may swap it or a link to it. */
static void load(const struct job *job, void **connection) {
    (void)connection;
    covey_load *load = job->loads[0];
    if (memchr(load->key.data, '\0', load->key.size))
        return;
    char *path = bytes_duplicate(load->key);
    int folder = open_folder(job->settings->path);
    if (folder < 0)
        load_fail(load, COVEY_SOURCE_ERROR, "cannot open the folder: %m");
    else if (!path)
        load_fail(load, COVEY_OVERLOADED, "out of memory");
    else
        look_up(job, load, folder, path);
    if (folder >= 0)
        close(folder);
    free(path);
}

static covey_status check(const struct source_check *check, covey_error *error) {
    const char *path = check->job.settings->path;
    int folder = open_folder(path);
    if (folder < 0 && errno == ENOTDIR)
        return FAIL(error, COVEY_BAD_REQUEST, "%s is not a folder", path);
    if (folder < 0) /* it may be mounted later */
        return FAIL(error, COVEY_UNAVAILABLE, "cannot open the folder: %m");
    int self = open_beneath(folder, ".");
    bool unsupported = self < 0 && (errno == ENOSYS || errno == EPERM);
    if (self >= 0)
        close(self);
    close(folder);
    return unsupported ? FAIL(error, COVEY_BAD_REQUEST, "a dir source needs openat2, of Linux 5.6")
                       : COVEY_OK;
}

const struct source_kind dir_kind = {.name = "dir", .check = check, .load = load};
