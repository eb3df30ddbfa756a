/* One shard. An entry is in the table exactly when it is in one of the queues, and the shard then
 * holds one reference to it. */
#include "store/shard.h"

#include "store/internal.h"

static void mark_oldest(struct queue *queue) {
    uint64_t mark = queue->oldest ? (uint64_t)1 << 32 | queue->oldest->touched : 0;
    atomic_store_explicit(&queue->oldest_mark, mark, memory_order_relaxed);
}

static void enqueue(struct shard *shard, covey_value *entry, bool as_oldest) {
    struct queue *queue = &shard->queues[entry->queue];
    entry->newer = as_oldest ? queue->oldest : NULL;
    entry->older = as_oldest ? NULL : queue->newest;
    entry->touched = entry->newer
                         ? entry->newer->touched
                         : atomic_load_explicit(&shard->store->insertions, memory_order_relaxed);
    *(entry->newer ? &entry->newer->older : &queue->newest) = entry;
    *(entry->older ? &entry->older->newer : &queue->oldest) = entry;
    if (!entry->older)
        mark_oldest(queue);
}

static void dequeue(struct shard *shard, covey_value *entry) {
    struct queue *queue = &shard->queues[entry->queue];
    if (shard->walk_at == entry)
        shard->walk_at = shard_walk_after(shard, entry);
    *(entry->newer ? &entry->newer->older : &queue->newest) = entry->older;
    *(entry->older ? &entry->older->newer : &queue->oldest) = entry->newer;
    if (!entry->older)
        mark_oldest(queue);
}

static void account(struct shard *shard, enum queue_name queue, int64_t bytes, int64_t entries) {
    shard->bytes[queue] += (size_t)bytes;
    shard->entries[queue] += (size_t)entries;
    add_to_totals(shard->store, bytes, entries);
    if (queue == QUEUE_SMALL) {
        atomic_fetch_add_explicit(&shard->store->small_bytes, bytes, memory_order_relaxed);
        atomic_fetch_add_explicit(&shard->store->small_entries, entries, memory_order_relaxed);
    }
}

void shard_lock(struct shard *shard) {
    pthread_mutex_lock(&shard->lock);
}

void shard_unlock(struct shard *shard) {
    pthread_mutex_unlock(&shard->lock);
}

covey_value *shard_find(struct shard *shard, uint64_t hash, covey_bytes key) {
    return table_find(&shard->table, hash, key);
}

micros shard_entry_removable_at(const struct shard *shard, const covey_value *entry) {
    bool outlasts_expiry = entry_may_be_stale(entry) || entry->has_validator;
    return micros_after(entry_expires(entry), outlasts_expiry ? shard->store->grace : 0);
}

void shard_touch(struct shard *shard, covey_value *entry) {
    if (!shard->walking)
        shard->store->policy->hit(shard, entry);
}

void shard_promote(struct shard *shard, covey_value *entry) {
    dequeue(shard, entry);
    if (entry->queue != QUEUE_MAIN) {
        account(shard, entry->queue, -(int64_t)stored_cost(entry), -1);
        account(shard, QUEUE_MAIN, (int64_t)stored_cost(entry), 1);
        entry->queue = QUEUE_MAIN;
    }
    enqueue(shard, entry, false);
}

bool shard_insert(struct shard *shard, uint64_t hash, covey_value *entry, bool cold) {
    struct store *store = shard->store;
    covey_value *old = shard_find(shard, hash, entry_key(entry));
    /* A new value does not make its key less popular. */
    entry->queue = old ? old->queue : store->policy->admit(shard, hash);
    entry->uses = old ? old->uses : 0;
    if (stored_cost(entry) > atomic_load_explicit(&store->most_bytes, memory_order_relaxed) / 32)
        entry->queue = QUEUE_MAIN; /* it would push itself out of the small queue */
    if (old) {
        shard_remove(shard, hash, old);
        covey_value_release(old);
    }
    if (!table_add(&shard->table, hash, entry, store->seed))
        return false;
    atomic_fetch_add_explicit(&store->insertions, 1, memory_order_relaxed);
    atomic_store_explicit(&store->latest, cold ? 0 : (uintptr_t)entry, memory_order_relaxed);
    enqueue(shard, entry_retain(entry), cold);
    account(shard, entry->queue, (int64_t)stored_cost(entry), 1);

    micros ends = shard_entry_removable_at(shard, entry);
    shard->next_expiry = LESSER(shard->next_expiry, ends);
    shard->next_expiry_seen = LESSER(shard->next_expiry_seen, ends);
    /* Free as much as was inserted, so that refilling after a flush does not double the memory. */
    shard_free_cleared(shard, stored_cost(entry));
    return true;
}

void shard_remove(struct shard *shard, uint64_t hash, covey_value *entry) {
    table_remove(&shard->table, hash, entry);
    dequeue(shard, entry);
    account(shard, entry->queue, -(int64_t)stored_cost(entry), -1);
}

void shard_clear(struct shard *shard) {
    for (int name = 0; name < QUEUE_COUNT; name++) {
        struct queue *queue = &shard->queues[name];
        if (queue->oldest) {
            queue->oldest->older = shard->cleared;
            shard->cleared = queue->newest;
        }
        queue->newest = queue->oldest = NULL;
        mark_oldest(queue);
        account(shard, name, -(int64_t)shard->bytes[name], -(int64_t)shard->entries[name]);
    }
    table_free(&shard->table);
    shard->walk_at = NULL;
    shard->next_expiry = NEVER;
    shard->expiry_at = 0;
}

void shard_free_cleared(struct shard *shard, size_t bytes) {
    for (size_t freed = 0; shard->cleared && freed < bytes;) {
        covey_value *entry = shard->cleared;
        shard->cleared = entry->older;
        freed += stored_cost(entry);
        covey_value_release(entry);
    }
}
