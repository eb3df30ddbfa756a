/* Clients that hold a token. A computation reads the source at once, and then fills the key, gives
 * up, stalls or crashes. It talks to any node. What it fills is judged when it is read; here are
 * the checks of the tokens themselves. */
#include "sim/sim.h"

#include <stdlib.h>

#define HOLD_AGAIN_AFTER (HOLD / 3)
/* A fill is good however late it comes, and may lie in one cut link after another. */
#define LONGEST_WAY (30 * SECOND)

enum ending { FILLS, RELEASES, STALLS, CRASHES };

/* Each step makes a copy, so that no two events or requests share one. */
struct computation {
    int key;
    uint64_t token;
    unsigned version;
    enum ending ending;
    micros claimed_at; /* when the claim was sent */
    micros ends_at;
};

struct step {
    struct event event;
    struct computation computation;
};

struct use {
    struct write write;
    struct asking asking;
    struct computation computation;
    bool is_alone; /* nothing else was done to the key from the claim until this was sent */
    unsigned writes_begun;
};

static void use_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct use *use = OWNER_OF(task, struct use, write.done);
    const struct computation *computation = &use->computation;
    struct sim *sim = use->asking.node->sim;
    struct key *key = &sim->keys[computation->key];
    bool done = end_asking(&use->asking, use->write.outcome.status) && !use->write.outcome.status;
    bool succeeded = done && use->write.succeeded;
    sim_trace(sim, computation->key, "%s answers the %s of v%u: %s, %s", use->asking.node->name,
              op_name(write_names(use->write.kind)->op), computation->version,
              covey_status_name(use->write.outcome.status), succeeded ? "yes" : "no");
    if (use->write.kind == WRITE_FILL) {
        if (done && !succeeded && use->is_alone && key->writes_begun == use->writes_begun &&
            sim_is_calm_since(sim, computation->claimed_at))
            sim_fail(sim, computation->key, "%s does not keep the only fill",
                     use->asking.node->name);
        key_end_write(sim, key, done);
        sim->fills_kept += succeeded;
        sim->fills_refused += done && !succeeded;
    }
    if (use->write.kind == WRITE_RENEW && succeeded && key->token == computation->token)
        key->held_until = use->asking.began + HOLD;
    write_release(&use->write);
    free(use);
}

static void use_token(struct sim *sim, const struct computation *computation,
                      enum write_kind kind) {
    struct key *key = &sim->keys[computation->key];
    struct node *node = &sim->nodes[sim_below(sim, sim->node_count)];
    if (!node_can_be_asked(node))
        return;
    struct use *use = sim_allocate(sizeof *use);
    struct key_name name = key_name(computation->key);
    struct buffer value = {0};
    struct deferred_work work;
    use->asking = begin_asking(node, WRITE_TIMEOUT);
    use->computation = *computation;
    use->is_alone = key_is_unwritten_since(key, computation->claimed_at);
    if (kind == WRITE_FILL) {
        key_begin_write(key);
        value_print(&value, computation->key,
                    &(struct value){computation->version, false, sim->now + LONGEST_WAY});
    }
    if (kind == WRITE_RELEASE && key->token == computation->token)
        key->token = 0;
    use->writes_begun = key->writes_begun;
    node_begin(node, &work);
    use->write = (struct write){.done.run = use_done,
                                .group = node->group,
                                .kind = kind,
                                .keys = &(covey_bytes){name.text, strlen(name.text)},
                                .key_count = 1,
                                .value = buffer_bytes(&value),
                                .condition = {.token = computation->token, .hold = HOLD},
                                .ttl = TTL_OF_GROUP,
                                .deadline = work.now + WRITE_TIMEOUT};
    cluster_write(node->cluster, &work, &use->write);
    buffer_free(&value);
    node_finish(node, &work);
}

static void schedule(struct sim *sim, const struct computation *computation);

static void take_step(struct sim *sim, struct event *event, bool cancelled) {
    struct computation computation = ((struct step *)event)->computation;
    free(event);
    if (cancelled)
        return;
    if (sim->now < computation.ends_at) {
        use_token(sim, &computation, WRITE_RENEW);
        schedule(sim, &computation);
    } else if (computation.ending != CRASHES) {
        use_token(sim, &computation, computation.ending == RELEASES ? WRITE_RELEASE : WRITE_FILL);
    }
}

static void schedule(struct sim *sim, const struct computation *computation) {
    micros at = computation->ending == STALLS
                    ? computation->ends_at
                    : LESSER(computation->ends_at, sim->now + HOLD_AGAIN_AFTER);
    ((struct step *)sim_schedule(sim, sizeof(struct step), at, NULL, take_step))->computation =
        *computation;
}

void computation_start(const struct asking *claim, int index, uint64_t token) {
    struct sim *sim = claim->node->sim;
    struct key *key = &sim->keys[index];
    micros since = LESSER(key->claimed_at, claim->began); /* replies may overtake each other */
    if (key->token && sim->now < key->held_until && key_is_unwritten_since(key, since) &&
        sim_is_calm_since(sim, since))
        sim_fail(sim, index, "%s gives a token for %s while another holds", claim->node->name,
                 key_name(index).text);
    key->token = token;
    key->claimed_at = claim->began;
    key->held_until = claim->began + HOLD;
    enum ending ending = sim_chance(sim, 0.6) ? FILLS : (enum ending)(1 + sim_below(sim, 3));
    micros longest = ending == STALLS || sim_chance(sim, 0.1) ? 3 * HOLD : sim->load_time;
    sim_trace(sim, index, "a client of %s computes %s from v%u", claim->node->name,
              key_name(index).text, key->version);
    schedule(sim, &(struct computation){index, token, key->version, ending, claim->began,
                                        sim->now + 1 + sim_below(sim, longest)});
}
