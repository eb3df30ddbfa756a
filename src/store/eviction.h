/* The eviction policies. A shard has two queues. A policy decides which queue a new entry joins,
 * what a hit does, and whether the oldest entry is evicted or reinserted. */
#ifndef COVEY_STORE_EVICTION_H
#define COVEY_STORE_EVICTION_H

enum eviction { EVICTION_LRU, EVICTION_FIFO, EVICTION_S3FIFO };

struct eviction_policy;

const struct eviction_policy *eviction_policy(enum eviction eviction);

#endif
