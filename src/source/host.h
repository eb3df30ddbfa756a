/* The callbacks and handles that a node gives to each of its sources. */
#ifndef COVEY_SOURCE_HOST_H
#define COVEY_SOURCE_HOST_H

#include "base/clock.h"
#include "base/list.h"
#include "base/log.h"

#include <stdatomic.h>

struct loader_thread;

/* The pointers outlive the source. */
struct source_host {
    const char *group;
    const struct log *log;
    struct loader_thread *loader_thread; /* one for all of a node's sources */
    atomic_uint *thread_count;           /* likewise */
    micros idle_time;                    /* after which a thread closes its connection and ends */
    bool calls_program; /* `finished` may run the embedding program's code, which needs its stack */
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
