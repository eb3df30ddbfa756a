/* How many connections there may be and how many requests may wait, given that each holds a
 * descriptor. docs/http.md states the figures. Private to src/http. */
#ifndef COVEY_HTTP_PLACES_H
#define COVEY_HTTP_PLACES_H

#include "http/context.h"

#include <sys/resource.h>

enum { FEWEST_LEFT_DESCRIPTORS = 64 };

struct places {
    size_t gets;            /* fewer than the next, so that writes find room */
    size_t gets_and_writes; /* fewer than the connections, so that hits find room */
    size_t connections;
};

/* Some descriptors are left for the rest of the node. The process's limit is read each time, since
 * it can be changed from outside. */
static inline struct places places_now(void) {
    struct rlimit limit;
    size_t connections = MOST_CONNECTIONS;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        rlim_t all = limit.rlim_cur;
        rlim_t left = GREATER(all / 8, LESSER(all / 2, FEWEST_LEFT_DESCRIPTORS));
        connections = LESSER(connections, all - left);
    }
    return (struct places){connections - connections / 4, connections - connections / 8,
                           connections};
}

#endif
