/* What the cache needs from the program that runs it. */
#ifndef COVEY_CACHE_HOST_H
#define COVEY_CACHE_HOST_H

#include "base/list.h"
#include "base/log.h"

struct group;

struct cache_host {
    /* Starts loads, and gives each back to cache_loaded later. It never blocks. Loads that it
     * leaves in the list count as finished. */
    void (*load)(void *context, struct group *group, struct list *loads);
    /* Asks for cache_tick sooner than the last one said; see cache_alarm. */
    void (*wake)(void *context);
    void *context;
    const struct log *log;
};

#endif
