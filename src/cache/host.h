/* What the cache needs from the program that runs it. */
#ifndef COVEY_CACHE_HOST_H
#define COVEY_CACHE_HOST_H

#include "base/list.h"
#include "base/log.h"

struct covey_load;
struct group;

struct cache_host {
    /* Starts loads, and gives each back to cache_loaded later. It never blocks. Loads that it
     * leaves in the list count as finished. */
    void (*load)(void *context, struct group *group, struct list *loads);
    /* Asks for cache_tick sooner than the last one said; see cache_alarm. */
    void (*wake)(void *context);
    void *context;
    const struct log *log;
    /* A load's readers have changed. The load lasts through the call, but may have left
     * its queue. A host that never sets a load's `queue` may leave this NULL. */
    void (*reprioritize)(void *context, struct group *group, struct covey_load *load);
};

#endif
