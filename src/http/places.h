/* How many connections there may be and how many requests may wait, given that each holds a
 * descriptor. docs/http.md states the figures. Private to src/http. */
#ifndef COVEY_HTTP_PLACES_H
#define COVEY_HTTP_PLACES_H

#include "base/resources.h"
#include "http/context.h"

struct places {
    size_t gets;            /* fewer than the next, so that writes find room */
    size_t gets_and_writes; /* fewer than the connections, so that hits find room */
    size_t connections;
};

/* Some descriptors are left for the rest of the node. The process's limit is read each time, since
 * it can be changed from outside. */
static inline struct places places_now(void) {
    size_t descriptors = resources_gateway_descriptors();
    size_t connections = LESSER(descriptors, MOST_CONNECTIONS);
    return (struct places){connections - connections / 4, connections - connections / 8,
                           connections};
}

#endif
