/* Clients, and the checks of what they are told: no old value after a write, none past its
 * lifetime, the bytes unchanged, and one reply in time. */
#include "sim/sim.h"

#include "cache/read.h"

#include <stdlib.h>

enum { MOST_WRITTEN = 3 };

struct reading {
    struct read read;
    struct asking asking;
    int key;
    struct key_name name;
    unsigned floor;
};

struct writing {
    struct write write;
    struct asking asking;
    int first, count;
    unsigned versions[MOST_KEYS];
};

struct asking begin_asking(struct node *node, micros timeout) {
    node->sim->open_requests++;
    return (struct asking){node, node->run, node->sim->now, node->sim->now + timeout};
}

bool end_asking(const struct asking *asking, covey_status status) {
    struct node *node = asking->node;
    struct sim *sim = node->sim;
    sim->open_requests--;
    sim->last_status = status;
    if (asking->run != node->run)
        return false;
    if (sim->now > GREATER(asking->deadline, node->frozen_until) + MILLISECOND)
        sim_fail(sim, ANY_KEY, "%s has replied after the deadline", node->name);
    bool untroubled = sim->troubled_until + 2 * SECOND < asking->began && sim->loss == 0 &&
                      asking->deadline - asking->began >= 5 * SECOND;
    if (untroubled && status != COVEY_OK && status != COVEY_NOT_FOUND &&
        status != COVEY_SOURCE_ERROR)
        sim_fail(sim, ANY_KEY, "%s answers %s with no cause", node->name,
                 covey_status_name(status));
    return true;
}

void key_begin_write(struct key *key) {
    key->writes++;
    key->writes_begun++;
}

void key_end_write(const struct sim *sim, struct key *key, bool done) {
    key->writes--;
    key->written_at = GREATER(key->written_at, done ? sim->now : sim->now + 2 * DOWN_AFTER);
}

static unsigned floor_for(const struct asking *asking, int key, unsigned floor) {
    return GREATER(floor,
                   history_floor(&asking->node->sim->keys[key], asking->node, asking->began));
}

void check_not_found(const struct asking *asking, int key, unsigned floor) {
    struct sim *sim = asking->node->sim;
    floor = floor_for(asking, key, floor);
    for (unsigned version = floor; version <= sim->keys[key].version; version++) {
        if (version_is_absent(key, version))
            return;
    }
    sim_fail(sim, key, "%s does not find %s, which has existed since v%u", asking->node->name,
             key_name(key).text, floor);
}

void check_value(const struct asking *asking, int key, unsigned floor,
                 const struct answer *answer) {
    struct sim *sim = asking->node->sim;
    const struct policy *policy = &sim->policy;
    const char *node = asking->node->name;
    struct key_name name = key_name(key);
    struct value value;
    floor = floor_for(asking, key, floor);
    if (!value_parse(entry_value(answer->entry), key, &value))
        sim_fail(sim, key, "%s returns %s for %s", node, quote(entry_value(answer->entry)).text,
                 name.text);
    else if (history_rank(&sim->keys[key], &value) < floor)
        sim_fail(sim, key, "%s returns %s v%u via %s to a read that began after v%u was written",
                 node, name.text, value.version, via_name(answer->via), floor);
    else if (asking->began > value.born + policy->ttl + (answer->stale ? policy_grace(policy) : 0))
        sim_fail(sim, key, "%s returns %s past its lifetime", node, name.text);
    sim->hot_reads += answer->via == VIA_HOT;
    covey_value_release(sim->keys[key].last_read);
    sim->keys[key].last_read = entry_retain(answer->entry);
}

static covey_bytes answer_text(const struct answer *answer) {
    return answer_failed(answer) ? answer_message(answer) : entry_value(answer->entry);
}

static void read_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct reading *reading = OWNER_OF(task, struct reading, read.done);
    struct answer *answer = &reading->read.answer;
    struct sim *sim = reading->asking.node->sim;
    if (sim->tracing)
        sim_trace(sim, reading->key, "%s answers the get of %.3f ms: %s via %s %s",
                  reading->asking.node->name, (double)reading->asking.began / MILLISECOND,
                  covey_status_name(answer->status), via_name(answer->via),
                  answer->status == COVEY_NOT_FOUND ? "" : quote(answer_text(answer)).text);
    /* A claim may well wait for one computation after another. */
    bool is_routine = reading->read.hold && answer->status == COVEY_TIMEOUT;
    if (end_asking(&reading->asking, is_routine ? COVEY_OK : answer->status) &&
        !answer_failed(answer)) {
        if (answer->status == COVEY_OK)
            check_value(&reading->asking, reading->key, reading->floor, answer);
        else if (!sim->lacks_source)
            check_not_found(&reading->asking, reading->key, reading->floor);
        if (answer->stale && sim->lacks_source && !reading->read.hold)
            sim_fail(sim, reading->key, "a get has a stale value that it cannot refresh");
        if (answer->token)
            computation_start(&reading->asking, reading->key, answer->token);
        else if (reading->read.hold && answer->status == COVEY_NOT_FOUND)
            sim_fail(sim, reading->key, "a claim has neither a value nor a token");
        sim->reads_checked++;
    }
    answer_release(answer);
    free(reading);
}

static void read_or_claim(struct node *node, int key, micros timeout, micros hold) {
    struct reading *reading = sim_allocate(sizeof *reading);
    struct deferred_work work;
    node_begin(node, &work);
    reading->asking = begin_asking(node, timeout);
    reading->key = key;
    reading->name = key_name(key);
    reading->floor = node->sim->keys[key].floor;
    reading->read = (struct read){.done.run = read_done,
                                  .group = node->group,
                                  .key = covey_text(reading->name.text),
                                  .hold = hold,
                                  .deadline.due = work.now + timeout};
    if (cache_hit(&work, node->group, reading->read.key, cache_hash(node->group, reading->read.key),
                  &reading->read.answer))
        work_defer(&work, &reading->read.done);
    else
        cache_read(&work, &reading->read);
    node_finish(node, &work);
}

void client_read(struct node *node, int key, micros timeout) {
    read_or_claim(node, key, timeout, 0);
}

void client_claim(struct node *node, int key, micros timeout) {
    read_or_claim(node, key, timeout, HOLD);
}

struct set_deadline {
    struct event event;
    struct key *key;
    unsigned version;
};

/* A set whose outcome is unknown may land until its deadline, and no later. */
static void pass_set_deadline(struct sim *sim, struct event *event, bool cancelled) {
    (void)sim, (void)cancelled;
    struct set_deadline *deadline = (struct set_deadline *)event;
    history_end_set(deadline->key, deadline->version);
    free(deadline);
}

static void end_set(struct sim *sim, const struct writing *writing, bool done) {
    struct key *key = &sim->keys[writing->first];
    if (done) {
        history_end_set(key, writing->versions[0]);
        return;
    }
    struct set_deadline *deadline =
        sim_schedule(sim, sizeof *deadline, writing->asking.deadline, NULL, pass_set_deadline);
    deadline->key = key;
    deadline->version = writing->versions[0];
}

static void write_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct writing *writing = OWNER_OF(task, struct writing, write.done);
    struct write *write = &writing->write;
    struct sim *sim = writing->asking.node->sim;
    bool done = write->kind == WRITE_SWAP
                    ? end_swap(&writing->asking, write) && write->succeeded
                    : end_asking(&writing->asking, write->outcome.status) && !write->outcome.status;
    sim->swaps_made += done && write->kind == WRITE_SWAP;
    sim->last_write_time = sim->now - writing->asking.began;
    sim->last_unreached = covey_names_count(write->unreached);
    sim->clean_writes += done && sim->last_unreached == 0;
    sim->listing_writes += done && sim->last_unreached > 0;
    struct buffer names = {0};
    for (size_t i = 0; sim->tracing && i < sim->last_unreached; i++)
        buffer_print(&names, " %s", covey_names_at(write->unreached, i));
    for (int i = 0; i < writing->count; i++) {
        struct key *key = &sim->keys[writing->first + i];
        sim_trace(sim, writing->first + i, "%s answers the write of %s v%u: %s, unreached:%s",
                  writing->asking.node->name, key_name(writing->first + i).text,
                  writing->versions[i], covey_status_name(write->outcome.status),
                  names.size ? names.data : " none");
        key_end_write(sim, key, done);
        if (done)
            history_add_write(sim, key, writing->versions[i], write->unreached);
    }
    if (write_stores(write->kind))
        end_set(sim, writing, done);
    buffer_free(&names);
    write_release(write);
    free(writing);
}

bool client_write(struct node *node, enum write_kind kind, int key, int key_count) {
    static const char *const verbs[] = {"sets", "deletes", "flushes", "swaps"};
    struct sim *sim = node->sim;
    int first = kind == WRITE_FLUSH ? 0 : key;
    int count = kind == WRITE_FLUSH ? sim->key_count
                : write_stores(kind)
                    ? 1
                    : LESSER(LESSER(key_count, MOST_WRITTEN), sim->key_count - key);
    if (write_stores(kind) && version_is_absent(key, sim->keys[key].version + 1))
        return false;
    struct writing *writing = sim_allocate(sizeof *writing);
    struct key_name names[MOST_KEYS];
    covey_bytes keys[MOST_KEYS];
    *writing = (struct writing){
        .asking = begin_asking(node, WRITE_TIMEOUT), .first = first, .count = count};
    for (int i = 0; i < count; i++) {
        struct key *written = &sim->keys[first + i];
        names[i] = key_name(first + i);
        keys[i] = covey_text(names[i].text);
        writing->versions[i] = history_next_version(written);
        sim->racing_writes += written->writes > 0;
        key_begin_write(written);
        sim_trace(sim, first + i, "the source has %s v%u; a client of %s %s", names[i].text,
                  written->version, node->name, verbs[kind]);
    }
    struct buffer value = {0};
    struct deferred_work work;
    if (write_stores(kind)) /* it may lie in a frozen node for some time */
        value_print(&value, key,
                    &(struct value){writing->versions[0], true, sim->now + WRITE_TIMEOUT});
    node_begin(node, &work);
    writing->write = (struct write){.done.run = write_done,
                                    .group = node->group,
                                    .kind = kind,
                                    .keys = keys,
                                    .key_count = kind == WRITE_FLUSH ? 0 : (size_t)count,
                                    .value = buffer_bytes(&value),
                                    .ttl = TTL_OF_GROUP,
                                    .deadline = work.now + WRITE_TIMEOUT};
    const covey_value *expected = sim->keys[key].last_read;
    if (kind == WRITE_SWAP && expected)
        writing->write.condition.expected = entry_value(expected);
    writing->write.condition.expects_absent = !expected;
    cluster_write(node->cluster, &work, &writing->write);
    buffer_free(&value);
    node_finish(node, &work);
    return true;
}
