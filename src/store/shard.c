/* One shard. An entry is in the heap exactly when it is in the table and in one of the queues. */
#include "store/shard.h"

#include "store/internal.h"

#include <stdlib.h>

struct cleared {
    struct table table;
    struct cleared *next;
};

/* A heap is fragmented once its holes are over this part of it, plus room for a few entries. */
enum { HOLE_SHARE = 40, SPARE_HOLES = 2 * LARGE_ENTRY };

enum { REFILLED_PER_PAGE = 64 * KIB };

static void set_bit(atomic_uint *bits, unsigned index, bool value) {
    if ((RELAXED(*bits) >> index & 1) != value)
        atomic_fetch_xor_explicit(bits, 1U << index, memory_order_relaxed);
}

static void publish_heap(const struct shard *shard) {
    const struct heap *heap = shard->table.heap;
    set_bit(&shard->store->fragmented, shard->index,
            heap && heap->holes > heap->live / HOLE_SHARE + SPARE_HOLES);
    set_bit(&shard->store->full, shard->index, heap && heap->live > HEAP_CAPACITY);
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

struct stored *shard_find(const struct shard *shard, uint64_t hash, covey_bytes key) {
    return shard_at(shard, table_find(&shard->table, hash, key));
}

micros shard_removable_at(const struct shard *shard, struct lifetime lifetime, bool has_validator) {
    bool outlasts_expiry = lifetime_may_be_stale(lifetime) || has_validator;
    return micros_after(lifetime.expires, outlasts_expiry ? shard->store->grace : 0);
}

micros shard_entry_removable_at(const struct shard *shard, const struct stored *entry) {
    return shard_removable_at(shard, stored_lifetime(entry), stored_validator(entry).size > 0);
}

bool shard_needs_touch(const struct shard *shard, const struct stored *entry) {
    return !shard->walking && shard->store->policy->heeds_hit(shard, entry);
}

void shard_touch(struct shard *shard, struct stored *entry) {
    if (shard_needs_touch(shard, entry))
        shard->store->policy->hit(shard, entry);
}

void shard_promote(struct shard *shard, struct stored *entry) {
    const struct heap *heap = shard->table.heap;
    heap_ref ref = queue_ref_of(&shard->queues[entry->queue], heap, entry);
    queue_remove(&shard->queues[entry->queue], heap, ref);
    if (entry->queue != QUEUE_MAIN) {
        account(shard, entry->queue, -(int64_t)stored_cost(entry), -1);
        account(shard, QUEUE_MAIN, (int64_t)stored_cost(entry), 1);
        entry->queue = QUEUE_MAIN;
    }
    queue_push(&shard->queues[QUEUE_MAIN], heap, ref, false);
}

/* Leaves only the entry's place in the heap and the table. Returns what it cost. */
static int64_t vacate(struct shard *shard, heap_ref ref) {
    const struct stored *entry = shard_at(shard, ref);
    int64_t cost = (int64_t)stored_cost(entry);
    queue_remove(&shard->queues[entry->queue], shard->table.heap, ref);
    covey_value_release(stored_reference(entry));
    return cost;
}

void shard_remove_at(struct shard *shard, uint64_t hash, heap_ref ref) {
    table_remove(&shard->table, hash, ref);
    account(shard, shard_at(shard, ref)->queue, -vacate(shard, ref), -1);
    heap_free(shard->table.heap, ref);
    publish_heap(shard);
}

void shard_remove(struct shard *shard, uint64_t hash, covey_bytes key) {
    heap_ref ref = table_find(&shard->table, hash, key);
    if (ref)
        shard_remove_at(shard, hash, ref);
}

/* Writes the entry to a new place, and adds it to the table. 0 when out of memory. */
static heap_ref place(struct shard *shard, uint64_t hash, covey_value *entry) {
    struct table *table = &shard->table;
    /* Free more than is added, so that refilling after a flush does not double the memory. */
    if (shard->cleared && (shard->refilled += entry_cost(entry)) >= REFILLED_PER_PAGE)
        shard_free_cleared(shard);
    if (!table->heap)
        table->heap = heap_new(shard->store->arena);
    heap_ref ref = table->heap && table_reserve(table)
                       ? heap_allocate(table->heap, stored_size_for(entry))
                       : 0;
    if (!ref)
        return 0;
    stored_write(shard_at(shard, ref), entry);
    table_add(table, hash, ref);
    publish_heap(shard);
    return ref;
}

static void count_insertion(struct store *store, uint64_t cost) {
    uint64_t entries = RELAXED(store->entries);
    uint64_t bytes = GREATER(RELAXED(store->bytes), cost);
    ages_count_insertion(&store->ages, entries,
                         cost * entries > bytes ? cost * entries / bytes : 1);
}

bool shard_insert(struct shard *shard, uint64_t hash, covey_value *entry, bool cold) {
    struct store *store = shard->store;
    heap_ref ref = table_find(&shard->table, hash, entry_key(entry));
    struct stored *stored = shard_at(shard, ref);
    int64_t cost = (int64_t)stored_cost_for(entry);
    /* A new value does not make its key less popular. */
    enum queue_name queue = stored ? stored->queue : store->policy->admit(shard, hash);
    unsigned uses = stored ? stored->uses : 0;
    if ((uint64_t)cost > RELAXED(store->most_bytes) / 32)
        queue = QUEUE_MAIN; /* it would push itself out of the small queue */

    if (stored && stored->queue == queue && stored_size(stored) == stored_size_for(entry)) {
        account(shard, queue, cost - vacate(shard, ref), 0);
        stored_write(stored, entry);
    } else {
        if (stored)
            shard_remove_at(shard, hash, ref);
        if (!(stored = shard_at(shard, ref = place(shard, hash, entry))))
            return false;
        account(shard, queue, cost, 1);
    }
    stored->queue = queue;
    stored->uses = uses;
    count_insertion(store, (uint64_t)cost);
    atomic_store_explicit(&store->latest, cold ? ~hash : hash, memory_order_relaxed);
    queue_push(&shard->queues[queue], shard->table.heap, ref, cold);

    micros ends = shard_entry_removable_at(shard, stored);
    shard->next_expiry = LESSER(shard->next_expiry, ends);
    shard->next_expiry_seen = LESSER(shard->next_expiry_seen, ends);
    return true;
}

static void relink(void *context, heap_ref from, heap_ref to) {
    struct shard *shard = context;
    const struct stored *entry = shard_at(shard, to);
    table_relink(&shard->table, table_hash_of(&shard->table, entry), from, to);
    queue_relink(&shard->queues[entry->queue], shard->table.heap, from, to);
}

size_t shard_compact(struct shard *shard) {
    size_t work = heap_compact(shard->table.heap, &(struct heap_mover){relink, shard});
    publish_heap(shard);
    return work;
}

void shard_clear(struct shard *shard) {
    struct cleared *cleared = shard->table.heap ? malloc(sizeof *cleared) : NULL;
    if (cleared) {
        *cleared = (struct cleared){shard->table, shard->cleared};
        shard->cleared = cleared;
    }
    while (!cleared && table_destroy_step(&shard->table))
        continue;
    shard->table = (struct table){.seed = shard->store->seed};
    for (int name = 0; name < QUEUE_COUNT; name++) {
        queue_clear(&shard->queues[name]);
        account(shard, name, -(int64_t)shard->bytes[name], -(int64_t)shard->entries[name]);
    }
    publish_heap(shard);
    shard->next_expiry = NEVER;
    shard->expiry_at = 0;
}

void shard_free_cleared(struct shard *shard) {
    struct cleared *cleared = shard->cleared;
    shard->refilled = 0;
    if (cleared && !table_destroy_step(&cleared->table)) {
        shard->cleared = cleared->next;
        free(cleared);
    }
}
