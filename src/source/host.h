/* The callbacks and handles that a node gives to each of its sources. */
#ifndef COVEY_SOURCE_HOST_H
#define COVEY_SOURCE_HOST_H

#include "base/list.h"
#include "base/log.h"

/* The pointers outlive the source. */
struct source_host {
    const char *group;
    const struct log *log;
    void *zmq; /* the context for a loader's sockets */
    /* Takes back answered loads, on any thread, with no lock of the source's held. Every load that
     * was submitted comes back exactly once. It leaves the list empty, and may submit more. */
    void (*finished)(void *context, struct list *loads);
    /* Says that keys have changed at the source, or with none, that any may have. It acts on this
     * node and on the hot copies that it granted, so every node's source must say the same. For any
     * thread, with no lock of the source's held; it does not block. At most LIMIT_KEYS valid keys.
     */
    void (*changed)(void *context, const covey_bytes *keys, size_t count);
    /* Says, in the same way, that `changed` will be silent for a while whatever changes. */
    void (*lost_track)(void *context);
    void *context;
};

#endif
