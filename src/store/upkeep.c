/* What keeps a store's resident size close to what it holds, and its ages in range. Every writer
 * does a piece in proportion to what it has added. So writes cannot outrun it, and a batch of them
 * is not held up by a backlog, which is the sweep's. */
#include "store/arena.h"
#include "store/internal.h"
#include "store/shard.h"

enum {
    MOVES_AT_ONCE = 1024, /* and then to the end of the page */
    MOVES_PER_WRITE = 8,  /* and one more for each so many bytes */
    BYTES_PER_MOVE = 32,
    LEAST_PURGED = 64 * KIB,
    MOST_PURGED = 8 * MIB,
    /* Freed memory that is kept for reuse: this part of what is held, or more if that is little. */
    DIRTY_SHARE = 256,
    SMALL_DIRTY_SHARE = 8,
    MOST_SMALL_DIRTY = 4 * MIB,
    /* The sweep compacts a heap that is too small to count as fragmented at this part of holes, and
     * at the next once writes have ceased. */
    SMALL_HOLE_SHARE = 8,
    IDLE_HOLE_SHARE = 256,
    MOVES_PER_SWEEP = 8192,
    LEAST_HOLES = 256,
};

static void limit_ages(struct shard *shard) {
    for (struct queue *queue = shard->queues; queue < shard->queues + QUEUE_COUNT; queue++) {
        if (queue_is_too_old(RELAXED(*queue->since), queue->ages))
            queue_limit_ages(queue, shard->table.heap);
    }
}

/* A shard that changes with every tick of the clock, however many ticks come at once. */
static unsigned shard_in_turn(const struct store *store) {
    return shard_index_of(store, ages_now(&store->ages) * 0x9E3779B97F4A7C15);
}

/* Ages can rise by three times MOST_AGE before they would wrap, which leaves time to limit those of
 * the fullest heap. */
static void limit_ages_in_turn(struct store *store) {
    unsigned index = shard_in_turn(store);
    uint64_t since =
        LESSER(RELAXED(store->since[QUEUE_MAIN][index]), RELAXED(store->since[QUEUE_SMALL][index]));
    if (queue_is_too_old(since, &store->ages)) {
        shard_lock(&store->shards[index]);
        limit_ages(&store->shards[index]);
        shard_unlock(&store->shards[index]);
    }
}

static void compact(struct store *store, size_t added) {
    long earned = (long)(MOVES_PER_WRITE + added / BYTES_PER_MOVE);
    long moves = LESSER(RELAXED(store->moves) + earned, MOVES_AT_ONCE);
    for (unsigned index = shard_in_turn(store); RELAXED(store->fragmented) && moves > 0; index++) {
        struct shard *shard = &store->shards[index & (store->shard_count - 1)];
        if (!(RELAXED(store->fragmented) >> shard->index & 1))
            continue;
        shard_lock(shard);
        if (RELAXED(store->fragmented) >> shard->index & 1)
            moves -= (long)shard_compact(shard);
        shard_unlock(shard);
    }
    atomic_store_explicit(&store->moves, moves, memory_order_relaxed);
}

/* A system call would cost a small write more than all the rest, so their bytes add up first. */
static bool purge(struct store *store, size_t added) {
    uint64_t budget = RELAXED(store->most_bytes);
    size_t keep = GREATER(RELAXED(store->bytes) / DIRTY_SHARE,
                          LESSER(budget / SMALL_DIRTY_SHARE, MOST_SMALL_DIRTY));
    if (!arena_purge(store->arena, keep, 0))
        return false;
    if (atomic_fetch_add(&store->unpurged, 2 * added) + 2 * added < LEAST_PURGED)
        return true;
    size_t due = atomic_exchange(&store->unpurged, 0);
    return arena_purge(store->arena, keep, LESSER(due, MOST_PURGED));
}

bool store_upkeep(struct store *store, size_t added) {
    limit_ages_in_turn(store);
    if (RELAXED(store->fragmented))
        compact(store, added);
    return purge(store, added) || RELAXED(store->fragmented);
}

void shard_upkeep(struct shard *shard, bool is_idle, size_t *work) {
    struct heap *heap = shard->table.heap;
    if (!heap)
        return;
    limit_ages(shard);
    size_t allowed = heap->live / (is_idle ? IDLE_HOLE_SHARE : SMALL_HOLE_SHARE) + LEAST_HOLES;
    /* One page at a time, unless they are small: the shard is locked. */
    for (size_t end = LESSER(*work + MOVES_AT_ONCE, MOVES_PER_SWEEP);
         heap->holes > allowed && *work < end;)
        *work += shard_compact(shard);
    heap_shrink(heap);
}
