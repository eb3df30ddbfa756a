/* What keeps a store's resident size close to what it holds, and its ages in range. Every writer
 * does a bounded piece of it, so that no rate of writes can outrun it, and the sweep does the rest.
 */
#include "store/arena.h"
#include "store/internal.h"
#include "store/shard.h"

enum {
    MOVES_AT_ONCE = 1024, /* and then to the end of the page */
    PURGED_AT_ONCE = 2 * MIB,
    /* Freed memory that is kept for reuse is this part of the budget, or more of a small one. */
    DIRTY_SHARE = 256,
    SMALL_DIRTY_SHARE = 8,
    MOST_SMALL_DIRTY = 4 * MIB,
    /* The sweep compacts a heap that is too small to count as fragmented, at this part of holes. */
    SMALL_HOLE_SHARE = 8,
    LEAST_HOLES = 256,
};

static void limit_ages(struct shard *shard) {
    for (struct queue *queue = shard->queues; queue < shard->queues + QUEUE_COUNT; queue++) {
        if (queue_is_too_old(RELAXED(*queue->since), queue->ages))
            queue_limit_ages(queue, shard->table.heap);
    }
}

/* Each tick of the clock is one shard's turn. Its ages can rise by three times MOST_AGE before they
 * would wrap, which leaves time to limit those of the fullest heap. */
static void limit_ages_in_turn(struct store *store) {
    unsigned index = ages_now(&store->ages) & (store->shard_count - 1);
    uint64_t since =
        LESSER(RELAXED(store->since[QUEUE_MAIN][index]), RELAXED(store->since[QUEUE_SMALL][index]));
    if (queue_is_too_old(since, &store->ages)) {
        shard_lock(&store->shards[index]);
        limit_ages(&store->shards[index]);
        shard_unlock(&store->shards[index]);
    }
}

/* The shards take turns, from one that changes with the clock. True if some are left. */
static bool compact(struct store *store) {
    unsigned index = (unsigned)ages_now(&store->ages);
    for (size_t work = 0; RELAXED(store->fragmented) && work < MOVES_AT_ONCE; index++) {
        struct shard *shard = &store->shards[index & (store->shard_count - 1)];
        if (!(RELAXED(store->fragmented) >> shard->index & 1))
            continue;
        shard_lock(shard);
        if (RELAXED(store->fragmented) >> shard->index & 1)
            work += shard_compact(shard);
        shard_unlock(shard);
    }
    return RELAXED(store->fragmented) != 0;
}

bool store_upkeep(struct store *store, size_t added) {
    limit_ages_in_turn(store);
    bool more = compact(store);
    uint64_t budget = RELAXED(store->most_bytes);
    size_t keep =
        GREATER(budget / DIRTY_SHARE, LESSER(budget / SMALL_DIRTY_SHARE, MOST_SMALL_DIRTY));
    return arena_purge(store->arena, keep, LESSER(added, 4 * PURGED_AT_ONCE) + PURGED_AT_ONCE) ||
           more;
}

void shard_upkeep(struct shard *shard, size_t *work) {
    struct heap *heap = shard->table.heap;
    if (!heap)
        return;
    limit_ages(shard);
    while (heap->holes > heap->live / SMALL_HOLE_SHARE + LEAST_HOLES && *work < MOVES_AT_ONCE)
        *work += shard_compact(shard);
    heap_shrink(heap);
}
