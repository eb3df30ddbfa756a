#include "base/ttl_map.h"

#include <stdlib.h>

enum { MOST_IN_SET = 2048 };

static const covey_bytes no_key = {0};

void ttl_map_init(struct ttl_map *map) {
    map->map = (struct keymap){0};
    list_init(&map->order);
}

struct ttl_item *ttl_map_add(struct ttl_map *map, size_t size, uint64_t hash, covey_bytes key) {
    struct ttl_item *item = calloc(1, size + key.size);
    if (!item)
        return NULL;
    item->keyed = (struct keyed){.hash = hash, .key = bytes_copy((char *)item + size, key)};
    keymap_add(&map->map, &item->keyed);
    list_append(&map->order, &item->link);
    return item;
}

void ttl_map_renew(struct ttl_map *map, struct ttl_item *item, micros until) {
    item->until = GREATER(item->until, until);
    list_remove(&item->link);
    list_append(&map->order, &item->link);
}

void ttl_map_remove(struct ttl_map *map, struct ttl_item *item) {
    keymap_remove(&map->map, &item->keyed);
    list_remove(&item->link);
    free(item);
}

struct ttl_item *ttl_map_expired(const struct ttl_map *map, micros now) {
    if (list_is_empty(&map->order))
        return NULL;
    struct ttl_item *oldest = OWNER_OF(map->order.next, struct ttl_item, link);
    return oldest->until <= now ? oldest : NULL;
}

void ttl_set_add(struct ttl_set *set, uint64_t hash, micros until) {
    struct ttl_item *item = ttl_map_find(&set->map, hash, no_key);
    if (!item && set->map.map.count < MOST_IN_SET)
        item = ttl_map_add(&set->map, sizeof *item, hash, no_key);
    if (item)
        ttl_map_renew(&set->map, item, until);
    else
        set->all_until = GREATER(set->all_until, until);
}

void ttl_set_remove(struct ttl_set *set, uint64_t hash) {
    struct ttl_item *item = ttl_map_find(&set->map, hash, no_key);
    if (item)
        ttl_map_remove(&set->map, item);
}

bool ttl_set_has(const struct ttl_set *set, uint64_t hash, micros now) {
    const struct ttl_item *item = ttl_map_find(&set->map, hash, no_key);
    return now < set->all_until || (item && now < item->until);
}

void ttl_set_expire(struct ttl_set *set, micros now) {
    for (struct ttl_item *item; (item = ttl_map_expired(&set->map, now));) {
        /* A thread that read the clock earlier and then stalled must still find the hash in the
         * set. */
        set->all_until = GREATER(set->all_until, item->until);
        ttl_map_remove(&set->map, item);
    }
}
