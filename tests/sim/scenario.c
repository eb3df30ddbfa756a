/* What happens in a seed's run: rounds of traffic with faults, each followed by a pause in which
 * the cluster must heal. */
#include "sim/sim.h"

#include "cache/read.h"

#include <inttypes.h>
#include <stdlib.h>

enum fault {
    BREAK,
    PARTITION,
    ONE_WAY,
    ONE_LINK,
    FIREWALL,
    FREEZE,
    NO_GROUP,
    POWER_CUT,
    KILL, /* these leave the network whole */
    LEAVE,
    RESTART,
    REBOOT,
    FAULTS,
};

static struct node *any_node(struct sim *sim) {
    return &sim->nodes[sim_below(sim, sim->node_count)];
}

static int running_count(const struct sim *sim) {
    int count = 0;
    for (int i = 0; i < sim->node_count; i++)
        count += sim->nodes[i].cache && !sim->nodes[i].leaving;
    return count;
}

static void choose_settings(struct sim *sim) {
    struct policy *policy = &sim->policy;
    policy->memory = sim_chance(sim, 0.3) ? 4 * KIB : MIB;
    policy->max_entries = sim_chance(sim, 0.2) ? 8 : 0;
    policy->eviction = (enum eviction)sim_below(sim, 3);
    policy->hot_lease = sim_chance(sim, 0.2) ? 0 : (100 + sim_below(sim, 1400)) * MILLISECOND;
    if (sim_chance(sim, 0.5)) {
        policy->ttl = (50 + sim_below(sim, 3000)) * MILLISECOND;
        policy->ttl_jitter = sim_chance(sim, 0.5) ? 0.2 : 0;
        policy->stale_while_revalidate = sim_chance(sim, 0.5) ? SECOND : 0;
        policy->stale_if_error = sim_chance(sim, 0.5) ? 10 * SECOND : 0;
    }
    policy->negative_ttl = sim_chance(sim, 0.5) ? 2 * SECOND : 0;
    sim->key_count = sim_chance(sim, 0.7) ? 4 : MOST_KEYS;
    sim->slowness = sim_chance(sim, 0.7) ? 0.1 : 0;
    sim->source_failure = sim_chance(sim, 0.3) ? 0.1 : 0;
    sim->load_time = (sim_chance(sim, 0.5) ? 5 : 150) * MILLISECOND;
}

static void write_through(struct node *node, int key) {
    struct sim *sim = node->sim;
    if (!node_can_be_asked(node))
        return;
    if (sim->near_client_count > 0 && sim_chance(sim, 0.25)) {
        if (sim->lacks_source)
            client_write(node, WRITE_SWAP, key, 1);
        else
            source_notify(sim, key);
    } else if (sim_chance(sim, 0.05))
        client_write(node, WRITE_FLUSH, 0, 0);
    else
        client_write(node, sim_chance(sim, 0.4) ? WRITE_SET : WRITE_DELETE, key,
                     1 + (int)sim_below(sim, 3));
}

static void trouble_client(struct near_client *client) {
    struct sim *sim = client->sim;
    micros duration = sim_below(sim, 3 * sim->policy.near_lease);
    if (sim_chance(sim, 0.5))
        near_client_cut(client, duration);
    else if (sim_chance(sim, 0.5))
        near_client_freeze(client, duration);
    else
        near_client_stop(client, sim_chance(sim, 0.5));
}

/* As a rule it goes to the key's owner, as some node sees it. */
static void read_near(struct sim *sim, int key) {
    struct near_client *client = &sim->near_clients[sim_below(sim, sim->near_client_count)];
    struct node *node = any_node(sim);
    if (node->cache && sim_chance(sim, 0.7)) {
        struct node_name owner = cache_owner(node->group, covey_text(key_name(key).text));
        node = &sim->nodes[strtol(owner.text + 1, NULL, 10)];
    }
    near_client_read(client, node, key);
    if (sim_chance(sim, 0.004))
        trouble_client(client);
}

static void request(struct sim *sim, double write_share) {
    struct node *node = any_node(sim);
    int key = (int)sim_below(sim, sim_chance(sim, 0.5) ? 2 : sim->key_count);
    if (sim->near_client_count > 0)
        read_near(sim, key);
    if (sim->keeps_counters || (sim->lacks_source && sim_chance(sim, 0.15))) {
        if (node_can_be_asked(node) && (!sim->keeps_counters || sim_chance(sim, write_share)))
            client_increment(node, (int)sim_below(sim, COUNTERS));
    } else if (sim->lacks_source && sim_chance(sim, write_share)) {
        if (node_can_be_asked(node))
            client_touch(node, key);
    } else if (sim_chance(sim, write_share)) {
        write_through(node, key);
        while (sim_chance(sim, 0.15))
            write_through(any_node(sim), key);
    } else if (node_can_be_asked(node)) {
        micros timeout = sim_chance(sim, 0.1) ? 20 * MILLISECOND : 5 * SECOND;
        (sim->lacks_source && sim_chance(sim, 0.5) ? client_claim : client_read)(node, key,
                                                                                 timeout);
    }
}

static void traffic(struct sim *sim, micros duration, double write_share) {
    for (micros end = sim->now + duration; sim->now < end && !sim->failed;) {
        request(sim, write_share);
        sim_run(sim, sim_below(sim, (sim_chance(sim, 0.8) ? 2 : 40) * MILLISECOND));
    }
}

static void partition(struct sim *sim, micros duration, bool both_ways) {
    bool apart[MOST_NODES] = {0};
    for (int i = 0; i < sim->node_count; i++) {
        apart[i] = sim_chance(sim, 0.35);
        if (apart[i])
            sim_trace(sim, ANY_KEY, "%s is %s for %" PRId64 " ms", sim->nodes[i].name,
                      both_ways ? "on the far side of a partition" : "not heard by the others",
                      duration / MILLISECOND);
    }
    for (int a = 0; a < sim->node_count; a++) {
        for (int b = 0; b < sim->node_count; b++) {
            if (apart[a] != apart[b] && (both_ways || apart[a]))
                network_cut(&sim->nodes[a], &sim->nodes[b], duration);
        }
    }
}

static void inject_fault(struct sim *sim, enum fault fault) {
    struct node *node = any_node(sim);
    struct node *other = any_node(sim);
    micros duration = sim_below(sim, (sim_chance(sim, 0.7) ? 2 : 4) * DOWN_AFTER);
    bool can_stop = node_is_awake(node) && running_count(sim) > 2;
    sim->troubled_until = GREATER(sim->troubled_until, sim->now);
    if (fault == BREAK) {
        sim_trace(sim, ANY_KEY, "the link from %s to %s breaks", node->name, other->name);
        network_break(node, other);
    } else if (fault == PARTITION || fault == ONE_WAY) {
        partition(sim, duration, fault == PARTITION);
    } else if (fault == FIREWALL) {
        sim_trace(sim, ANY_KEY, "%s cannot call %s for %" PRId64 " ms", node->name, other->name,
                  duration / MILLISECOND);
        network_stall(node, other, duration);
    } else if (fault == ONE_LINK) {
        sim_trace(sim, ANY_KEY, "%s is not heard by %s for %" PRId64 " ms", node->name, other->name,
                  duration / MILLISECOND);
        network_cut(node, other, duration);
    } else if (fault == FREEZE && node_is_awake(node)) {
        node_freeze(node, duration);
    } else if (fault == NO_GROUP && node_is_awake(node)) {
        node_remove_group(node, duration);
    } else if ((fault == KILL || fault == POWER_CUT) && can_stop) {
        node_crash(node, fault == POWER_CUT);
    } else if (fault == LEAVE && can_stop) {
        node_leave(node);
    } else if (fault == REBOOT && can_stop && node->listed) {
        node_crash(node, false);
        sim_run(sim, sim_below(sim, 50 * MILLISECOND));
        node_start(node);
    }
    for (int i = 0; fault == RESTART && i < sim->node_count; i++) {
        if (sim->nodes[i].listed && !sim->nodes[i].cache)
            node_start(&sim->nodes[i]);
    }
}

/* From one to four faults, of the kinds from `first` up to, and not including, `end`. */
static void suffer(struct sim *sim, int first, int end, double write_share) {
    for (int faults = 1 + (int)sim_below(sim, 4); faults > 0; faults--) {
        inject_fault(sim, (enum fault)(first + sim_below(sim, end - first)));
        traffic(sim, sim_below(sim, (sim_chance(sim, 0.8) ? 1500 : 3000) * MILLISECOND),
                write_share);
    }
}

static void learn_members(struct sim *sim, struct event *event, bool cancelled) {
    (void)sim;
    if (!cancelled)
        node_learn_members(event->node);
    free(event);
}

/* The new list reaches each node at a time of its own, and faults may come meanwhile. */
static void change_members(struct sim *sim, double write_share) {
    struct node *node = any_node(sim);
    bool joins = sim_chance(sim, 0.5) || running_count(sim) <= 3;
    bool has_faults = sim_chance(sim, 0.7);
    micros spread = has_faults ? 4 * SECOND : SECOND;
    micros agreed_at = sim->now + spread;
    if (joins)
        sim_add_nodes(sim, 1);
    else
        node->listed = false;
    for (int i = 0; i < sim->node_count; i++)
        sim_schedule(sim, sizeof(struct event), sim->now + sim_below(sim, spread), &sim->nodes[i],
                     learn_members);
    traffic(sim, sim_below(sim, 1500 * MILLISECOND), write_share);
    if (has_faults) {
        suffer(sim, sim_chance(sim, 0.6) ? KILL : 0, FAULTS, write_share);
        sim->troubled_until = GREATER(sim->troubled_until, agreed_at);
    }
    while (!joins && node->cache && !sim->failed) {
        if (node_is_awake(node) && !node->leaving)
            node_leave(node);
        traffic(sim, 100 * MILLISECOND, write_share);
    }
}

static bool anyone_leaving(const struct sim *sim) {
    for (int i = 0; i < sim->node_count; i++) {
        if (sim->nodes[i].cache && sim->nodes[i].leaving)
            return true;
    }
    return false;
}

static void heal(struct sim *sim, double write_share) {
    while ((sim->now < sim->troubled_until || anyone_leaving(sim)) && !sim->failed)
        traffic(sim, 100 * MILLISECOND, write_share);
    sim->loss = 0;
    inject_fault(sim, RESTART);
    /* A connection that loses a message and stays open is out of contact until the call's end. */
    traffic(sim, GREATER(2 * SECOND, sim->lost_at + DOWN_AFTER + 500 * MILLISECOND - sim->now), 0);
    while (sim->open_requests > 0 && !sim->failed) /* the last writes may be at their deadline */
        sim_run(sim, 10 * MILLISECOND);
    sim_trace(sim, ANY_KEY, "all nodes have been in contact for 2 s");
    history_bind_all(sim);
    traffic(sim, 300 * MILLISECOND, 0);
}

static void check_at_rest(struct sim *sim) {
    for (int i = 0; i < sim->near_client_count; i++) /* its gets are still on their way */
        sim_run(sim, GREATER(sim->near_clients[i].cut_until - sim->now, 0));
    sim_run(sim, 6 * SECOND);
    for (int i = 0; sim->lacks_source && i < sim->node_count; i++) { /* to void the lapsed tokens */
        if (node_can_be_asked(&sim->nodes[i]) && client_write(&sim->nodes[i], WRITE_FLUSH, 0, 0))
            sim_run(sim, SECOND);
    }
    for (struct node *node = sim->nodes; node < sim->nodes + sim->node_count; node++) {
        struct counters counters;
        if (!node->cache)
            continue;
        group_counters(node->group, &counters);
        if (!cluster_health(node->cluster).settled)
            sim_fail(sim, ANY_KEY, "%s has not settled", node->name);
        if (counters.values[COUNTER_WAITING_BYTES] > 0 || counters.values[COUNTER_HOT_ENTRIES] > 0)
            sim_fail(sim, ANY_KEY, "%s still holds a request or a hot copy", node->name);
    }
}

void scenario_play(struct sim *sim) {
    choose_settings(sim);
    sim->lacks_source = sim->seed % 3 == 2;
    int size = sim->seed % 5000 == 499 ? 100
               : sim->seed % 50 == 49  ? 10 + (int)sim_below(sim, 20)
                                       : 3 + (int)sim_below(sim, 3);
    double write_share = sim_chance(sim, 0.5) ? 0.15 : 0.02;
    int kinds = sim_chance(sim, 0.25) ? BREAK + 1 : sim_chance(sim, 0.5) ? FREEZE + 1 : FAULTS;
    if (sim->seed % 5 < 2) {
        sim->policy.near_lease =
            (100 + sim_below(sim, sim_chance(sim, 0.8) ? 1400 : 2900)) * MILLISECOND;
        for (int drift = -1; drift <= 1; drift++)
            near_client_add(sim, drift);
    }
    sim_add_nodes(sim, size);
    traffic(sim, 2 * SECOND, write_share);
    history_bind_all(sim);
    for (int round = 0; round < (size < 100 ? 2 : 1) && !sim->failed; round++) {
        if (kinds == FAULTS && sim_chance(sim, 0.6))
            change_members(sim, write_share);
        sim->loss = sim_chance(sim, 0.3) ? 0.01 : 0;
        suffer(sim, 0, kinds, write_share);
        heal(sim, write_share);
    }
    check_at_rest(sim);
}

static bool is_settled(const struct sim *sim) {
    for (const struct node *node = sim->nodes; node < sim->nodes + sim->node_count; node++) {
        if (node->cache && (node->leaving || !cluster_health(node->cluster).settled))
            return false;
    }
    return true;
}

static void settle(struct sim *sim, double share) {
    micros end = sim->now + 60 * SECOND;
    do
        traffic(sim, 100 * MILLISECOND, share);
    while (!is_settled(sim) && sim->now < end && !sim->failed);
    if (!is_settled(sim))
        sim_fail(sim, ANY_KEY, "the cluster does not settle");
}

void scenario_play_counters(struct sim *sim) {
    sim->lacks_source = sim->keeps_counters = true;
    sim->slowness = sim_chance(sim, 0.5) ? 0.1 : 0;
    double share = sim_chance(sim, 0.5) ? 1 : 0.1;
    sim_add_nodes(sim, 2 + (int)sim_below(sim, 3));
    sim->troubled_until = NEVER / 2; /* a swap may be lost with a node that leaves */
    settle(sim, share);
    for (int round = 0; round < 6 && !sim->failed; round++) {
        struct node *node = any_node(sim);
        if (sim_chance(sim, 0.25)) {
            sim_add_nodes(sim, 1);
            for (int i = 0; i < sim->node_count; i++) {
                traffic(sim, sim_below(sim, 500 * MILLISECOND), share);
                node_learn_members(&sim->nodes[i]);
            }
        } else {
            node_leave(node);
            settle(sim, share);
            node_start(node);
        }
        settle(sim, share);
    }
}
