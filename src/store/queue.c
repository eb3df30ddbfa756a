#include "store/queue.h"

enum { LIMITED_AT_ONCE = 1024 };

static void publish_oldest(const struct queue *queue, const struct heap *heap) {
    uint64_t now = ages_now(queue->ages);
    uint64_t since = !queue->oldest    ? QUEUE_IS_EMPTY
                     : queue->limit_at ? 0
                                       : now - age_at(now, heap_at(heap, queue->oldest));
    if (since != RELAXED(*queue->since))
        atomic_store_explicit(queue->since, since, memory_order_relaxed);
}

/* Makes two entries neighbours. Either may be 0, for that end of the queue. */
static void link_up(struct queue *queue, const struct heap *heap, heap_ref newer, heap_ref older) {
    if (newer)
        heap_at(heap, newer)->older = older;
    else
        queue->newest = older;
    if (older)
        heap_at(heap, older)->newer = newer;
    else
        queue->oldest = newer;
}

void queue_push(struct queue *queue, const struct heap *heap, heap_ref ref, bool as_oldest) {
    heap_ref newer = as_oldest ? queue->oldest : 0;
    heap_ref older = as_oldest ? 0 : queue->newest;
    heap_at(heap, ref)->stamp =
        newer ? heap_at(heap, newer)->stamp : ages_now(queue->ages) & STAMP_MASK;
    link_up(queue, heap, newer, ref);
    link_up(queue, heap, ref, older);
    if (!older)
        publish_oldest(queue, heap);
}

void queue_remove(struct queue *queue, const struct heap *heap, heap_ref ref) {
    const struct stored *entry = heap_at(heap, ref);
    bool is_next_to_limit = queue->limit_at == ref;
    if (is_next_to_limit)
        queue->limit_at = entry->newer;
    if (queue->walk_at == ref)
        queue->walk_at = entry->older;
    link_up(queue, heap, entry->newer, entry->older);
    if (!entry->older || is_next_to_limit)
        publish_oldest(queue, heap);
}

void queue_relink(struct queue *queue, const struct heap *heap, heap_ref from, heap_ref to) {
    if (queue->limit_at == from)
        queue->limit_at = to;
    if (queue->walk_at == from)
        queue->walk_at = to;
    link_up(queue, heap, heap_at(heap, to)->newer, to);
    link_up(queue, heap, to, heap_at(heap, to)->older);
}

void queue_clear(struct queue *queue) {
    queue->newest = queue->oldest = queue->walk_at = queue->limit_at = 0;
    publish_oldest(queue, NULL);
}

void queue_limit_ages(struct queue *queue, const struct heap *heap) {
    uint64_t now = ages_now(queue->ages);
    heap_ref ref = queue->limit_at ? queue->limit_at : queue->oldest;
    for (int count = 0; ref && count < LIMITED_AT_ONCE; count++) {
        struct stored *entry = heap_at(heap, ref);
        bool is_old = age_at(now, entry) > MOST_AGE / 2;
        if (is_old)
            entry->stamp = (now - MOST_AGE / 2) & STAMP_MASK;
        ref = is_old ? entry->newer : 0;
    }
    queue->limit_at = ref;
    publish_oldest(queue, heap);
}
