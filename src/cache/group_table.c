/* Open addressing, at most half full. To grow, a new array is filled and then published. A reader
 * may still be in the old one, so that is kept; all the old ones together are smaller than it. */
#include "cache/group_table.h"

#include "base/bytes.h"
#include "base/hash.h"

#include <stdatomic.h>
#include <stdlib.h>

enum { FIRST_CAPACITY = 8 };

struct node {
    struct group *group;
    covey_bytes name;
    _Atomic(struct node *) next;
};

struct slots {
    struct slots *older;
    size_t capacity; /* a power of two */
    _Atomic(struct node *) nodes[];
};

struct group_table {
    _Atomic(struct slots *) slots;
    uint64_t seed;
    _Atomic(struct node *) first;
    struct node *last;
    size_t count;
};

/* The node of that name, or NULL. `*index` is its slot, or the empty one where it belongs. */
static struct node *probe(const struct slots *slots, uint64_t seed, covey_bytes name,
                          size_t *index) {
    for (size_t at = hash_bytes(name, seed);; at++) {
        *index = at & (slots->capacity - 1);
        struct node *node = atomic_load(&slots->nodes[*index]);
        if (!node || bytes_equal(node->name, name))
            return node;
    }
}

static struct node *find(const struct group_table *table, covey_bytes name) {
    const struct slots *slots = table->slots;
    size_t index;
    if (slots->capacity > FIRST_CAPACITY)
        return probe(slots, table->seed, name, &index);
    struct node *node = table->first; /* comparing a few names costs less than hashing one */
    while (node && !bytes_equal(node->name, name))
        node = node->next;
    return node;
}

static void insert(struct slots *slots, uint64_t seed, struct node *node) {
    size_t index;
    probe(slots, seed, node->name, &index);
    slots->nodes[index] = node;
}

static bool grow(struct group_table *table, size_t capacity) {
    struct slots *slots = calloc(1, sizeof *slots + capacity * sizeof slots->nodes[0]);
    if (!slots)
        return false;
    slots->older = table->slots;
    slots->capacity = capacity;
    for (struct node *node = table->first; node; node = node->next)
        insert(slots, table->seed, node);
    table->slots = slots;
    return true;
}

struct group_table *group_table_new(uint64_t seed) {
    struct group_table *table = calloc(1, sizeof *table);
    if (!table || !grow(table, FIRST_CAPACITY)) {
        free(table);
        return NULL;
    }
    table->seed = seed;
    return table;
}

void group_table_destroy(struct group_table *table) {
    if (!table)
        return;
    for (struct node *node = table->first, *next; node; node = next) {
        next = node->next;
        group_destroy(node->group);
        free(node);
    }
    for (struct slots *slots = table->slots, *older; slots; slots = older) {
        older = slots->older;
        free(slots);
    }
    free(table);
}

bool group_table_add(struct group_table *table, struct group *group) {
    size_t capacity = atomic_load(&table->slots)->capacity;
    bool has_room = table->count < capacity / 2 || grow(table, 2 * capacity);
    struct node *node = has_room ? malloc(sizeof *node) : NULL;
    if (!node)
        return false;
    *node = (struct node){.group = group, .name = covey_text(group_name(group))};
    insert(table->slots, table->seed, node); /* first, so that group_table_next can find it */
    atomic_store(table->last ? &table->last->next : &table->first, node);
    table->last = node;
    table->count++;
    return true;
}

struct group *group_table_find(const struct group_table *table, covey_bytes name) {
    const struct node *node = find(table, name);
    return node ? node->group : NULL;
}

struct group *group_table_next(const struct group_table *table, const struct group *group) {
    const struct node *node = group ? find(table, covey_text(group_name(group))) : NULL;
    const struct node *next = node ? node->next : table->first;
    return next ? next->group : NULL;
}
