/* Which entry goes when a store is full. A shard has two queues, and a policy decides where an
 * entry starts, what a hit does, and whether the oldest of a queue gets another round. */
#ifndef COVEY_STORE_EVICTION_H
#define COVEY_STORE_EVICTION_H

enum eviction { EVICTION_LRU, EVICTION_FIFO, EVICTION_S3FIFO };

struct eviction_policy;

const struct eviction_policy *eviction_policy(enum eviction eviction);

#endif
