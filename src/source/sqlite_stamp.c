#include "source/sqlite_stamp.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <time.h>

#define COARSEST_TICK (2 * SECOND) /* of file systems whose times have no fraction */
#define LONGEST_WRITE (5 * SECOND)
enum { NANOSECONDS_IN_MICRO = 1000 };

static int64_t nanoseconds(int64_t seconds, int64_t fraction) {
    return seconds * SECOND * NANOSECONDS_IN_MICRO + fraction;
}

bool stamp_take(const char *path, struct stamp *stamp) {
    *stamp = (struct stamp){0};
    struct timespec now;
    clock_gettime(CLOCK_REALTIME_COARSE, &now); /* the clock of file times */
    struct statx file; /* stat could answer from a network file system's cache */
    if (statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW | AT_STATX_FORCE_SYNC,
              STATX_TYPE | STATX_NLINK | STATX_INO | STATX_SIZE | STATX_CTIME, &file) != 0)
        return false;
    *stamp = (struct stamp){.device = (uint64_t)file.stx_dev_major << 32 | file.stx_dev_minor,
                            .inode = file.stx_ino,
                            .size = file.stx_size,
                            .changed = nanoseconds(file.stx_ctime.tv_sec, file.stx_ctime.tv_nsec),
                            .mode = file.stx_mode,
                            .has_several_names = file.stx_nlink > 1};
    micros age = (nanoseconds(now.tv_sec, now.tv_nsec) - stamp->changed) / NANOSECONDS_IN_MICRO;
    micros tick = file.stx_ctime.tv_nsec ? 1 : COARSEST_TICK;
    if (age < -COARSEST_TICK) /* the clock has been set back, so a change would show */
        return true;
    stamp->is_unsettled = age < tick;
    stamp->is_recent = age < LONGEST_WRITE;
    return true;
}
