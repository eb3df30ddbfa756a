/* Each stripe has a table with linear probing. A key is known by its seeded 64-bit hash alone. */
#include "cache/client_copies.h"

enum { MEMORY_SHARE = 8, LEAST_CAPACITY = 4 };
#define MOST_BYTES (256 * MIB) /* so that no table takes long to grow */

struct record {
    uint64_t hash;
    holder_set holders; /* 0 in a free place */
};

struct table {
    struct record *records;
    uint32_t capacity; /* 0, or a power of two */
    uint32_t count;
    holder_set holders; /* all that have been added since it was emptied */
};

struct client_copies {
    atomic_size_t bytes;
    struct table tables[];
};

static struct table *table_of(const struct stripe *stripe) {
    return &stripe->group->copies->tables[stripe->index];
}

struct client_copies *copies_new(const struct group *group) {
    return calloc(1, sizeof(struct client_copies) + stripe_count(group) * sizeof(struct table));
}

/* The key's record, or the free place for it. */
static struct record *find(const struct table *table, uint64_t hash) {
    size_t at = hash & (table->capacity - 1);
    while (table->records[at].holders && table->records[at].hash != hash)
        at = (at + 1) & (table->capacity - 1);
    return &table->records[at];
}

static enum copy_result grow(struct stripe *stripe, size_t *added) {
    struct group *group = stripe->group;
    struct table *table = table_of(stripe);
    struct table grown = *table;
    grown.capacity = GREATER(2 * table->capacity, LEAST_CAPACITY);
    size_t more = (grown.capacity - table->capacity) * sizeof(struct record);
    bool fits = atomic_fetch_add(&group->copies->bytes, more) + more <=
                LESSER(policy_of(stripe)->memory / MEMORY_SHARE, MOST_BYTES);
    grown.records = fits ? calloc(grown.capacity, sizeof(struct record)) : NULL;
    if (!grown.records) {
        group->copies->bytes -= more;
        return fits ? COPY_NO_MEMORY : COPY_NO_ROOM;
    }
    for (size_t i = 0; i < table->capacity; i++) {
        if (table->records[i].holders)
            *find(&grown, table->records[i].hash) = table->records[i];
    }
    free(table->records);
    *table = grown;
    store_charge(group->store, (int64_t)more, 0);
    *added = more;
    return COPY_ADDED;
}

enum copy_result copies_add(struct stripe *stripe, uint64_t hash, holder_set holders,
                            size_t *added) {
    struct table *table = table_of(stripe);
    if (!table->capacity || !find(table, hash)->holders) {
        enum copy_result result =
            table->count < table->capacity / 4 * 3 ? COPY_ADDED : grow(stripe, added);
        if (result != COPY_ADDED)
            return result;
        table->count++;
    }
    struct record *record = find(table, hash);
    *record = (struct record){hash, record->holders | holders};
    table->holders |= holders;
    return COPY_ADDED;
}

/* The records that follow may have passed over this one, so they are placed again. */
static void remove_record(struct table *table, struct record *record) {
    record->holders = 0;
    table->count--;
    for (size_t at = (size_t)(record - table->records);;) {
        at = (at + 1) & (table->capacity - 1);
        struct record moved = table->records[at];
        if (!moved.holders)
            return;
        table->records[at].holders = 0;
        *find(table, moved.hash) = moved;
    }
}

holder_set copies_take(struct group *group, uint64_t hash) {
    struct stripe *stripe = stripe_lock(group, hash);
    struct table *table = table_of(stripe);
    struct record *record = table->capacity ? find(table, hash) : NULL;
    holder_set holders = record ? record->holders : 0;
    if (holders)
        remove_record(table, record);
    stripe_unlock(stripe);
    return holders;
}

holder_set copies_take_all(struct group *group) {
    holder_set holders = 0;
    for (unsigned i = 0; i < stripe_count(group); i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        struct table table = *table_of(stripe);
        *table_of(stripe) = (struct table){0};
        stripe_unlock(stripe);
        size_t bytes = table.capacity * sizeof(struct record);
        free(table.records);
        group->copies->bytes -= bytes;
        store_charge(group->store, -(int64_t)bytes, 0);
        holders |= table.count ? table.holders : 0;
    }
    return holders;
}

void copies_report(struct group *group, struct counters *counters) {
    counters->values[COUNTER_NEAR_BYTES] = group->copies->bytes;
    for (unsigned i = 0; counters->values[COUNTER_NEAR_BYTES] && i < stripe_count(group); i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        counters->values[COUNTER_NEAR_KEYS] += table_of(stripe)->count;
        stripe_unlock(stripe);
    }
}
