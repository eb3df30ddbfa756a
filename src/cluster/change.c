#include "cluster/change.h"

#include "base/names.h"

#include <stdlib.h>

static const struct answer no_memory = {.status = COVEY_OVERLOADED};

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
                              .began = now,
                              .size = size + sizeof(struct part) + write->value.size,
                              .key_count = write->key_count};
    char *key_space = (char *)&change->keys[change->key_count];
    for (size_t i = 0; i < change->key_count; i++) {
        change->keys[i] = bytes_copy(key_space, write->keys[i]);
        key_space += write->keys[i].size;
    }
    if (write->kind == WRITE_SET && !(change->entry = entry_new(write->keys[0], write->value))) {
        free(change);
        return NULL;
    }
    return change;
}

void change_start(struct change *change) {
    change->cluster->write_bytes += change->size;
    change_hold(change);
}

void change_shed_value(struct change *change) {
    size_t size = change->entry ? change->entry->value_size : 0;
    change->size -= size;
    change->cluster->write_bytes -= size;
    covey_value_release(change->entry);
    change->entry = NULL;
}

void change_fail(struct change *change, struct answer failure) {
    if (change->outcome.status == COVEY_OK)
        change->outcome = failure;
    else
        answer_release(&failure);
}

void change_answer(struct change *change, struct deferred_work *work) {
    struct write *write = change->write;
    if (!write)
        return;
    change->write = NULL;
    timers_remove(&change->cluster->write_deadlines, &change->deadline);
    write->outcome = answer_share(&change->outcome);
    write->unreached = change->unreached;
    change->unreached = NULL;
    work_defer(work, &write->done);
}

void change_hold(struct change *change) {
    change->parts++;
}

void change_release(struct change *change, struct deferred_work *work) {
    if (--change->parts > 0)
        return;
    change_answer(change, work);
    change->cluster->write_bytes -= change->size;
    answer_release(&change->outcome);
    covey_names_destroy(change->unreached);
    covey_value_release(change->entry);
    free(change);
}

struct part *part_new(struct change *change, size_t capacity) {
    struct part *part = malloc(sizeof *part + capacity * sizeof(covey_bytes));
    if (!part) {
        change_fail(change, no_memory);
        return NULL;
    }
    *part = (struct part){.change = change};
    change_hold(change);
    return part;
}

struct part *part_whole(struct change *change) {
    struct part *part = part_new(change, change->key_count);
    for (size_t i = 0; part && i < change->key_count; i++)
        part->keys[part->key_count++] = change->keys[i];
    return part;
}

void part_end(struct part *part, struct deferred_work *work) {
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
