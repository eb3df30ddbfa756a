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
    /* Reports that keys have changed at the source. With `count` 0, any key may have changed. Pass
     * at most LIMIT_KEYS keys, all valid. It invalidates only this node's entries and the hot
     * copies that this node granted, so the source on every node must report the same change. Call
     * it on any thread, with no lock of the source's held. It does not block. */
    void (*changed)(void *context, const covey_bytes *keys, size_t count);
    /* Reports that changes will go unreported for a while. Call it in the same way as `changed`. */
    void (*changes_interrupted)(void *context);
    void *context;
};

#endif
