/* Short-lived facts about keys, found by key and let go in the order in which they were last
 * renewed. Not thread-safe. */
#ifndef COVEY_BASE_TTL_MAP_H
#define COVEY_BASE_TTL_MAP_H

#include "base/clock.h"
#include "base/keymap.h"
#include "base/list.h"

/* The first member of whatever is noted. */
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

/* Lapsed or not; NULL if there is none. */
static inline struct ttl_item *ttl_map_find(const struct ttl_map *map, uint64_t hash,
                                            covey_bytes key) {
    return map->map.count ? (struct ttl_item *)keymap_find(&map->map, hash, key) : NULL;
}

/* A zeroed note of `size` bytes, with its own copy of the key. NULL when out of memory. */
struct ttl_item *ttl_map_add(struct ttl_map *map, size_t size, uint64_t hash, covey_bytes key);

/* Makes the note last until `until` at least. */
void ttl_map_renew(struct ttl_map *map, struct ttl_item *item, micros until);
void ttl_map_remove(struct ttl_map *map, struct ttl_item *item);

/* The oldest note if it has lapsed, or NULL. At NEVER, all have. */
struct ttl_item *ttl_map_expired(const struct ttl_map *map, micros now);

/* A bounded set of key hashes, each in it for a while. When it is full, every key counts as in it:
 * that is the safe side for both of its uses. */
struct ttl_set {
    struct ttl_map map;
    micros all_until;
};

void ttl_set_add(struct ttl_set *set, uint64_t hash, micros until);
bool ttl_set_has(const struct ttl_set *set, uint64_t hash, micros now);
void ttl_set_expire(struct ttl_set *set, micros now);

#endif
