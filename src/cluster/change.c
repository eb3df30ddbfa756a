#include "cluster/change.h"

#include "base/names.h"
#include "cache/cache.h"
#include "cluster/missed_writes.h"

#include <stdlib.h>

static const struct answer no_memory = {.status = COVEY_OVERLOADED};

struct changes {
    struct timers deadlines; /* of the writes that have not been answered */
    size_t bytes;
};

struct changes *changes_new(void) {
    return calloc(1, sizeof(struct changes));
}

size_t changes_bytes(const struct cluster *cluster) {
    return cluster->changes->bytes;
}

static void free_change(struct change *change) {
    answer_release(&change->outcome);
    covey_names_destroy(change->unreached);
    covey_value_release(change->entry);
    covey_value_release(change->expected);
    free(change);
}

/* False when out of memory. */
static bool copy_values(struct change *change, const struct write *write) {
    const struct write_condition *condition = &write->condition;
    bool has_value =
        write->kind == WRITE_FILL || (write_stores(write->kind) && !condition->removes);
    bool has_expected = write->kind == WRITE_SWAP && !condition->expects_absent;
    if (has_value)
        change->entry = group_new_entry(write->group, write->keys[0], write->value);
    if (has_expected)
        change->expected = entry_new(bytes_of(NULL, 0), condition->expected);
    return (change->entry || !has_value) && (change->expected || !has_expected);
}

struct change *change_new(struct cluster *cluster, const struct write *write, micros now) {
    size_t size = sizeof(struct change);
    for (size_t i = 0; i < write->key_count; i++)
        size += sizeof(covey_bytes) + write->keys[i].size;
    struct change *change = malloc(size);
    if (!change)
        return NULL;
    *change = (struct change){.cluster = cluster,
                              .deadline.due = write->deadline,
                              .group = write->group,
                              .kind = write->kind,
                              .ttl = write->ttl,
                              .skips_owner = write->skips_owner,
                              .token = write->condition.token,
                              .hold = write->condition.hold,
                              .began = now,
                              .size = size + sizeof(struct part) + write->value.size +
                                      write->condition.expected.size,
                              .key_count = write->key_count};
    char *key_space = (char *)&change->keys[change->key_count];
    for (size_t i = 0; i < change->key_count; i++) {
        change->keys[i] = bytes_copy(key_space, write->keys[i]);
        key_space += write->keys[i].size;
    }
    if (!copy_values(change, write)) {
        free_change(change);
        return NULL;
    }
    return change;
}

void change_start(struct change *change, struct write *write) {
    struct changes *changes = change->cluster->changes;
    changes->bytes += change->size;
    change->parts++;
    change->write = write;
    if (write)
        timers_add(&changes->deadlines, &change->deadline, write->deadline);
}

void change_release_value(struct change *change) {
    size_t size = change->entry ? change->entry->value_size : 0;
    change->size -= size;
    change->cluster->changes->bytes -= size;
    covey_value_release(change->entry);
    change->entry = NULL;
}

void change_fail(struct change *change, struct answer failure) {
    if (change->outcome.status != COVEY_OK) {
        answer_release(&failure);
        return;
    }
    answer_release(&change->outcome);
    change->outcome = failure;
}

void change_fail_for_time(struct change *change) {
    const char *result = change->attempts ? "may or may not be done" : "was not done";
    const char *cause =
        change->waited_for_clients ? ", as it waits for a near_lease to run out" : "";
    change_fail(change,
                change->cluster->membership->stopped
                    ? answer_failure(COVEY_UNAVAILABLE, NODE_IS_STOPPING "; the write %s", result)
                    : answer_failure(COVEY_TIMEOUT, "the write was not confirmed in time%s; it %s",
                                     cause, result));
}

void change_take_conflict(struct change *change, covey_value *held) {
    if (change->outcome.status == COVEY_OK)
        change->outcome.entry = held;
    else
        covey_value_release(held);
}

void change_take_unreached(struct change *change, const msgpack_object *names) {
    if (!are_names(names))
        change_fail(change,
                    answer_failure(COVEY_UNAVAILABLE, "the owner's reply could not be read"));
    else if (!read_names(names, &change->unreached))
        change_fail(change, no_memory);
}

/* Answers the waiting write with what is known so far. */
static void change_answer(struct change *change, struct deferred_work *work) {
    struct write *write = change->write;
    if (!write)
        return;
    change->write = NULL;
    timers_remove(&change->cluster->changes->deadlines, &change->deadline);
    write->outcome = answer_share(&change->outcome);
    write->succeeded = change->succeeded;
    write->may_have_applied = change->attempts > 0;
    if (change->kind == WRITE_SWAP && change->succeeded && change->outcome.status == COVEY_OK)
        write->outcome.entry = entry_retain(change->entry);
    write->unreached = change->unreached;
    change->unreached = NULL;
    work_defer(work, &write->done);
}

void changes_expire(struct cluster *cluster, struct deferred_work *work, micros due) {
    for (struct timer *timer; (timer = timers_due(&cluster->changes->deadlines, due));) {
        struct change *change = OWNER_OF(timer, struct change, deadline);
        change_fail_for_time(change);
        change_answer(change, work);
        /* So a thread that read the clock earlier starts nothing either. */
        change->deadline.due = 0;
    }
    cache_wake_by(work->cache, timers_next(&cluster->changes->deadlines));
}

void change_release(struct change *change, struct deferred_work *work) {
    if (--change->parts > 0)
        return;
    change_answer(change, work);
    change->cluster->changes->bytes -= change->size;
    free_change(change);
}

struct part *part_new(struct change *change, size_t capacity) {
    struct part *part = malloc(sizeof *part + capacity * sizeof(covey_bytes));
    if (!part) {
        change_fail(change, no_memory);
        return NULL;
    }
    *part = (struct part){.change = change};
    list_init(&part->open.link);
    list_init(&part->swap.link);
    change->parts++;
    return part;
}

struct part *part_whole(struct change *change) {
    struct part *part = part_new(change, change->key_count);
    for (size_t i = 0; part && i < change->key_count; i++)
        part->keys[part->key_count++] = change->keys[i];
    return part;
}

void part_end(struct part *part, struct deferred_work *work) {
    answer_release(&part->swap.offer);
    change_release(part->change, work);
    free(part);
}

void part_miss(struct part *part, struct peer *peer) {
    struct change *change = part->change;
    if (!names_add(&change->unreached, covey_text(peer->name)))
        change_fail(change, no_memory);
    missed_writes_add(change->cluster, peer, change->group, part->keys, part->key_count,
                      change->began);
}

void put_part_keys(struct buffer *frame, const struct part *part) {
    put_text_field(frame, "group", group_name(part->change->group));
    put_text(frame, "keys");
    put_array(frame, part->key_count);
    for (size_t i = 0; i < part->key_count; i++)
        put_bin(frame, part->keys[i]);
}
