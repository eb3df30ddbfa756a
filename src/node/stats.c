/* What a node tells of itself. */
#include "node/state.h"

#include "cache/read.h"
#include "wire/writer.h"

const struct counter_info *node_counter_info(enum node_counter counter) {
    static const struct counter_info table[] = {NODE_COUNTERS(AS_COUNT_INFO, AS_GAUGE_INFO)};
    return &table[counter];
}

void node_counters(covey_node *node, uint64_t values[NODE_COUNTER_COUNT]) {
    for (int i = 0; i < NODE_COUNTER_COUNT; i++)
        values[i] = node->counters[i];
    struct cluster_health health = cluster_health(node->cluster);
    values[NODE_MEMBERS] = health.members;
    values[NODE_PEERS_DOWN] = health.peers_down;
    values[NODE_PEERS_DISAGREEING] = health.peers_disagreeing;
    values[NODE_SETTLED] = health.settled;
}

void node_trace_read(covey_node *node, struct group *group, covey_bytes key,
                     const struct answer *answer) {
    static const char *const ways[] = {[VIA_CACHE] = "hit",
                                       [VIA_HOT] = "hit on a hot copy",
                                       [VIA_PEER] = "from a peer",
                                       [VIA_SOURCE] = "after a load"};
    log_line(&node->log, COVEY_LOG_DEBUG, "get %s %s: %s, %s%s, owner %s", group_name(group),
             quote(key).text, covey_status_name(answer->status),
             answer_failed(answer) ? "failed" : ways[answer->via], answer->stale ? ", stale" : "",
             cache_owner(group, key).text);
}

static void put_groups(covey_node *node, struct buffer *buffer) {
    struct buffer groups = {0}; /* a reload may change their number meanwhile */
    size_t count = 0;
    for (struct group *group = NULL; (group = cache_next_group(node->cache, group)); count++) {
        struct counters counters;
        group_counters(group, &counters);
        put_text(&groups, group_name(group));
        put_map(&groups, COUNTER_COUNT);
        for (int i = 0; i < COUNTER_COUNT; i++)
            put_uint_field(&groups, counter_info(i)->name, counters.values[i]);
    }
    put_map(buffer, count);
    buffer_append(buffer, groups.data, groups.size);
    buffer->failed |= groups.failed;
    buffer_free(&groups);
}

void node_put_stats(covey_node *node, struct buffer *buffer) {
    uint64_t values[NODE_COUNTER_COUNT];
    node_counters(node, values);
    put_map(buffer, 5);
    put_text_field(buffer, "node", node->name);
    put_text_field(buffer, "version", covey_version());
    put_uint_field(buffer, "uptime_ms", (uint64_t)((clock_now() - node->started_at) / MILLISECOND));
    put_text(buffer, "counters");
    put_map(buffer, NODE_COUNTER_COUNT);
    for (int i = 0; i < NODE_COUNTER_COUNT; i++)
        put_uint_field(buffer, node_counter_info(i)->name, values[i]);
    put_text(buffer, "groups");
    put_groups(node, buffer);
}
