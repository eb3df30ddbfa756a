/* A hash table whose links live inside the items, which it does not own. Adding cannot fail: short
 * of memory, the chains get longer. Not thread-safe. A zeroed map is empty, and an empty map holds
 * no memory. */
#ifndef COVEY_BASE_KEYMAP_H
#define COVEY_BASE_KEYMAP_H

#include "base/bytes.h"

struct keyed {
    struct keyed *next;
    uint64_t hash;
    covey_bytes key; /* empty if the hash alone is the key */
};

struct keymap {
    struct keyed **buckets; /* NULL while the few items are all on `chain` */
    struct keyed *chain;
    size_t mask;
    size_t count;
};

struct keyed *keymap_find(const struct keymap *map, uint64_t hash, covey_bytes key);
void keymap_add(struct keymap *map, struct keyed *item);
/* The item must be in the map. */
void keymap_remove(struct keymap *map, struct keyed *item);

#endif
