/* A main bucket and the overflow buckets that continue it are a chain. A chain's entries fill its
 * first slots, and no overflow bucket is empty. So splitting a chain needs no more overflow buckets
 * than it had, and joining two needs at most one more.
 *
 * With MOST_LOAD entries to a chain, the buckets take 7.2 to 7.7 bytes for each. */
#include "store/table.h"

#include "base/hash.h"

enum { MOST_LOAD = 13, LEAST_LOAD = 10 };

struct slot {
    struct bucket *bucket;
    unsigned index;
};

uint64_t table_hash_of(const struct table *table, const struct stored *stored) {
    return hash_bytes(stored_key(stored), table->seed);
}

static unsigned slots_used(const struct bucket *bucket) {
    return (unsigned)__builtin_ctz(bucket_match(bucket, 0) | 1U << BUCKET_SLOTS);
}

static struct bucket *last_in_chain(const struct table *table, struct bucket *bucket) {
    while (table_next(table, bucket))
        bucket = table_next(table, bucket);
    return bucket;
}

static unsigned chain_length(const struct table *table, const struct bucket *bucket) {
    unsigned length = 0;
    for (; bucket; bucket = table_next(table, bucket))
        length += slots_used(bucket);
    return length;
}

static struct slot slot_at(const struct table *table, struct bucket *bucket, unsigned position) {
    for (; position >= BUCKET_SLOTS; position -= BUCKET_SLOTS)
        bucket = buckets_at(&table->overflow, bucket->next);
    return (struct slot){bucket, position};
}

/* The entry must be in the table. */
static struct slot slot_of(const struct table *table, uint64_t hash, heap_ref ref) {
    for (struct bucket *bucket = table_bucket(table, hash);; bucket = table_next(table, bucket)) {
        for (unsigned slots = bucket_match(bucket, tag_of(hash)); slots; slots &= slots - 1) {
            if (bucket->refs[__builtin_ctz(slots)] == ref)
                return (struct slot){bucket, (unsigned)__builtin_ctz(slots)};
        }
    }
}

/* There must be room for it. */
static struct bucket *add_bucket(struct buckets *buckets, uint32_t next) {
    struct bucket *bucket = buckets_at(buckets, buckets->count++);
    *bucket = (struct bucket){.next = next};
    return bucket;
}

static void push(struct table *table, struct bucket *chain, uint8_t tag, heap_ref ref) {
    struct bucket *last = last_in_chain(table, chain);
    if (slots_used(last) == BUCKET_SLOTS) {
        struct bucket *full = last;
        last = add_bucket(&table->overflow, full->next);
        full->next = table->overflow.count - 1;
    }
    unsigned index = slots_used(last);
    last->refs[index] = ref;
    last->tags[index] = tag;
}

/* The bucket that comes before an overflow bucket. */
static struct bucket *before(const struct table *table, struct bucket *bucket) {
    struct bucket *at = buckets_at(&table->main, last_in_chain(table, bucket)->next - CHAIN_END);
    while (table_next(table, at) != bucket)
        at = table_next(table, at);
    return at;
}

/* The last overflow bucket takes its place, so that the array has no gaps. */
static void remove_overflow(struct table *table, struct bucket *empty) {
    struct bucket *previous = before(table, empty);
    uint32_t index = previous->next;
    previous->next = empty->next;
    struct bucket *last = buckets_at(&table->overflow, --table->overflow.count);
    if (last != empty) {
        before(table, last)->next = index;
        *empty = *last;
    }
}

/* The chain's last entry takes its place. */
static void vacate(struct table *table, struct bucket *chain, struct slot slot) {
    struct bucket *last = last_in_chain(table, slot.bucket);
    unsigned index = slots_used(last) - 1;
    slot.bucket->refs[slot.index] = last->refs[index];
    slot.bucket->tags[slot.index] = last->tags[index];
    last->tags[index] = 0;
    if (index == 0 && last != chain)
        remove_overflow(table, last);
}

static void move(struct table *table, struct bucket *from, struct slot slot, struct bucket *to) {
    uint8_t tag = slot.bucket->tags[slot.index];
    heap_ref ref = slot.bucket->refs[slot.index];
    vacate(table, from, slot);
    push(table, to, tag, ref);
}

static struct stored *entry_at(const struct table *table, struct slot slot) {
    return heap_at(table->heap, slot.bucket->refs[slot.index]);
}

/* Returns its length. */
static unsigned prefetch_chain(const struct table *table, struct bucket *chain) {
    unsigned length = chain_length(table, chain);
    for (unsigned position = 0; position < length; position++)
        __builtin_prefetch(entry_at(table, slot_at(table, chain, position))->bytes);
    return length;
}

/* From the end, since a removal moves the last entry. */
void table_visit(struct table *table, uint32_t index, void (*visit)(void *context, heap_ref ref),
                 void *context) {
    struct bucket *chain = buckets_at(&table->main, index);
    for (unsigned position = prefetch_chain(table, chain); position-- > 0;) {
        struct slot slot = slot_at(table, chain, position);
        visit(context, slot.bucket->refs[slot.index]);
    }
}

/* Adds a chain, which takes over half of an older chain's hashes. */
static void split(struct table *table) {
    uint32_t index = table->main.count;
    if (!buckets_reserve(&table->main, table->heap->arena))
        return;
    if (index > table->mask)
        table->mask = table->mask * 2 + 1;
    struct bucket *older = buckets_at(&table->main, index & (table->mask >> 1));
    struct bucket *newer = add_bucket(&table->main, CHAIN_END + index);
    for (unsigned position = prefetch_chain(table, older); position-- > 0;) {
        struct slot slot = slot_at(table, older, position);
        if (table_bucket(table, table_hash_of(table, entry_at(table, slot))) == newer)
            move(table, older, slot, newer);
    }
}

bool table_reserve(struct table *table) {
    if (table->main.count == 0) {
        if (!buckets_reserve(&table->main, table->heap->arena))
            return false;
        add_bucket(&table->main, CHAIN_END);
    }
    return table->count < BUCKET_SLOTS || buckets_reserve(&table->overflow, table->heap->arena);
}

void table_add(struct table *table, uint64_t hash, heap_ref ref) {
    push(table, table_bucket(table, hash), tag_of(hash), ref);
    if (++table->count > table->main.count * MOST_LOAD)
        split(table);
}

void table_remove(struct table *table, uint64_t hash, heap_ref ref) {
    vacate(table, table_bucket(table, hash), slot_of(table, hash, ref));
    table->count--;
}

void table_relink(struct table *table, uint64_t hash, heap_ref from, heap_ref to) {
    struct slot slot = slot_of(table, hash, from);
    slot.bucket->refs[slot.index] = to;
}

/* The last chain goes back to the one that it was split from. */
static void join(struct table *table) {
    uint32_t index = table->main.count - 1;
    struct bucket *newer = buckets_at(&table->main, index);
    struct bucket *older = buckets_at(&table->main, index & (table->mask >> 1));
    for (unsigned position = chain_length(table, newer); position-- > 0;)
        move(table, newer, slot_at(table, newer, position), older);
    table->main.count = index;
    if (index == (table->mask >> 1) + 1)
        table->mask >>= 1;
}

bool table_shrink(struct table *table, unsigned most) {
    if (!table->heap)
        return false;
    for (; most > 0 && table->main.count > 1 + table->count / LEAST_LOAD; most--) {
        if (!table_reserve(table))
            return false;
        join(table);
    }
    buckets_shrink(&table->main, table->heap->arena);
    buckets_shrink(&table->overflow, table->heap->arena);
    return most == 0;
}

bool table_destroy_step(struct table *table) {
    if (table->heap && !heap_destroy_step(table->heap))
        table->heap = NULL;
    bool has_main = buckets_destroy_step(&table->main);
    return buckets_destroy_step(&table->overflow) || has_main || table->heap;
}
