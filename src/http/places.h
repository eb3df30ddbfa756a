/* How many requests may wait, given that each holds a descriptor. docs/http.md states the figures.
 * Private to src/http. */
#ifndef COVEY_HTTP_PLACES_H
#define COVEY_HTTP_PLACES_H

#include "http/context.h"

#include <sys/resource.h>

struct places {
    size_t gets;            /* fewer than the next, so that writes find room */
    size_t gets_and_writes; /* fewer than the connections, so that hits find room */
};

/* The process's limit is read each time, since it can be changed from outside. */
static inline struct places places_now(void) {
    struct rlimit limit;
    size_t connections = MOST_CONNECTIONS;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) /* an eighth is left for the rest of the node */
        connections = LESSER(connections, limit.rlim_cur - limit.rlim_cur / 8);
    return (struct places){connections - connections / 4, connections - connections / 8};
}

#endif
