/* Clients that swap. A touch puts back a value that some client has read, and so could bring an old
 * one back; the reads judge that. An increment puts a number that is new in place of the last that
 * any client saw, and no two increments may replace the same number. */
#include "sim/sim.h"

#include <stdio.h>
#include <stdlib.h>

struct swapping {
    struct write write;
    struct asking asking;
    int key;        /* or the counter */
    unsigned floor; /* of a touch */
    unsigned from;  /* of an increment; 0 for an absent key */
};

static void send_swap(struct swapping *swapping, covey_bytes key, covey_bytes expected,
                      covey_bytes value) {
    struct node *node = swapping->asking.node;
    struct deferred_work work;
    node_begin(node, &work);
    swapping->write =
        (struct write){.done = swapping->write.done,
                       .group = node->group,
                       .kind = WRITE_SWAP,
                       .keys = &key,
                       .key_count = 1,
                       .value = value,
                       .condition = {.expected = expected, .expects_absent = expected.size == 0},
                       .ttl = TTL_OF_GROUP,
                       .deadline = work.now + WRITE_TIMEOUT};
    cluster_write(node->cluster, &work, &swapping->write);
    node_finish(node, &work);
}

bool end_swap(const struct asking *asking, const struct write *write) {
    covey_status status = write->outcome.status;
    /* A swap is not sent again, and here a node that has left does not finish its requests. */
    bool has_cause = status == COVEY_UNAVAILABLE && asking->node->sim->changed_at >= asking->began;
    return end_asking(asking, has_cause ? COVEY_OK : status) && status == COVEY_OK;
}

static void touch_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct swapping *touch = OWNER_OF(task, struct swapping, write.done);
    struct sim *sim = touch->asking.node->sim;
    bool done = end_swap(&touch->asking, &touch->write);
    sim_trace(sim, touch->key, "%s answers the touch of %.3f ms: %s, %s", touch->asking.node->name,
              (double)touch->asking.began / MILLISECOND,
              covey_status_name(touch->write.outcome.status),
              touch->write.succeeded ? "yes" : "no");
    if (done && touch->write.outcome.entry)
        check_value(&touch->asking, touch->key, touch->floor, &touch->write.outcome);
    key_end_write(sim, &sim->keys[touch->key], done);
    write_release(&touch->write);
    free(touch);
}

void client_touch(struct node *node, int index) {
    struct key *key = &node->sim->keys[index];
    if (!key->last_read)
        return;
    struct swapping *touch = sim_allocate(sizeof *touch);
    covey_value *value = entry_retain(key->last_read);
    *touch = (struct swapping){.write.done.run = touch_done,
                               .asking = begin_asking(node, WRITE_TIMEOUT),
                               .key = index,
                               .floor = key->floor};
    key_begin_write(key);
    send_swap(touch, covey_text(key_name(index).text), entry_value(value), entry_value(value));
    covey_value_release(value);
}

static unsigned number_in(const covey_value *entry) {
    unsigned number = 0;
    if (entry && entry->value_size == sizeof number)
        memcpy(&number, entry_value(entry).data, sizeof number);
    return number;
}

static bool may_be_divided(const struct sim *sim) {
    for (int i = 0; sim->strangers_hidden && i < sim->node_count; i++) {
        if (sim->nodes[i].was_stranger)
            return true;
    }
    return false;
}

/* Across a partition each side swaps for itself, and then at least one of them lists a node. */
static void judge_increment(struct sim *sim, const struct swapping *increment) {
    const struct write *write = &increment->write;
    const char *node = increment->asking.node->name;
    micros *counting_since = &sim->counting_since[increment->key];
    bool saw_nothing = write->succeeded ? increment->from == 0 : !write->outcome.entry;
    bool starts_again = saw_nothing && write->succeeded && sim->counter_starts[increment->key]++;
    bool has_gone = saw_nothing && *counting_since && *counting_since < increment->asking.began;
    if (sim->keeps_counters && (starts_again || has_gone))
        sim_fail(sim, ANY_KEY, "%s has lost counter %d", node, increment->key);
    if (!write->succeeded)
        return;
    if (!*counting_since)
        *counting_since = sim->now;
    if (increment->from == 0 || (!sim->keeps_counters && (write->unreached || may_be_divided(sim))))
        return;
    bool *was_replaced = (bool *)sim->replaced.data + increment->from - 1;
    if (*was_replaced)
        sim_fail(sim, ANY_KEY, "%s replaces number %u a second time", node, increment->from);
    *was_replaced = true;
    sim->increments++;
}

static void increment_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct swapping *increment = OWNER_OF(task, struct swapping, write.done);
    struct node *node = increment->asking.node;
    bool done = end_swap(&increment->asking, &increment->write);
    unsigned held = done ? number_in(increment->write.outcome.entry) : 0;
    sim_trace(node->sim, ANY_KEY,
              "%s answers the swap of counter %d from %u, of %.3f ms: %s, %s %u", node->name,
              increment->key, increment->from, (double)increment->asking.began / MILLISECOND,
              covey_status_name(increment->write.outcome.status),
              increment->write.succeeded ? "now" : "it has", held);
    if (done) {
        judge_increment(node->sim, increment);
        node->sim->last_seen[increment->key] = held;
    }
    write_release(&increment->write);
    free(increment);
}

void client_increment(struct node *node, int counter) {
    struct sim *sim = node->sim;
    struct swapping *increment = sim_allocate(sizeof *increment);
    *increment = (struct swapping){.write.done.run = increment_done,
                                   .asking = begin_asking(node, WRITE_TIMEOUT),
                                   .key = counter,
                                   .from = sim->last_seen[counter]};
    buffer_append(&sim->replaced, &(bool){false}, sizeof(bool));
    unsigned from = increment->from;
    unsigned to = (unsigned)sim->replaced.size;
    char key[16];
    snprintf(key, sizeof key, "counter %d", counter % COUNTERS);
    send_swap(increment, covey_text(key), bytes_of(&from, from ? sizeof from : 0),
              bytes_of(&to, sizeof to));
}
