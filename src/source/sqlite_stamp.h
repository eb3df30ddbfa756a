/* What tells that a file has been changed or replaced, without reading it.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_SQLITE_STAMP_H
#define COVEY_SOURCE_SQLITE_STAMP_H

#include "base/clock.h"

#include <stdbool.h>

/* All zero for a file that is not there. */
struct stamp {
    uint64_t device, inode, size;
    int64_t changed; /* in nanoseconds; unlike the time of modification, no tool can set it */
    unsigned mode;
    bool has_several_names;
    /* File times move in ticks, so a second change within one would not show. While that danger
     * lasts, an equal stamp proves nothing. */
    bool is_unsettled;
    bool is_recent; /* one long write, which sets the time at its start, may still be going on */
};

/* Does not follow a link at the end of the path. False, with errno, if it fails. */
bool stamp_take(const char *path, struct stamp *stamp);

static inline bool stamp_is_same_file(const struct stamp *a, const struct stamp *b) {
    return a->device == b->device && a->inode == b->inode;
}

static inline bool stamp_equal(const struct stamp *a, const struct stamp *b) {
    return stamp_is_same_file(a, b) && a->size == b->size && a->changed == b->changed;
}

#endif
