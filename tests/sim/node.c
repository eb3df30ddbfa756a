/* A simulated node: the real cache and cluster, each with a clock of its own. */
#include "sim/sim.h"

#include "cluster/components.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { STRIPES = 2 };

static void log_to_trace(void *context, covey_log_level level, const char *line) {
    (void)level;
    struct node *node = context;
    if (pthread_mutex_trylock(&node->cluster->lock) == 0)
        pthread_mutex_unlock(&node->cluster->lock);
    else
        sim_fail(node->sim, ANY_KEY, "%s logs under the cluster's lock: %s", node->name, line);
    node->sim->changed_at = node->sim->now;
    sim_trace(node->sim, ANY_KEY, "%s logs: %s", node->name, line);
}

static void ignore_wake(void *context) {
    (void)context; /* node_finish looks at the alarm */
}

static void tick(struct sim *sim, struct event *event, bool cancelled) {
    struct node *node = event->node;
    free(event);
    if (cancelled || !node->cache || sim->now < node->tick_at)
        return;
    struct deferred_work work;
    node->tick_at = NEVER;
    node_begin(node, &work);
    cache_tick(&work);
    cluster_tick(node->cluster, &work);
    node_finish(node, &work);
    if (node->leaving && cluster_has_left(node->cluster))
        node_crash(node, false);
}

static void check_budgets(struct node *node) {
    const struct policy *policy = &node->sim->policy;
    uint64_t bytes = store_bytes(group_store(node->group));
    uint64_t entries = store_entries(group_store(node->group));
    struct counters counters;
    counters.values[COUNTER_HOT_BYTES] = 0;
    if (bytes > policy->memory / 8) /* else the copies fit too, and counting is slow */
        group_counters(node->group, &counters);
    uint64_t hot_bytes = counters.values[COUNTER_HOT_BYTES];
    if (bytes > policy->memory || hot_bytes > policy->memory / 8 ||
        (policy->max_entries && entries > policy->max_entries))
        sim_fail(node->sim, ANY_KEY,
                 "%s is over budget: %" PRIu64 " bytes, %" PRIu64 " hot, %" PRIu64 " entries",
                 node->name, bytes, hot_bytes, entries);
}

static void await_alarm(struct node *node) {
    struct sim *sim = node->sim;
    micros alarm = GREATER(cache_alarm(node->cache) - node->clock_offset, sim->now + 20);
    if (alarm < node->tick_at) {
        node->tick_at = alarm;
        sim_schedule(sim, sizeof(struct event), alarm, node, tick);
    }
}

void node_begin(struct node *node, struct deferred_work *work) {
    work_begin(work, node->cache, node->sim->now + node->clock_offset);
}

void node_finish(struct node *node, struct deferred_work *work) {
    if (!node->has_started && cluster_health(node->cluster).started) {
        history_node_started(node);
        node->has_started = true;
    }
    work_finish(work);
    check_budgets(node);
    await_alarm(node);
}

static void set_members(struct node *node) {
    struct sim *sim = node->sim;
    struct member members[MOST_NODES];
    size_t count = 0;
    for (const struct node *other = sim->nodes; other < sim->nodes + sim->node_count; other++) {
        if (node->members[other->index] && !node->lacks_list)
            members[count++] = (struct member){other->name, other->endpoint, 1};
    }
    struct deferred_work work;
    node_begin(node, &work);
    if (cluster_set_members(node->cluster, &work, members, count, sim->ring_points, NULL))
        abort();
    history_note_lists(sim);
    node_finish(node, &work);
}

void node_learn_members(struct node *node) {
    node->lacks_list = false;
    for (int i = 0; i < node->sim->node_count; i++)
        node->members[i] = node->sim->nodes[i].listed;
    if (node->cache)
        set_members(node);
}

/* For a node that can no longer tell those that are starting what it knows. */
static void break_off_meetings(struct node *node) {
    for (int i = 0; i < node->sim->node_count; i++)
        node->sim->nodes[i].meets[node->index] = false;
}

void node_configure(struct node *node, micros down_after, micros handoff_time) {
    struct deferred_work work;
    node_begin(node, &work);
    cluster_configure(node->cluster, &work,
                      &(struct cluster_settings){down_after, MIB, handoff_time, NULL});
    node_finish(node, &work);
}

void node_reload(struct node *node) {
    struct deferred_work work;
    node_begin(node, &work);
    group_open(&work, node->group,
               &(struct group_settings){node->sim->policy, .has_source = !node->sim->lacks_source});
    work_finish(&work);
    await_alarm(node);
}

static void restore_group(struct sim *sim, struct event *event, bool cancelled) {
    if (!cancelled && event->node->cache) {
        sim_trace(sim, ANY_KEY, "%s has the group", event->node->name);
        node_reload(event->node);
    }
    free(event);
}

void node_remove_group(struct node *node, micros duration) {
    struct sim *sim = node->sim;
    struct deferred_work work;
    sim_trace(sim, ANY_KEY, "%s loses the group", node->name);
    node_begin(node, &work);
    group_close(&work, node->group);
    node_finish(node, &work);
    sim_schedule(sim, sizeof(struct event), sim->now + duration, node, restore_group);
    sim->troubled_until = GREATER(sim->troubled_until, sim->now + duration);
}

void node_start(struct node *node) {
    struct sim *sim = node->sim;
    struct cache_host host = {source_start_loads, ignore_wake, node, &node->log, NULL};
    struct transport transport = network_transport(node);
    sim_trace(sim, ANY_KEY, "%s starts", node->name);
    sim->changed_at = sim->now;
    node->run++;
    node->leaving = node->host_down = false;
    node->tick_at = NEVER;
    for (const struct node *other = sim->nodes; other < sim->nodes + sim->node_count; other++)
        node->meets[other->index] = other->has_started && node_is_awake(other) &&
                                    node->members[other->index] && network_is_clear(node, other);
    node->clock_offset = SECOND + sim_below(sim, 1000 * SECOND);
    node->cache = cache_new(&host, STRIPES, random_next(&sim->random));
    node->cluster =
        cluster_new(node->cache, &transport, &(struct member){node->name, node->endpoint, 1},
                    &node->log, random_next(&sim->random));
    node->group = cache_reserve_group(node->cache, "g");
    node_configure(node, DOWN_AFTER, 5 * SECOND);
    node_reload(node);
    cluster_start(node->cluster, sim->now + node->clock_offset);
    set_members(node);
}

void sim_add_nodes(struct sim *sim, int count) {
    int first = sim->node_count;
    sim->node_count += count;
    for (int i = first; i < sim->node_count; i++) {
        struct node *node = &sim->nodes[i];
        *node = (struct node){
            .sim = sim, .index = i, .log = {log_to_trace, node, COVEY_LOG_INFO}, .listed = true};
        snprintf(node->name, sizeof node->name, "n%d", i % 1000);
        snprintf(node->endpoint, sizeof node->endpoint, "ipc://%d", i);
        list_init(&node->connections);
        list_init(&node->loads);
    }
    for (int i = first; i < sim->node_count; i++) {
        node_learn_members(&sim->nodes[i]);
        node_start(&sim->nodes[i]);
    }
}

void node_crash(struct node *node, bool host_down) {
    sim_trace(node->sim, ANY_KEY, "%s %s", node->name,
              host_down       ? "loses power"
              : node->leaving ? "exits"
                              : "is killed");
    node->sim->changed_at = node->sim->now;
    node->run++; /* from here on, nothing that it sends or answers counts */
    node->host_down = host_down;
    node->stopped_at = node->sim->now;
    node->frozen_until = 0;
    node->has_started = false;
    node->sim->strangers_hidden |= host_down;
    break_off_meetings(node);
    struct deferred_work work;
    node_begin(node, &work);
    node->cache = NULL;
    cache_stop(&work);
    cluster_stop(node->cluster, &work);
    work_finish(&work);
    source_fail_loads(node, &work);
    network_forget(node);
    cluster_destroy(node->cluster);
    cache_destroy(work.cache);
    history_node_stopped(node);
}

void node_leave(struct node *node) {
    struct deferred_work work;
    sim_trace(node->sim, ANY_KEY, "%s begins to leave", node->name);
    node->sim->changed_at = node->sim->now;
    node->leaving = true;
    node_begin(node, &work);
    cluster_leave(node->cluster, &work);
    node_finish(node, &work);
}

void node_freeze(struct node *node, micros duration) {
    struct sim *sim = node->sim;
    sim_trace(sim, ANY_KEY, "%s freezes for %" PRId64 " ms", node->name, duration / MILLISECOND);
    node->frozen_until = sim->now + duration;
    sim->strangers_hidden = true;
    break_off_meetings(node);
    memset(node->meets, 0, sizeof node->meets);
    sim->troubled_until = GREATER(sim->troubled_until, node->frozen_until);
}
