#include "cluster/open_writes.h"

#include "base/hash.h"
#include "cache/group.h"

#include <stdlib.h>

/* The open writes of one key, or a group's flushes. It is found by its hash alone. */
struct record {
    struct keyed keyed;
    size_t count;
};

struct open_writes {
    struct list parts; /* the oldest first */
    struct keymap records;
    size_t unrecorded; /* parts for some of whose keys there was no memory */
};

static const covey_bytes no_key = {0};

struct open_writes *open_writes_new(void) {
    struct open_writes *writes = calloc(1, sizeof *writes);
    if (writes)
        list_init(&writes->parts);
    return writes;
}

static uint64_t hash_of(const struct cluster *cluster, const struct group *group, covey_bytes key) {
    uint64_t seed = hash_bytes(covey_text(group_name(group)), cluster->membership->incarnation);
    return hash_bytes(key, seed);
}

/* A flush counts as a write of the empty key. */
static size_t key_count(const struct part *part) {
    return GREATER(part->key_count, 1);
}

static uint64_t hash_at(const struct part *part, size_t index) {
    return hash_of(part->change->cluster, part->change->group,
                   part->key_count ? part->keys[index] : covey_text(""));
}

static struct record *find(const struct open_writes *writes, uint64_t hash) {
    return (struct record *)keymap_find(&writes->records, hash, no_key);
}

static bool add(struct open_writes *writes, uint64_t hash) {
    struct record *record = find(writes, hash);
    if (!record && (record = calloc(1, sizeof *record))) {
        record->keyed.hash = hash;
        keymap_add(&writes->records, &record->keyed);
    }
    if (record)
        record->count++;
    return record != NULL;
}

void open_write_begin(struct part *part) {
    const struct cluster *cluster = part->change->cluster;
    struct open_writes *writes = cluster->open_writes;
    struct open_write *open = &part->open;
    if (!list_is_empty(&open->link))
        return;
    *open = (struct open_write){.epoch = cluster->membership->epoch, .serial = part->serial};
    list_append(&writes->parts, &open->link);
    while (open->recorded < key_count(part) && add(writes, hash_at(part, open->recorded)))
        open->recorded++;
    writes->unrecorded += open->recorded < key_count(part);
}

void open_write_end(struct part *part) {
    struct open_writes *writes = part->change->cluster->open_writes;
    if (list_is_empty(&part->open.link))
        return;
    list_remove(&part->open.link);
    writes->unrecorded -= part->open.recorded < key_count(part);
    for (size_t i = 0; i < part->open.recorded; i++) {
        struct record *record = find(writes, hash_at(part, i));
        if (--record->count == 0) {
            keymap_remove(&writes->records, &record->keyed);
            free(record);
        }
    }
}

bool key_is_being_written(const struct cluster *cluster, const struct group *group,
                          covey_bytes key) {
    const struct open_writes *writes = cluster->open_writes;
    return writes->unrecorded > 0 || find(writes, hash_of(cluster, group, key)) ||
           find(writes, hash_of(cluster, group, covey_text("")));
}

static const struct open_write *oldest(const struct cluster *cluster) {
    const struct list *parts = &cluster->open_writes->parts;
    return list_is_empty(parts) ? NULL : OWNER_OF(parts->next, struct open_write, link);
}

bool open_writes_predate_view(const struct cluster *cluster) {
    return oldest(cluster) && oldest(cluster)->epoch < cluster->membership->epoch;
}

uint64_t writes_ended_through(const struct cluster *cluster) {
    return oldest(cluster) ? oldest(cluster)->serial - 1 : cluster->membership->status_serial;
}
