#include "cluster/peer_groups.h"

#include "base/names.h"
#include "cache/cache.h"
#include "membership/health.h"

#include <stdlib.h>

struct peer_groups {
    covey_names *missing;
    uint64_t ours; /* the digests of the two sets that were last compared */
    uint64_t theirs;
};

struct peer_groups *peer_groups_new(void) {
    return calloc(1, sizeof(struct peer_groups));
}

void peer_groups_destroy(struct peer_groups *groups) {
    if (groups)
        covey_names_destroy(groups->missing);
    free(groups);
}

void put_groups_question(const struct cluster *cluster, const struct peer *to,
                         struct buffer *frame) {
    uint64_t digest = cache_groups_digest(cluster->membership->cache);
    put_uint_field(frame, "groups", digest);
    put_uint_field(frame, "knows_groups", to->groups->ours == digest ? to->groups->theirs : 0);
}

/* They are collected first, because a reload may change their number meanwhile. */
static void put_group_names(const struct cache *cache, struct buffer *frame) {
    struct buffer names = {0};
    size_t count = 0;
    for (struct group *group = NULL; (group = cache_next_group(cache, group)); count++)
        put_text(&names, group_name(group));
    put_array(frame, count);
    buffer_append(frame, names.data, names.size);
    frame->failed |= names.failed;
    buffer_free(&names);
}

void put_groups_answer(const struct cluster *cluster, const msgpack_object *question,
                       struct buffer *frame) {
    uint64_t digest = cache_groups_digest(cluster->membership->cache);
    uint64_t theirs = read_count(question, "groups");
    put_uint_field(frame, "groups", digest);
    put_text(frame, "group_names");
    if (theirs && theirs != digest && read_count(question, "knows_groups") != digest)
        put_group_names(cluster->membership->cache, frame);
    else
        put_nil(frame);
}

/* False when out of memory, or if the names are malformed. */
static bool find_missing(const struct cache *cache, const msgpack_object *array,
                         covey_names **missing) {
    covey_names *theirs = NULL;
    bool whole = read_names(array, &theirs);
    for (struct group *group = NULL; whole && (group = cache_next_group(cache, group));) {
        covey_bytes name = covey_text(group_name(group));
        whole = names_contain(theirs, name) || names_add(missing, name);
    }
    covey_names_destroy(theirs);
    return whole;
}

static void log_change(const struct log *log, const struct peer *peer, const covey_names *missing) {
    size_t count = covey_names_count(missing);
    if (count > 0)
        LOG_WARN(log,
                 "node %s lacks group %s%s; until it has, gets of its keys go to the source and "
                 "are not kept",
                 peer->name, covey_names_at(missing, 0), count > 1 ? " and others" : "");
    else if (peer->groups->missing)
        LOG_NOTE(log, "node %s has all of this node's groups again", peer->name);
}

void take_groups_answer(const struct cluster *cluster, struct peer *from,
                        const msgpack_object *fields) {
    const struct cache *cache = cluster->membership->cache;
    struct peer_groups found = {NULL, cache_groups_digest(cache), read_count(fields, "groups")};
    if (found.ours == from->groups->ours && found.theirs == from->groups->theirs)
        return;
    if (found.theirs && found.theirs != found.ours &&
        !find_missing(cache, read_field(fields, "group_names"), &found.missing)) {
        covey_names_destroy(found.missing);
        return;
    }
    log_change(cluster->membership->log, from, found.missing);
    covey_names_destroy(from->groups->missing);
    *from->groups = found;
}

const covey_names *peer_missing_groups(const struct peer *peer) {
    return peer && peer_is_reachable(peer) ? peer->groups->missing : NULL;
}

size_t count_differing_groups(const struct cluster *cluster) {
    covey_names *all = NULL;
    FOR_EACH_PEER (peer, cluster->membership) {
        const covey_names *missing = peer_missing_groups(peer);
        for (size_t i = 0; i < covey_names_count(missing); i++)
            names_add(&all, covey_text(covey_names_at(missing, i)));
    }
    size_t count = covey_names_count(all);
    covey_names_destroy(all);
    return count;
}
