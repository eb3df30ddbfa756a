#include "cluster/open_writes.h"

#include "base/hash.h"
#include "cache/group.h"

#include <stdlib.h>

enum { RECORDS = 2048 };

struct record {
    size_t open;
    micros ended_at;
};

struct open_writes {
    struct list parts; /* the oldest first */
    struct record flushes;
    struct record keys[RECORDS];
};

struct open_writes *open_writes_new(void) {
    struct open_writes *writes = calloc(1, sizeof *writes);
    if (writes)
        list_init(&writes->parts);
    return writes;
}

static struct record *record_of(const struct cluster *cluster, const struct group *group,
                                covey_bytes key) {
    uint64_t seed = hash_bytes(covey_text(group_name(group)), cluster->membership->incarnation);
    return &cluster->open_writes->keys[hash_bytes(key, seed) % RECORDS];
}

/* A flush has no keys, and one record. */
static struct record *record_at(const struct part *part, size_t index) {
    const struct change *change = part->change;
    if (part->key_count == 0)
        return index == 0 ? &change->cluster->open_writes->flushes : NULL;
    return index < part->key_count ? record_of(change->cluster, change->group, part->keys[index])
                                   : NULL;
}

void open_write_begin(struct part *part) {
    const struct cluster *cluster = part->change->cluster;
    if (!list_is_empty(&part->open))
        return;
    list_append(&cluster->open_writes->parts, &part->open);
    part->opened_in = cluster->membership->epoch;
    struct record *record;
    for (size_t i = 0; (record = record_at(part, i)); i++)
        record->open++;
}

void open_write_end(struct part *part, micros now) {
    if (list_is_empty(&part->open))
        return;
    list_remove(&part->open);
    struct record *record;
    for (size_t i = 0; (record = record_at(part, i)); i++) {
        record->open--;
        record->ended_at = GREATER(record->ended_at, now);
    }
}

micros key_written_until(const struct cluster *cluster, const struct group *group,
                         covey_bytes key) {
    const struct record *record = record_of(cluster, group, key);
    const struct record *flushes = &cluster->open_writes->flushes;
    return record->open || flushes->open ? NEVER : GREATER(record->ended_at, flushes->ended_at);
}

bool open_writes_predate_view(const struct cluster *cluster) {
    const struct list *parts = &cluster->open_writes->parts;
    return !list_is_empty(parts) &&
           OWNER_OF(parts->next, struct part, open)->opened_in < cluster->membership->epoch;
}
