/* A hash table of items that expire. They are removed in the order in which they were last renewed.
 * Not thread-safe. */
#ifndef COVEY_BASE_TTL_MAP_H
#define COVEY_BASE_TTL_MAP_H

#include "base/clock.h"
#include "base/keymap.h"
#include "base/list.h"

/* Embed this as the first member of the struct that the map holds. */
struct ttl_item {
    struct keyed keyed;
    struct list link;
    micros until;
};

struct ttl_map {
    struct keymap map;
    struct list order;
};

void ttl_map_init(struct ttl_map *map);

/* The key's item, even if it has expired, or NULL. */
static inline struct ttl_item *ttl_map_find(const struct ttl_map *map, uint64_t hash,
                                            covey_bytes key) {
    return map->map.count ? (struct ttl_item *)keymap_find(&map->map, hash, key) : NULL;
}

/* Adds a zeroed item of `size` bytes, with its own copy of the key. NULL when out of memory. */
struct ttl_item *ttl_map_add(struct ttl_map *map, size_t size, uint64_t hash, covey_bytes key);

/* Extends the item's life to `until`. It never shortens it. */
void ttl_map_renew(struct ttl_map *map, struct ttl_item *item, micros until);
void ttl_map_remove(struct ttl_map *map, struct ttl_item *item);

/* The oldest item if it has expired, or NULL. Pass NEVER to treat every item as expired. */
struct ttl_item *ttl_map_expired(const struct ttl_map *map, micros now);

/* A bounded set of key hashes that expire. When the set is full, an add makes it report every key
 * as present until that add expires. Callers must be safe with such false positives. */
struct ttl_set {
    struct ttl_map map;
    micros all_until;
};

void ttl_set_add(struct ttl_set *set, uint64_t hash, micros until);
void ttl_set_remove(struct ttl_set *set, uint64_t hash);
bool ttl_set_has(const struct ttl_set *set, uint64_t hash, micros now);
void ttl_set_expire(struct ttl_set *set, micros now);

#endif
