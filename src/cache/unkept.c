#include "cache/unkept.h"

#include "base/ttl_map.h"
#include "cache/budget.h"
#include "cache/versions.h"

#define LIFETIME (2 * SECOND) /* from when it was last asked for */

struct value {
    struct ttl_item item;
    covey_value *entry;
    uint64_t version;
};

struct unkept {
    STRIPE_ALIGNED struct ttl_map by_key;
};

static struct ttl_map *values_of(const struct stripe *stripe) {
    return &stripe->group->unkept[stripe->index].by_key;
}

struct unkept *unkept_new(const struct group *group) {
    struct unkept *unkept = allocate_aligned(stripe_count(group) * sizeof *unkept);
    for (unsigned i = 0; unkept && i < stripe_count(group); i++)
        ttl_map_init(&unkept[i].by_key);
    return unkept;
}

static void drop(struct stripe *stripe, struct ttl_item *item) {
    covey_value *entry = ((struct value *)item)->entry;
    group_unpin_arrived(stripe->group, entry_cost(entry));
    covey_value_release(entry);
    ttl_map_remove(values_of(stripe), item);
}

void unkept_add(struct stripe *stripe, uint64_t hash, covey_value *entry, micros now) {
    struct ttl_item *item = ttl_map_find(values_of(stripe), hash, entry_key(entry));
    if (item)
        drop(stripe, item);
    if (!group_pin_arrived(stripe->group, entry_cost(entry), 0))
        return;
    struct value *value =
        (struct value *)ttl_map_add(values_of(stripe), sizeof *value, hash, entry_key(entry));
    if (!value) {
        group_unpin_arrived(stripe->group, entry_cost(entry));
        return;
    }
    value->item.until = now + LIFETIME;
    value->entry = entry_retain(entry);
    value->version = version_of(stripe, hash);
}

bool unkept_answer(struct stripe *stripe, const struct read *read, micros now,
                   struct answer *answer) {
    struct value *value = (struct value *)ttl_map_find(values_of(stripe), read->hash, read->key);
    if (!read->is_repeat || !value || value->version != version_of(stripe, read->hash))
        return false;
    ttl_map_renew(values_of(stripe), &value->item, now + LIFETIME);
    *answer = (struct answer){.entry = entry_retain(value->entry), .expires = now};
    return true;
}

void unkept_expire(struct stripe *stripe, micros now) {
    for (struct ttl_item *item; (item = ttl_map_expired(values_of(stripe), now));)
        drop(stripe, item);
}
