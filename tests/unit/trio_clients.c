/* The source, whose values carry versions, and the clients that check them. */
#include "unit/trio.h"

#include "unit/check.h"

#include <stdio.h>
#include <stdlib.h>

enum { ABSENT_KEY = TRIO_KEYS - 1 }; /* the source never has it */

/* Long enough that a peer which is behind with its reading is not sent it. */
struct value_text {
    char text[80];
};

static struct value_text value_of(int key, unsigned version) {
    struct value_text value;
    snprintf(value.text, sizeof value.text, "%-64u%d", version, key);
    return value;
}

covey_bytes trio_key(int key) {
    return bytes_of(&"k0k1k2k3k4k5k6k7"[2 * (size_t)key], 2);
}

int trio_key_of(struct trio_node *node, const struct trio_node *owner) {
    for (int key = 0; key < ABSENT_KEY; key++) {
        struct buffer name = {0};
        cluster_print_owner(node->cluster, trio_key(key), &name);
        bool found = bytes_are(buffer_bytes(&name), owner->name);
        buffer_free(&name);
        if (found)
            return key;
    }
    fail_msg("node %s owns no key", owner->name);
    return 0;
}

void trio_take_loads(void *context, struct group *group, struct list *loads) {
    (void)group;
    struct trio_node *node = context;
    LIST_EACH (at, loads) {
        covey_load *load = OWNER_OF(at, covey_load, link);
        for (int key = 0; key < ABSENT_KEY; key++) {
            if (bytes_equal(load->key, trio_key(key)))
                covey_load_give(load, covey_text(value_of(key, node->trio->versions[key]).text));
        }
    }
    list_move(&node->loads, loads);
}

void trio_report_loads(struct trio_node *node) {
    while (!list_is_empty(&node->loads)) {
        struct deferred_work work;
        trio_begin(node, &work);
        cache_loaded(&work, &node->loads);
        trio_finish(node, &work);
    }
}

static struct errand *begin_errand(struct trio *trio, int first, int count) {
    assert_true(trio->errand_count < MOST_ERRANDS);
    struct errand *errand = &trio->errands[trio->errand_count++];
    *errand = (struct errand){
        .trio = trio, .deadline = trio->now + TRIO_TIMEOUT, .first = first, .count = count};
    return errand;
}

/* Releases the answer. */
static void end_errand(struct errand *errand, struct answer *answer) {
    assert_false(errand->done);
    assert_true(errand->trio->now <= errand->deadline + 2 * MILLISECOND);
    assert_in_range(answer->status, COVEY_OK, COVEY_DENIED);
    if (answer_failed(answer))
        assert_true(bytes_are_utf8(answer_message(answer)));
    errand->done = true;
    errand->status = answer->status;
    errand->via = answer->via;
    answer_release(answer);
}

static void judge(const struct errand *errand, const struct answer *answer) {
    int key = errand->first;
    assert_int_equal(answer->status, key == ABSENT_KEY ? COVEY_NOT_FOUND : COVEY_OK);
    if (answer->status != COVEY_OK)
        return;
    covey_bytes value = entry_value(answer->entry);
    char digits[12] = "";
    bytes_copy(digits, bytes_of(value.data, LESSER(value.size, sizeof digits - 1)));
    unsigned version = (unsigned)strtoul(digits, NULL, 10);
    assert_bytes(value, covey_text(value_of(key, version).text));
    assert_in_range(version, errand->versions[key], errand->trio->versions[key]);
}

static void read_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct errand *errand = OWNER_OF(task, struct errand, read.done);
    struct answer *answer = &errand->read.answer;
    if (answer->status == COVEY_OK)
        assert_bytes(entry_key(answer->entry), errand->read.key);
    if (errand->trio->judging && !answer_failed(answer))
        judge(errand, answer);
    end_errand(errand, answer);
}

struct errand *trio_get(struct trio_node *node, int key) {
    struct errand *errand = begin_errand(node->trio, key, 1);
    errand->versions[key] = node->trio->floors[key];
    errand->read = (struct read){.done.run = read_done,
                                 .group = node->group,
                                 .key = trio_key(key),
                                 .deadline.due = errand->deadline};
    struct deferred_work work;
    trio_begin(node, &work);
    cache_read(&work, &errand->read);
    trio_finish(node, &work);
    return errand;
}

static void write_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct errand *errand = OWNER_OF(task, struct errand, write.done);
    struct write *write = &errand->write;
    unsigned *floors = errand->trio->floors;
    assert_int_not_equal(write->outcome.status, COVEY_NOT_FOUND);
    errand->unreached = covey_names_count(write->unreached);
    for (size_t i = 0; i < errand->unreached; i++) {
        covey_bytes name = covey_text(covey_names_at(write->unreached, i));
        assert_true(name.size > 0 && bytes_are_utf8(name));
    }
    bool binds = write->outcome.status == COVEY_OK && errand->unreached == 0;
    for (int key = errand->first; binds && key < errand->first + errand->count; key++)
        floors[key] = GREATER(floors[key], errand->versions[key]);
    covey_names_destroy(write->unreached);
    end_errand(errand, &write->outcome);
}

struct errand *trio_write(struct trio_node *node, enum write_kind kind, int first, int count) {
    struct errand *errand = begin_errand(node->trio, first, count);
    covey_bytes keys[TRIO_KEYS];
    for (int key = first; key < first + count; key++) {
        keys[key - first] = trio_key(key);
        errand->versions[key] = ++node->trio->versions[key];
    }
    struct value_text value = value_of(first, errand->versions[first]);
    errand->write = (struct write){.done.run = write_done,
                                   .group = node->group,
                                   .kind = kind,
                                   .keys = keys,
                                   .key_count = kind == WRITE_FLUSH ? 0 : (size_t)count,
                                   .value = covey_text(kind == WRITE_SET ? value.text : ""),
                                   .ttl = TTL_OF_GROUP,
                                   .deadline = errand->deadline};
    struct deferred_work work;
    trio_begin(node, &work);
    cluster_write(node->cluster, &work, &errand->write);
    errand->write.keys = NULL;
    errand->write.value = (covey_bytes){0};
    trio_finish(node, &work);
    return errand;
}

covey_status trio_await(struct errand *errand) {
    struct trio *trio = errand->trio;
    while (!errand->done && trio->now <= errand->deadline + 2 * MILLISECOND)
        trio_wait(trio, MILLISECOND);
    assert_true(errand->done);
    return errand->status;
}

void trio_read_all(struct trio *trio) {
    size_t first = trio->errand_count;
    for (struct trio_node *node = trio->nodes; node < trio->nodes + TRIO; node++) {
        for (int key = 0; node->cache && key < TRIO_KEYS; key++)
            trio_get(node, key);
    }
    for (size_t i = first; i < trio->errand_count; i++)
        assert_in_range(trio_await(&trio->errands[i]), COVEY_OK, COVEY_NOT_FOUND);
}
