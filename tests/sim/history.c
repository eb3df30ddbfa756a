/* Which values a read may return: promise 2, with the limits that docs/consistency.md states.
 *
 * A write binds every node that it did not list, from when it is answered, and those that it
 * listed once all have been in contact for 2 s. Nothing is stored on disk, so two things excuse a
 * node, and both are judged by the faults alone and not by what the nodes believe:
 *   - it is missing from some node's list, and faults may have kept that node from hearing of it;
 *   - the write listed a running node, and since then a node has started with no contact to any
 *     that knew of the write, or all that knew have stopped. */
#include "sim/sim.h"

#include "base/names.h"

#include <limits.h>
#include <stdlib.h>

enum standing {
    BOUND,
    EXCUSED,
    INFORMED, /* bound, and this run has heard of the write from a witness */
    WITNESS,  /* bound, and this run can tell others of the write */
};

/* A write that does not bind every node yet. */
struct open_write {
    struct list link;
    struct key *key;
    unsigned version;
    micros answered;
    bool suspended; /* a node has started without hearing of it, so it binds nobody for now */
    uint8_t standings[MOST_NODES];
};

#define WRITE_AT(at) OWNER_OF(at, struct open_write, link)

static unsigned *rank_of_set(const struct key *key, unsigned version) {
    return (unsigned *)(void *)key->set_ranks.data + version;
}

unsigned history_next_version(struct key *key) {
    const unsigned running = UINT_MAX;
    while (key->set_ranks.size < (key->version + 2) * sizeof running)
        buffer_append(&key->set_ranks, &running, sizeof running);
    return ++key->version;
}

void history_end_set(struct key *key, unsigned version) {
    *rank_of_set(key, version) = key->version;
}

unsigned history_rank(const struct key *key, const struct value *value) {
    return value->was_set ? *rank_of_set(key, value->version) : value->version;
}

static bool is_stranger(const struct sim *sim, const struct node *node) {
    for (int i = 0; i < sim->node_count; i++) {
        if (sim->nodes[i].cache && !sim->nodes[i].members[node->index])
            return true;
    }
    return node->was_stranger;
}

void history_note_lists(struct sim *sim) {
    for (struct node *node = sim->nodes; node < sim->nodes + sim->node_count; node++)
        node->was_stranger = is_stranger(sim, node);
}

void history_add_write(struct sim *sim, struct key *key, unsigned version,
                       const covey_names *unreached) {
    struct open_write write = {.key = key, .version = version, .answered = sim->now};
    bool binds_all = true;
    near_clients_look_at(sim, sim->now + 1);
    for (const struct node *node = sim->nodes; node < sim->nodes + sim->node_count; node++) {
        bool listed = names_contain(unreached, covey_text(node->name));
        bool may_serve = node->cache || sim->now < node->leases_excused_until;
        bool excused = may_serve && (listed || (node->was_stranger && sim->strangers_hidden));
        write.standings[node->index] = excused ? EXCUSED : node->has_started ? WITNESS : BOUND;
        binds_all &= !excused;
    }
    if (binds_all) {
        key->floor = GREATER(key->floor, version);
        return;
    }
    struct open_write *kept = sim_allocate(sizeof *kept);
    *kept = write;
    list_append(&sim->open_writes, &kept->link);
}

unsigned history_floor(const struct key *key, const struct node *node, micros began) {
    unsigned floor = 0;
    LIST_EACH (at, &node->sim->open_writes) {
        const struct open_write *write = WRITE_AT(at);
        if (write->key == key && write->answered < began && !write->suspended &&
            write->standings[node->index] != EXCUSED)
            floor = GREATER(floor, write->version);
    }
    return floor;
}

static void hear_of(struct open_write *write, const struct node *node) {
    bool met_one = false;
    bool met_all = true;
    for (int i = 0; i < node->sim->node_count; i++) {
        if (write->standings[i] == WITNESS) {
            met_one |= node->meets[i];
            met_all &= node->meets[i];
        }
    }
    if (!met_one)
        write->suspended = true;
    else if (write->standings[node->index] != EXCUSED)
        write->standings[node->index] = met_all ? WITNESS : INFORMED;
}

void history_node_started(struct node *node) {
    struct sim *sim = node->sim;
    bool met_member = false;
    for (int i = 0; i < sim->node_count; i++)
        met_member |= node->meets[i] && node->members[i] && !sim->nodes[i].was_stranger;
    sim->strangers_hidden |= !met_member;
    LIST_EACH (at, &sim->open_writes)
        hear_of(WRITE_AT(at), node);
}

/* Its peers cannot know when a node has stopped that they could not hear. Until its clients' leases
 * have ended, it counts as running. */
static void excuse_leases(struct node *node) {
    const struct sim *sim = node->sim;
    micros apart_until = GREATER(node->apart_until, sim->lost_at ? sim->lost_at + DOWN_AFTER : 0);
    if (sim->policy.near_lease && (node->was_stranger || sim->now < apart_until + 2 * SECOND))
        node->leases_excused_until = sim->now + 2 * sim->policy.near_lease;
}

void history_node_stopped(struct node *node) {
    excuse_leases(node);
    LIST_EACH (at, &node->sim->open_writes) {
        if (WRITE_AT(at)->standings[node->index] != EXCUSED)
            WRITE_AT(at)->standings[node->index] = BOUND;
    }
}

static bool is_remembered(const struct sim *sim, const struct open_write *write) {
    for (int i = 0; i < sim->node_count; i++) {
        if (write->standings[i] >= INFORMED)
            return true;
    }
    return false;
}

void history_bind_all(struct sim *sim) {
    for (struct list *at; (at = list_take(&sim->open_writes));) {
        struct open_write *write = WRITE_AT(at);
        if (is_remembered(sim, write))
            write->key->floor = GREATER(write->key->floor, write->version);
        free(write);
    }
    near_clients_look_at(sim, sim->now);
    sim->strangers_hidden = false;
    for (int i = 0; i < sim->node_count; i++)
        sim->nodes[i].was_stranger = false;
    history_note_lists(sim);
}
