#include "base/keymap.h"

#include <stdlib.h>

enum { MOST_WITHOUT_BUCKETS = 4 };

static struct keyed **bucket_of(struct keymap *map, uint64_t hash) {
    return map->buckets ? &map->buckets[hash & map->mask] : &map->chain;
}

struct keyed *keymap_find(const struct keymap *map, uint64_t hash, covey_bytes key) {
    struct keyed *item = map->buckets ? map->buckets[hash & map->mask] : map->chain;
    while (item && (item->hash != hash || !bytes_equal(item->key, key)))
        item = item->next;
    return item;
}

static void link_item(struct keymap *map, struct keyed *item) {
    struct keyed **bucket = bucket_of(map, item->hash);
    item->next = *bucket;
    *bucket = item;
}

static void grow(struct keymap *map) {
    struct keymap old = *map;
    size_t size = old.buckets ? (old.mask + 1) * 4 : 32;
    struct keyed **buckets = calloc(size, sizeof(struct keyed *));
    if (!buckets)
        return;
    *map = (struct keymap){.buckets = buckets, .mask = size - 1, .count = old.count};
    for (size_t i = 0; i <= old.mask; i++) {
        for (struct keyed *item = *bucket_of(&old, i), *next; item; item = next) {
            next = item->next;
            link_item(map, item);
        }
    }
    free(old.buckets);
}

void keymap_add(struct keymap *map, struct keyed *item) {
    if (++map->count > GREATER(map->mask, MOST_WITHOUT_BUCKETS))
        grow(map);
    link_item(map, item);
}

void keymap_remove(struct keymap *map, struct keyed *item) {
    struct keyed **at = bucket_of(map, item->hash);
    while (*at != item)
        at = &(*at)->next;
    *at = item->next;
    if (--map->count == 0) {
        free(map->buckets);
        *map = (struct keymap){0};
    }
}
