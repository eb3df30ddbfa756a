#include "store/table.h"

#include "base/hash.h"

#include <stdlib.h>

enum { LEAST_BUCKETS = 8 };

static bool set_capacity(struct table *table, uint32_t capacity) {
    covey_value **buckets = realloc(table->buckets, capacity * sizeof(covey_value *));
    if (!buckets)
        return false;
    table->buckets = buckets;
    table->capacity = capacity;
    return true;
}

static void push(covey_value **bucket, covey_value *entry) {
    entry->chain = *bucket;
    *bucket = entry;
}

/* Adds a bucket, which takes over half of an older bucket's hashes. */
static void split(struct table *table, uint64_t seed) {
    if (table->size == table->capacity && !set_capacity(table, table->capacity * 2))
        return;
    if (table->size > table->mask)
        table->mask = table->mask * 2 + 1;
    covey_value **older = &table->buckets[table->size & (table->mask >> 1)];
    covey_value *entry = *older;
    *older = table->buckets[table->size++] = NULL;
    for (covey_value *next; entry; entry = next) {
        next = entry->chain;
        push(table_bucket(table, hash_bytes(entry_key(entry), seed)), entry);
    }
}

bool table_add(struct table *table, uint64_t hash, covey_value *entry, uint64_t seed) {
    if (!table->buckets) {
        if (!set_capacity(table, LEAST_BUCKETS))
            return false;
        memset(table->buckets, 0, LEAST_BUCKETS * sizeof(covey_value *));
        table->size = LEAST_BUCKETS;
        table->mask = LEAST_BUCKETS - 1;
    }
    push(table_bucket(table, hash), entry);
    if (++table->count > table->size)
        split(table, seed);
    return true;
}

void table_remove(struct table *table, uint64_t hash, covey_value *entry) {
    covey_value **at = table_bucket(table, hash);
    while (*at != entry)
        at = &(*at)->chain;
    *at = entry->chain;
    table->count--;
}

static bool has_spare(const struct table *table) {
    return table->size > LEAST_BUCKETS && table->size > table->count + table->count / 2;
}

bool table_shrink(struct table *table, unsigned most) {
    for (; most && has_spare(table); most--) {
        covey_value *entry = table->buckets[--table->size];
        covey_value **older = &table->buckets[table->size & (table->mask >> 1)];
        for (covey_value *next; entry; entry = next) {
            next = entry->chain;
            push(older, entry);
        }
        if (table->size == (table->mask >> 1) + 1) {
            table->mask >>= 1;
            set_capacity(table, table->size);
        }
    }
    return has_spare(table);
}

void table_free(struct table *table) {
    free(table->buckets);
    *table = (struct table){0};
}
