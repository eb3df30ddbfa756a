/* An eviction queue of one shard: a list from the newest entry to the oldest, whose ages never fall
 * along the way. It needs the shard's lock.
 *
 * Private to src/store. */
#ifndef COVEY_STORE_QUEUE_H
#define COVEY_STORE_QUEUE_H

#include "store/ages.h"
#include "store/heap.h"

#define QUEUE_IS_EMPTY UINT64_MAX

/* Only queue.c writes these fields, once store.c has set the first two; but sweep.c moves
 * `walk_at` on. */
struct queue {
    const struct ages *ages;
    /* When the oldest entry entered, or QUEUE_IS_EMPTY. Evictors read it without a lock. It is 0
     * while queue_limit_ages has more to do. */
    atomic_uint_least64_t *since;
    heap_ref newest;
    heap_ref oldest;
    heap_ref walk_at;  /* the next entry that a walk will see; it goes toward the oldest */
    heap_ref limit_at; /* the next for queue_limit_ages, which goes toward the newest */
};

/* An entry that is added as the oldest takes the age of the one that was. */
void queue_push(struct queue *queue, const struct heap *heap, heap_ref ref, bool as_oldest);
void queue_remove(struct queue *queue, const struct heap *heap, heap_ref ref);
/* For an entry that has moved. */
void queue_relink(struct queue *queue, const struct heap *heap, heap_ref from, heap_ref to);
void queue_clear(struct queue *queue);

/* Where one of its entries is. */
static inline heap_ref queue_ref_of(const struct queue *queue, const struct heap *heap,
                                    const struct stored *entry) {
    return entry->newer ? heap_at(heap, entry->newer)->older : queue->newest;
}

/* Whether the oldest entry is past MOST_AGE. Needs no lock. */
static inline bool queue_is_too_old(uint64_t since, const struct ages *ages) {
    return since < ages_now(ages) - MOST_AGE;
}

/* Makes some of the entries that are older than half of MOST_AGE that old, and leaves them in their
 * order. It is to be called while the queue is too old. */
void queue_limit_ages(struct queue *queue, const struct heap *heap);

#endif
