/* The source tells every node of a change, each at a time of its own, as PostgreSQL's NOTIFY does.
 * Once they have all dealt with it, it binds like a write. It has no answer that could wait for the
 * leases of a node that has died, so within one lease of that it binds nobody. */
#include "sim/sim.h"

#include "base/names.h"

#include <stdlib.h>

struct notification {
    int key;
    unsigned version;
    int open;
    bool is_missed; /* by a node that would have flushed the group instead */
    covey_names *unreached;
};

struct delivery {
    struct event event;
    struct write write;
    struct notification *notification;
    struct node *node;
    unsigned run;
};

static void end_delivery(struct sim *sim, struct delivery *delivery, bool done) {
    struct notification *notification = delivery->notification;
    struct key *key = &sim->keys[notification->key];
    notification->is_missed |= !done;
    free(delivery);
    if (--notification->open > 0)
        return;
    key_end_write(sim, key, !notification->is_missed);
    if (!notification->is_missed) {
        sim_trace(sim, notification->key, "every node has heard of v%u", notification->version);
        history_add_write(sim, key, notification->version, notification->unreached);
        sim->notifications++;
    }
    covey_names_destroy(notification->unreached);
    free(notification);
}

static void write_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct delivery *delivery = OWNER_OF(task, struct delivery, write.done);
    const covey_names *unreached = delivery->write.unreached;
    bool done = delivery->write.outcome.status == COVEY_OK && delivery->run == delivery->node->run;
    for (size_t i = 0; i < covey_names_count(unreached); i++)
        names_add(&delivery->notification->unreached, covey_text(covey_names_at(unreached, i)));
    write_release(&delivery->write);
    end_delivery(delivery->node->sim, delivery, done);
}

static void deliver(struct sim *sim, struct event *event, bool cancelled) {
    struct delivery *delivery = (struct delivery *)event;
    struct node *node = delivery->node;
    if (cancelled || delivery->run != node->run || !node_can_be_asked(node)) {
        end_delivery(sim, delivery, false);
        return;
    }
    struct key_name name = key_name(delivery->notification->key);
    struct deferred_work work;
    node_begin(node, &work);
    delivery->write = (struct write){.done.run = write_done,
                                     .group = node->group,
                                     .kind = WRITE_DELETE,
                                     .keys = &(covey_bytes){name.text, strlen(name.text)},
                                     .key_count = 1,
                                     .skips_owner = true,
                                     .deadline = work.now + WRITE_TIMEOUT};
    cluster_write(node->cluster, &work, &delivery->write);
    node_finish(node, &work);
}

void source_notify(struct sim *sim, int key) {
    struct notification *notification = sim_allocate(sizeof *notification);
    notification->key = key;
    notification->version = history_next_version(&sim->keys[key]);
    key_begin_write(&sim->keys[key]);
    sim_trace(sim, key, "the source has %s v%u, and says so", key_name(key).text,
              notification->version);
    for (struct node *node = sim->nodes; node < sim->nodes + sim->node_count; node++) {
        notification->is_missed |= sim->now < node->stopped_at + sim->policy.near_lease * 51 / 50;
        if (!node->cache)
            continue;
        struct delivery *delivery =
            sim_schedule(sim, sizeof *delivery, sim->now + network_latency(sim), node, deliver);
        delivery->notification = notification;
        delivery->node = node;
        delivery->run = node->run;
        notification->open++;
    }
    if (notification->open == 0)
        abort(); /* some node always runs */
}
