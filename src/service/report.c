#include "service/report.h"

#include "cache/client_lease.h"
#include "service/context.h"
#include "wire/request.h"

#include <stdlib.h>

static void take_node_counters(struct service *service, uint64_t values[NODE_COUNTER_COUNT]) {
    for (int i = 0; i < NODE_COUNTER_COUNT; i++)
        values[i] = service_counted(service, i);
    struct cluster_health health = cluster_health(service->cluster);
    values[NODE_MEMBERS] = health.members;
    values[NODE_PEERS_DOWN] = health.peers_down;
    values[NODE_PEERS_DISAGREEING] = health.peers_disagreeing;
    values[NODE_GROUPS_DIFFERING] = health.groups_differing;
    values[NODE_SETTLED] = health.settled;
    struct lease_terms leases = client_leases_terms(cache_client_leases(service->cache));
    values[NODE_NEAR_LEASES] = leases.count;
    values[NODE_NEAR_LAPSES] = leases.lapses;
}

bool service_stats(struct service *service, struct stats *stats) {
    struct buffer groups = {0}; /* a reload may change their number meanwhile */
    *stats = (struct stats){.uptime = clock_now() - service->started_at};
    take_node_counters(service, stats->node);
    for (struct group *group = NULL; (group = cache_next_group(service->cache, group));) {
        struct group_stats one = {.name = group_name(group)};
        group_counters(group, &one.counters);
        buffer_append(&groups, &one, sizeof one);
    }
    if (groups.failed) {
        buffer_free(&groups);
        return false;
    }
    stats->groups = (struct group_stats *)(void *)groups.data;
    stats->group_count = groups.size / sizeof *stats->groups;
    return true;
}

covey_status service_group_counter(struct group *group, const char *name, uint64_t *value,
                                   covey_error *error) {
    for (int i = 0; i < COUNTER_COUNT; i++) {
        if (bytes_are(covey_text(name), counter_info(i)->name)) {
            struct counters counters;
            group_counters(group, &counters);
            *value = counters.values[i];
            return COVEY_OK;
        }
    }
    return FAIL(error, COVEY_BAD_REQUEST, "there is no counter %s", quote(covey_text(name)).text);
}

void service_encode_stats(struct service *service, struct encoder *encoder) {
    struct stats stats;
    encoder->buffer->failed |= !service_stats(service, &stats);
    encode_map(encoder, 5);
    encode_text_field(encoder, "node", service->name);
    encode_text_field(encoder, "version", covey_version());
    encode_uint_field(encoder, "uptime_ms", (uint64_t)(stats.uptime / MILLISECOND));
    encode_text(encoder, "counters");
    encode_map(encoder, NODE_COUNTER_COUNT);
    for (int i = 0; i < NODE_COUNTER_COUNT; i++)
        encode_uint_field(encoder, node_counter_info(i)->name, stats.node[i]);
    encode_text(encoder, "groups");
    encode_map(encoder, stats.group_count);
    for (size_t at = 0; at < stats.group_count; at++) {
        encode_text(encoder, stats.groups[at].name);
        encode_map(encoder, COUNTER_COUNT);
        for (int i = 0; i < COUNTER_COUNT; i++)
            encode_uint_field(encoder, counter_info(i)->name, stats.groups[at].counters.values[i]);
    }
    free(stats.groups);
}

void service_encode_cluster(struct service *service, struct encoder *encoder) {
    cluster_encode_report(service->cluster, encoder);
}

void service_encode_ping(struct service *service, struct encoder *encoder, bool says_goodbye) {
    encode_map(encoder, 3 + says_goodbye);
    encode_text_field(encoder, "node", service->name);
    encode_text_field(encoder, "version", covey_version());
    encode_uint_field(encoder, "protocol", PROTOCOL_VERSION);
    if (says_goodbye)
        encode_bool_field(encoder, "goodbye", true);
}

covey_status service_check_ready(struct service *service, covey_error *error) {
    struct cluster_health health = cluster_health(service->cluster);
    if (health.leaving)
        return FAIL(error, COVEY_UNAVAILABLE, "the node is draining");
    if (health.members == 0)
        return FAIL(error, COVEY_UNAVAILABLE, "the node has no member list yet");
    return health.started ? COVEY_OK
                          : FAIL(error, COVEY_UNAVAILABLE, "the node is meeting its peers");
}
