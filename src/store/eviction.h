/* Which entry goes when a store is full. A shard has two queues, and a policy decides where an
 * entry starts, what a hit does, and whether the oldest of a queue gets another round. */
#ifndef COVEY_STORE_EVICTION_H
#define COVEY_STORE_EVICTION_H

#include "store/entry.h"

enum eviction { EVICTION_LRU, EVICTION_FIFO, EVICTION_S3FIFO };

enum queue_name { QUEUE_MAIN, QUEUE_TRIAL, QUEUE_COUNT };

struct shard;

/* Each function runs under the shard's lock. */
struct eviction_policy {
    enum queue_name (*admit)(struct shard *shard, uint64_t hash);
    void (*hit)(struct shard *shard, covey_value *entry);
    /* The entry is next to go. True if it goes to the front of the main queue instead. */
    bool (*spare)(struct shard *shard, uint64_t hash, covey_value *entry);
    /* Evictions come from the trial queue while it holds more than this part of the store. */
    unsigned trial_percent;
};

const struct eviction_policy *eviction_policy(enum eviction eviction);

#endif
