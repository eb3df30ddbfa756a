#include "store/eviction.h"

#include "store/internal.h"

#include <stdlib.h>

static enum queue_name admit_to_main(struct shard *shard, uint64_t hash) {
    (void)shard, (void)hash;
    return QUEUE_MAIN;
}

static bool never(const struct shard *shard, const struct stored *entry) {
    (void)shard, (void)entry;
    return false;
}

static bool is_not_recent(const struct shard *shard, const struct stored *entry) {
    return !ages_is_recent(&shard->store->ages, entry);
}

static bool never_reinsert(struct shard *shard, uint64_t hash, struct stored *entry) {
    (void)shard, (void)hash, (void)entry;
    return false;
}

/* S3-FIFO (Yang and others, SOSP 2023). A new key enters the small queue. It reaches the main queue
 * only if it is hit there, or is inserted again soon after its eviction. So a scan passes through
 * the small queue and leaves the main queue alone.
 *
 * Evicted keys are remembered in a table with a slot for each entry of the shard, where a new
 * fingerprint overwrites an old one. That forgets at the same mean rate as the paper's ghost queue,
 * in one byte a key. */

/* Never 0, which is an empty slot. */
static uint8_t fingerprint(uint64_t hash) {
    return (uint8_t)(1 + (uint16_t)(hash >> 40) % UINT8_MAX);
}

static uint8_t *ghost_slot(const struct shard *shard, uint64_t hash) {
    return &shard->ghosts[(uint64_t)(uint32_t)hash * shard->ghost_count >> 32];
}

static void add_ghost(struct shard *shard, uint64_t hash) {
    uint32_t wanted = (uint32_t)(RELAXED(shard->store->entries) / shard->store->shard_count) + 1;
    if (wanted > shard->ghost_count + shard->ghost_count / 2 || wanted < shard->ghost_count / 2) {
        free(shard->ghosts);
        shard->ghosts = calloc(wanted, sizeof *shard->ghosts);
        wanted = shard->ghosts ? wanted : 0;
        shard->store->ghost_bytes += (size_t)wanted - shard->ghost_count;
        shard->ghost_count = wanted;
    }
    if (shard->ghosts)
        *ghost_slot(shard, hash) = fingerprint(hash);
}

static enum queue_name s3fifo_admit(struct shard *shard, uint64_t hash) {
    if (!shard->ghosts || *ghost_slot(shard, hash) != fingerprint(hash))
        return QUEUE_SMALL;
    *ghost_slot(shard, hash) = 0;
    return QUEUE_MAIN;
}

static bool s3fifo_heeds_hit(const struct shard *shard, const struct stored *entry) {
    (void)shard;
    return entry->uses < 3;
}

static void s3fifo_hit(struct shard *shard, struct stored *entry) {
    (void)shard;
    entry->uses++;
}

static bool s3fifo_reinsert(struct shard *shard, uint64_t hash, struct stored *entry) {
    bool used = entry->uses > 0;
    if (used)
        entry->uses = entry->queue == QUEUE_SMALL ? 0 : entry->uses - 1;
    else if (entry->queue == QUEUE_SMALL)
        add_ghost(shard, hash);
    return used;
}

const struct eviction_policy *eviction_policy(enum eviction eviction) {
    static const struct eviction_policy policies[] = {
        [EVICTION_LRU] = {admit_to_main, is_not_recent, shard_promote, never_reinsert, 0},
        [EVICTION_FIFO] = {admit_to_main, never, NULL, never_reinsert, 0},
        [EVICTION_S3FIFO] = {s3fifo_admit, s3fifo_heeds_hit, s3fifo_hit, s3fifo_reinsert, 10},
    };
    return &policies[eviction];
}
