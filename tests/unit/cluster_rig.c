/* The nodes and their clock. */
#include "unit/cluster_rig.h"

#include "unit/check.h"

#include "base/random.h"

#include <stdio.h>
#include <stdlib.h>

enum { STRIPES = 2, RING_POINTS = 8, MESSAGES_AT_ONCE = 64 };

static void check_line(void *context, covey_log_level level, const char *line) {
    (void)context, (void)level;
    assert_null(strchr(line, '\n'));
}

static void ignore_wake(void *context) {
    (void)context; /* cluster_rig_wait looks at the alarm */
}

uint64_t cluster_rig_counter(struct rig_node *node, enum counter counter) {
    struct counters counters;
    group_counters(node->group, &counters);
    return counters.values[counter];
}

void cluster_rig_begin(struct rig_node *node, struct deferred_work *work) {
    work_begin(work, node->cache, node->rig->now);
}

void cluster_rig_finish(struct rig_node *node, struct deferred_work *work) {
    work_finish(work);
    assert_in_range(store_bytes(group_store(node->group)), 0, node->rig->policy.memory);
}

covey_status cluster_rig_list(struct rig_node *node, unsigned members) {
    struct member list[RIG_NODES];
    size_t count = 0;
    for (int i = 0; i < RIG_NODES; i++) {
        const struct rig_node *other = &node->rig->nodes[i];
        if (members >> i & 1)
            list[count++] = (struct member){other->name, other->endpoint, 1};
    }
    struct deferred_work work;
    cluster_rig_begin(node, &work);
    covey_status status = cluster_set_members(node->cluster, &work, list, count, RING_POINTS, NULL);
    cluster_rig_finish(node, &work);
    return status;
}

static void dismantle(struct rig_node *node) {
    cluster_destroy(node->cluster);
    cache_destroy(node->cache);
    node->cluster = NULL;
    node->cache = NULL;
    node->run++;
}

covey_status cluster_rig_start(struct rig_node *node, unsigned members) {
    struct cluster_rig *rig = node->rig;
    struct cache_host host = {cluster_rig_take_loads, ignore_wake, node, &rig->log, NULL};
    struct transport transport = cluster_rig_transport(node);
    struct member self = {node->name, node->endpoint, 1};
    memset(node->links, 0, sizeof node->links);
    node->cache = cache_new(&host, STRIPES, random_next(&rig->random));
    if (node->cache)
        node->cluster =
            cluster_new(node->cache, &transport, &self, &rig->log, random_next(&rig->random));
    node->group = node->cluster ? cache_reserve_group(node->cache, "g") : NULL;
    node->plain = node->group ? cache_reserve_group(node->cache, "p") : NULL;
    if (!node->plain) {
        dismantle(node);
        return COVEY_OVERLOADED;
    }
    struct deferred_work work;
    cluster_rig_begin(node, &work);
    cluster_configure(node->cluster, &work,
                      &(struct cluster_settings){RIG_DOWN_AFTER, MIB, 5 * SECOND, NULL});
    group_open(&work, node->group, &(struct group_settings){rig->policy, .has_source = true});
    group_open(&work, node->plain, &(struct group_settings){.policy = rig->policy});
    cluster_rig_finish(node, &work);
    covey_status status = cluster_rig_list(node, members);
    if (status != COVEY_OK)
        cluster_rig_stop(node);
    return status;
}

void cluster_rig_stop(struct rig_node *node) {
    if (!node->cache)
        return;
    struct deferred_work work;
    cluster_rig_begin(node, &work);
    cache_stop(&work);
    cluster_stop(node->cluster, &work);
    cluster_rig_finish(node, &work);
    cluster_rig_report_loads(node);
    assert_int_equal(cluster_rig_counter(node, COUNTER_WAITING_BYTES), 0);
    dismantle(node);
    struct rig_node *nodes = node->rig->nodes;
    for (struct rig_node *other = nodes; other < nodes + RIG_NODES; other++)
        cluster_rig_link_event(other, other->links[node - nodes], LINK_CLOSED);
}

void cluster_rig_leave(struct rig_node *node) {
    struct deferred_work work;
    cluster_rig_begin(node, &work);
    cluster_leave(node->cluster, &work);
    cluster_rig_finish(node, &work);
}

static void tick(struct rig_node *node) {
    struct deferred_work work;
    cluster_rig_begin(node, &work);
    cache_tick(&work);
    cluster_tick(node->cluster, &work);
    cluster_rig_finish(node, &work);
}

/* Does what is due, and returns when there will be more. */
static micros run_due_events(struct cluster_rig *rig) {
    micros next = NEVER;
    for (struct rig_node *node = rig->nodes; node < rig->nodes + RIG_NODES; node++) {
        if (node->cache && rig->now >= cache_alarm(node->cache))
            tick(node);
        cluster_rig_report_loads(node);
    }
    for (int i = 0; i < MESSAGES_AT_ONCE && cluster_rig_deliver(rig); i++)
        next = rig->now;
    for (struct rig_node *node = rig->nodes; node < rig->nodes + RIG_NODES; node++) {
        if (node->cache)
            next = LESSER(next, cache_alarm(node->cache));
    }
    return next;
}

void cluster_rig_wait(struct cluster_rig *rig, micros duration) {
    for (micros end = rig->now + duration; rig->now < end;) {
        micros next = run_due_events(rig);
        rig->now = LESSER(GREATER(next, rig->now + MILLISECOND), end);
    }
}

static bool is_settled(const struct cluster_rig *rig) {
    size_t running = 0;
    for (int i = 0; i < RIG_NODES; i++)
        running += rig->nodes[i].cache != NULL;
    for (const struct rig_node *node = rig->nodes; node < rig->nodes + RIG_NODES; node++) {
        if (!node->cache)
            continue;
        struct cluster_health health = cluster_health(node->cluster);
        if (!health.settled || health.members - health.peers_down != running)
            return false;
    }
    return true;
}

void cluster_rig_settle(struct cluster_rig *rig) {
    for (micros end = rig->now + 30 * SECOND; !is_settled(rig) && rig->now < end;)
        cluster_rig_wait(rig, 50 * MILLISECOND);
    assert_true(is_settled(rig));
}

struct cluster_rig *cluster_rig_new(struct policy policy) {
    struct cluster_rig *rig = calloc(1, sizeof *rig);
    if (!rig)
        abort();
    rig->now = SECOND;
    rig->judging = true;
    rig->log = (struct log){check_line, NULL, COVEY_LOG_INFO};
    rig->policy = policy;
    rig->policy.memory = policy.memory ? policy.memory : MIB;
    rig->policy.max_value = policy.max_value ? policy.max_value : MIB;
    rig->policy.ttl = policy.ttl ? policy.ttl : NEVER;
    for (int i = 0; i < RIG_NODES; i++) {
        struct rig_node *node = &rig->nodes[i];
        *node = (struct rig_node){.rig = rig, .name = {(char)('a' + i)}};
        snprintf(node->endpoint, sizeof node->endpoint, "ipc://%c", 'a' + i);
        list_init(&node->loads);
    }
    for (int i = 0; i < RIG_NODES; i++)
        assert_int_equal(cluster_rig_start(&rig->nodes[i], ALL_NODES), COVEY_OK);
    cluster_rig_settle(rig);
    return rig;
}

void cluster_rig_destroy(struct cluster_rig *rig) {
    for (int i = 0; i < RIG_NODES; i++)
        cluster_rig_stop(&rig->nodes[i]);
    while (cluster_rig_deliver(rig))
        continue;
    for (size_t i = 0; i < rig->request_count; i++)
        assert_true(rig->requests[i].done);
    size_t unanswered = 0;
    for (size_t i = 0; i < COUNT_OF(rig->return_paths); i++)
        unanswered += rig->return_paths[i].in_use;
    assert_int_equal(unanswered, 0);
    reader_free(&rig->reader);
    free(rig);
}
