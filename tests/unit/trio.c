/* The nodes and their clock. */
#include "unit/trio.h"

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
    (void)context; /* trio_wait looks at the alarm */
}

uint64_t trio_counter(struct trio_node *node, enum counter counter) {
    struct counters counters;
    group_counters(node->group, &counters);
    return counters.values[counter];
}

void trio_begin(struct trio_node *node, struct deferred_work *work) {
    work_begin(work, node->cache, node->trio->now);
}

void trio_finish(struct trio_node *node, struct deferred_work *work) {
    work_finish(work);
    assert_in_range(store_bytes(group_store(node->group)), 0, node->trio->policy.memory);
}

covey_status trio_list(struct trio_node *node, unsigned members) {
    struct member list[TRIO];
    size_t count = 0;
    for (int i = 0; i < TRIO; i++) {
        const struct trio_node *other = &node->trio->nodes[i];
        if (members >> i & 1)
            list[count++] = (struct member){other->name, other->endpoint, 1};
    }
    struct deferred_work work;
    trio_begin(node, &work);
    covey_status status = cluster_set_members(node->cluster, &work, list, count, RING_POINTS, NULL);
    trio_finish(node, &work);
    return status;
}

static void dismantle(struct trio_node *node) {
    cluster_destroy(node->cluster);
    cache_destroy(node->cache);
    node->cluster = NULL;
    node->cache = NULL;
    node->run++;
}

covey_status trio_start(struct trio_node *node, unsigned members) {
    struct trio *trio = node->trio;
    struct cache_host host = {trio_take_loads, ignore_wake, node, &trio->log};
    struct transport transport = trio_transport(node);
    struct member self = {node->name, node->endpoint, 1};
    memset(node->links, 0, sizeof node->links);
    node->cache = cache_new(&host, STRIPES, random_next(&trio->random));
    if (node->cache)
        node->cluster =
            cluster_new(node->cache, &transport, &self, &trio->log, random_next(&trio->random));
    node->group = node->cluster ? cache_reserve_group(node->cache, "g") : NULL;
    if (!node->group) {
        dismantle(node);
        return COVEY_OVERLOADED;
    }
    struct deferred_work work;
    trio_begin(node, &work);
    cluster_configure(node->cluster, &(struct cluster_settings){TRIO_DOWN_AFTER, MIB, 5 * SECOND});
    group_open(&work, node->group, &(struct group_settings){trio->policy, .has_source = true});
    trio_finish(node, &work);
    covey_status status = trio_list(node, members);
    if (status != COVEY_OK)
        trio_stop(node);
    return status;
}

void trio_stop(struct trio_node *node) {
    if (!node->cache)
        return;
    struct deferred_work work;
    trio_begin(node, &work);
    cache_stop(&work);
    cluster_stop(node->cluster, &work);
    trio_finish(node, &work);
    trio_report_loads(node);
    assert_int_equal(trio_counter(node, COUNTER_WAITING_BYTES), 0);
    dismantle(node);
    struct trio_node *nodes = node->trio->nodes;
    for (struct trio_node *other = nodes; other < nodes + TRIO; other++)
        trio_link_event(other, other->links[node - nodes], LINK_CLOSED);
}

void trio_leave(struct trio_node *node) {
    struct deferred_work work;
    trio_begin(node, &work);
    cluster_leave(node->cluster, &work);
    trio_finish(node, &work);
}

static void tick(struct trio_node *node) {
    struct deferred_work work;
    trio_begin(node, &work);
    cache_tick(&work);
    cluster_tick(node->cluster, &work);
    trio_finish(node, &work);
}

/* Does what is due, and returns when there will be more. */
static micros run_due_events(struct trio *trio) {
    micros next = NEVER;
    for (struct trio_node *node = trio->nodes; node < trio->nodes + TRIO; node++) {
        if (node->cache && trio->now >= cache_alarm(node->cache))
            tick(node);
        trio_report_loads(node);
    }
    for (int i = 0; i < MESSAGES_AT_ONCE && trio_deliver(trio); i++)
        next = trio->now;
    for (struct trio_node *node = trio->nodes; node < trio->nodes + TRIO; node++) {
        if (node->cache)
            next = LESSER(next, cache_alarm(node->cache));
    }
    return next;
}

void trio_wait(struct trio *trio, micros duration) {
    for (micros end = trio->now + duration; trio->now < end;) {
        micros next = run_due_events(trio);
        trio->now = LESSER(GREATER(next, trio->now + MILLISECOND), end);
    }
}

static bool is_settled(const struct trio *trio) {
    size_t running = 0;
    for (int i = 0; i < TRIO; i++)
        running += trio->nodes[i].cache != NULL;
    for (const struct trio_node *node = trio->nodes; node < trio->nodes + TRIO; node++) {
        if (!node->cache)
            continue;
        struct cluster_health health = cluster_health(node->cluster);
        if (!health.settled || health.members - health.peers_down != running)
            return false;
    }
    return true;
}

void trio_settle(struct trio *trio) {
    for (micros end = trio->now + 30 * SECOND; !is_settled(trio) && trio->now < end;)
        trio_wait(trio, 50 * MILLISECOND);
    assert_true(is_settled(trio));
}

struct trio *trio_new(struct policy policy) {
    struct trio *trio = calloc(1, sizeof *trio);
    if (!trio)
        abort();
    trio->now = SECOND;
    trio->judging = true;
    trio->log = (struct log){check_line, NULL, COVEY_LOG_INFO};
    trio->policy = policy;
    trio->policy.memory = policy.memory ? policy.memory : MIB;
    trio->policy.max_value = policy.max_value ? policy.max_value : MIB;
    trio->policy.ttl = policy.ttl ? policy.ttl : NEVER;
    for (int i = 0; i < TRIO; i++) {
        struct trio_node *node = &trio->nodes[i];
        *node = (struct trio_node){.trio = trio, .name = {(char)('a' + i)}};
        snprintf(node->endpoint, sizeof node->endpoint, "ipc://%c", 'a' + i);
        list_init(&node->loads);
    }
    for (int i = 0; i < TRIO; i++)
        assert_int_equal(trio_start(&trio->nodes[i], TRIO_ALL), COVEY_OK);
    trio_settle(trio);
    return trio;
}

void trio_destroy(struct trio *trio) {
    for (int i = 0; i < TRIO; i++)
        trio_stop(&trio->nodes[i]);
    while (trio_deliver(trio))
        continue;
    for (size_t i = 0; i < trio->errand_count; i++)
        assert_true(trio->errands[i].done);
    size_t unanswered = 0;
    for (size_t i = 0; i < COUNT_OF(trio->ways); i++)
        unanswered += trio->ways[i].in_use;
    assert_int_equal(unanswered, 0);
    reader_free(&trio->reader);
    free(trio);
}
