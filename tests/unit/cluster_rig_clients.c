/* The source, whose values carry versions, and the clients that check them. */
#include "unit/cluster_rig.h"

#include "unit/check.h"

#include <stdio.h>
#include <stdlib.h>

enum { ABSENT_KEY = RIG_KEYS - 1 }; /* the source never has it */

/* Long enough that a peer which is behind with its reading is not sent it. */
struct value_text {
    char text[80];
};

static struct value_text value_of(int key, unsigned version) {
    struct value_text value;
    snprintf(value.text, sizeof value.text, "%-64u%d", version, key);
    return value;
}

covey_bytes cluster_rig_key(int key) {
    return bytes_of(&"k0k1k2k3k4k5k6k7"[2 * (size_t)key], 2);
}

int cluster_rig_key_of(struct rig_node *node, const struct rig_node *owner) {
    for (int key = 0; key < ABSENT_KEY; key++) {
        if (strcmp(cache_owner(node->group, cluster_rig_key(key)).text, owner->name) == 0)
            return key;
    }
    fail_msg("node %s owns no key", owner->name);
    return 0;
}

void cluster_rig_take_loads(void *context, struct group *group, struct list *loads) {
    (void)group;
    struct rig_node *node = context;
    LIST_EACH (at, loads) {
        covey_load *load = OWNER_OF(at, covey_load, link);
        for (int key = 0; key < ABSENT_KEY; key++) {
            if (bytes_equal(load->key, cluster_rig_key(key)))
                covey_load_give(load, covey_text(value_of(key, node->rig->versions[key]).text));
        }
    }
    list_move(&node->loads, loads);
}

void cluster_rig_report_loads(struct rig_node *node) {
    while (!list_is_empty(&node->loads)) {
        struct deferred_work work;
        cluster_rig_begin(node, &work);
        cache_loaded(&work, &node->loads);
        cluster_rig_finish(node, &work);
    }
}

static struct rig_request *begin_request(struct cluster_rig *rig, int first, int count) {
    assert_true(rig->request_count < MOST_REQUESTS);
    struct rig_request *request = &rig->requests[rig->request_count++];
    *request = (struct rig_request){
        .rig = rig, .deadline = rig->now + RIG_TIMEOUT, .first = first, .count = count};
    return request;
}

/* Releases the answer. */
static void end_request(struct rig_request *request, struct answer *answer) {
    assert_false(request->done);
    assert_true(request->rig->now <= request->deadline + 2 * MILLISECOND);
    assert_in_range(answer->status, COVEY_OK, COVEY_DENIED);
    if (answer_failed(answer))
        assert_true(bytes_are_utf8(answer_message(answer)));
    request->done = true;
    request->status = answer->status;
    request->via = answer->via;
    request->has_value = answer->status == COVEY_OK && answer->entry;
    answer_release(answer);
}

static void judge(const struct rig_request *request, const struct answer *answer) {
    int key = request->first;
    assert_int_equal(answer->status, key == ABSENT_KEY ? COVEY_NOT_FOUND : COVEY_OK);
    if (answer->status != COVEY_OK)
        return;
    covey_bytes value = entry_value(answer->entry);
    char digits[12] = "";
    bytes_copy(digits, bytes_of(value.data, LESSER(value.size, sizeof digits - 1)));
    unsigned version = (unsigned)strtoul(digits, NULL, 10);
    assert_bytes(value, covey_text(value_of(key, version).text));
    assert_in_range(version, request->versions[key], request->rig->versions[key]);
}

static void read_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct rig_request *request = OWNER_OF(task, struct rig_request, read.done);
    struct answer *answer = &request->read.answer;
    if (answer->status == COVEY_OK)
        assert_bytes(entry_key(answer->entry), request->read.key);
    if (answer->token)
        request->rig->tokens[request->first] = answer->token;
    if (request->rig->judging && !answer_failed(answer) && !request->read.hold)
        judge(request, answer);
    end_request(request, answer);
}

static struct rig_request *start_read(struct rig_node *node, int key, micros hold) {
    struct rig_request *request = begin_request(node->rig, key, 1);
    request->versions[key] = node->rig->floors[key];
    request->read = (struct read){.done.run = read_done,
                                  .group = hold ? node->plain : node->group,
                                  .hold = hold,
                                  .key = cluster_rig_key(key),
                                  .deadline.due = request->deadline};
    struct deferred_work work;
    cluster_rig_begin(node, &work);
    cache_read(&work, &request->read);
    cluster_rig_finish(node, &work);
    return request;
}

struct rig_request *cluster_rig_get(struct rig_node *node, int key) {
    return start_read(node, key, 0);
}

struct rig_request *cluster_rig_claim(struct rig_node *node, int key) {
    return start_read(node, key, SECOND);
}

static void write_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct rig_request *request = OWNER_OF(task, struct rig_request, write.done);
    struct write *write = &request->write;
    unsigned *floors = request->rig->floors;
    assert_int_not_equal(write->outcome.status, COVEY_NOT_FOUND);
    request->unreached = covey_names_count(write->unreached);
    for (size_t i = 0; i < request->unreached; i++) {
        covey_bytes name = covey_text(covey_names_at(write->unreached, i));
        assert_true(name.size > 0 && bytes_are_utf8(name));
    }
    bool binds = write->outcome.status == COVEY_OK && request->unreached == 0;
    for (int key = request->first; binds && key < request->first + request->count; key++)
        floors[key] = GREATER(floors[key], request->versions[key]);
    covey_names_destroy(write->unreached);
    end_request(request, &write->outcome);
}

static struct rig_request *send_write(struct rig_node *node, struct rig_request *request) {
    struct deferred_work work;
    cluster_rig_begin(node, &work);
    cluster_write(node->cluster, &work, &request->write);
    request->write.keys = NULL;
    request->write.value = request->write.condition.expected = (covey_bytes){0};
    cluster_rig_finish(node, &work);
    return request;
}

struct rig_request *cluster_rig_write(struct rig_node *node, enum write_kind kind, int first,
                                      int count) {
    struct rig_request *request = begin_request(node->rig, first, count);
    covey_bytes keys[RIG_KEYS];
    for (int key = first; key < first + count; key++) {
        keys[key - first] = cluster_rig_key(key);
        request->versions[key] = ++node->rig->versions[key];
    }
    struct value_text value = value_of(first, request->versions[first]);
    request->write = (struct write){.done.run = write_done,
                                    .group = node->group,
                                    .kind = kind,
                                    .keys = keys,
                                    .key_count = kind == WRITE_FLUSH ? 0 : (size_t)count,
                                    .value = covey_text(kind == WRITE_SET ? value.text : ""),
                                    .ttl = TTL_OF_GROUP,
                                    .deadline = request->deadline};
    return send_write(node, request);
}

struct rig_request *cluster_rig_use(struct rig_node *node, enum write_kind kind, int key,
                                    bool replaces) {
    struct rig_request *request = begin_request(node->rig, key, 0);
    covey_bytes name = cluster_rig_key(key);
    struct value_text value = value_of(key, 0);
    request->write = (struct write){.done.run = write_done,
                                    .group = node->plain,
                                    .kind = kind,
                                    .keys = &name,
                                    .key_count = 1,
                                    .value = covey_text(value.text),
                                    .condition = {.expected = covey_text(value.text),
                                                  .expects_absent = !replaces,
                                                  .token = node->rig->tokens[key],
                                                  .hold = SECOND},
                                    .ttl = TTL_OF_GROUP,
                                    .deadline = request->deadline};
    return send_write(node, request);
}

covey_status cluster_rig_await(struct rig_request *request) {
    struct cluster_rig *rig = request->rig;
    while (!request->done && rig->now <= request->deadline + 2 * MILLISECOND)
        cluster_rig_wait(rig, MILLISECOND);
    assert_true(request->done);
    return request->status;
}

void cluster_rig_read_all(struct cluster_rig *rig) {
    size_t first = rig->request_count;
    for (struct rig_node *node = rig->nodes; node < rig->nodes + RIG_NODES; node++) {
        for (int key = 0; node->cache && key < RIG_KEYS; key++)
            cluster_rig_get(node, key);
    }
    for (size_t i = first; i < rig->request_count; i++)
        assert_in_range(cluster_rig_await(&rig->requests[i]), COVEY_OK, COVEY_NOT_FOUND);
}
