/* The blocking calls of <covey/node.h>. They take the same paths as a client's requests, on the
 * caller's own thread, which sleeps if the answer has to come from elsewhere. */
#include "node/state.h"

#include "base/bounds.h"
#include "cache/read.h"
#include "wire/request.h"

#include <semaphore.h>

struct waiting_read {
    struct read read;
    sem_t finished;
};

struct waiting_write {
    struct write write;
    sem_t finished;
};

static void read_finished(struct task *task, struct deferred_work *work) {
    (void)work;
    sem_post(&OWNER_OF(task, struct waiting_read, read.done)->finished);
}

static void write_finished(struct task *task, struct deferred_work *work) {
    (void)work;
    sem_post(&OWNER_OF(task, struct waiting_write, write.done)->finished);
}

static void wait_for(covey_node *node, struct deferred_work *work, sem_t *finished) {
    atomic_size_t *waiting = node_begin_waiting(node);
    work_finish(work);
    while (sem_wait(finished) != 0) /* a signal */
        continue;
    sem_destroy(finished);
    (*waiting)--;
}

static micros deadline_of(const struct deferred_work *work, uint32_t timeout_ms) {
    return work->now + (timeout_ms ? micros_from_ms(timeout_ms) : DEFAULT_TIMEOUT);
}

/* Releases the answer. */
static covey_status explain(struct answer *answer, covey_error *error) {
    if (answer_failed(answer)) {
        covey_bytes message = answer_message(answer);
        error_format(error, answer->status, "%.*s", (int)message.size, (const char *)message.data);
    }
    answer_release(answer);
    return answer->status;
}

covey_status covey_node_get(covey_node *node, const char *group_name, covey_bytes key,
                            uint32_t timeout_ms, covey_value **value, covey_error *error) {
    struct group *group;
    *value = NULL;
    covey_status status = node_find_group(node, covey_text(group_name), &group, error);
    if (status == COVEY_OK)
        status = key_check(key, error);
    if (status != COVEY_OK)
        return status;

    struct deferred_work work;
    struct answer answer;
    work_begin(&work, node->cache, clock_now());
    if (cache_hit(&work, group, key, &answer)) {
        work_finish(&work);
    } else {
        struct waiting_read waiting = {.read = {.done.run = read_finished,
                                                .group = group,
                                                .key = key,
                                                .deadline.due = deadline_of(&work, timeout_ms)}};
        sem_init(&waiting.finished, 0, 0);
        cache_read(&work, &waiting.read);
        wait_for(node, &work, &waiting.finished);
        answer = waiting.read.answer;
    }
    if (answer.status != COVEY_OK)
        return explain(&answer, error);
    *value = answer.entry;
    return COVEY_OK;
}

static covey_status run_write(covey_node *node, const char *group, struct write write,
                              uint32_t timeout_ms, covey_names **unreached, covey_error *error) {
    if (unreached)
        *unreached = NULL;
    covey_status status = node_find_group(node, covey_text(group), &write.group, error);
    if (status == COVEY_OK && write.key_count > LIMIT_KEYS)
        status = FAIL(error, COVEY_TOO_LARGE, "a delete takes at most %zu keys", LIMIT_KEYS);
    for (size_t i = 0; i < write.key_count && status == COVEY_OK; i++)
        status = key_check(write.keys[i], error);
    if (status != COVEY_OK)
        return status;

    struct deferred_work work;
    work_begin(&work, node->cache, clock_now());
    struct waiting_write waiting = {.write = write};
    waiting.write.done.run = write_finished;
    waiting.write.deadline = deadline_of(&work, timeout_ms);
    sem_init(&waiting.finished, 0, 0);
    cluster_write(node->cluster, &work, &waiting.write);
    wait_for(node, &work, &waiting.finished);
    if (unreached && waiting.write.outcome.status == COVEY_OK)
        *unreached = waiting.write.unreached;
    else
        covey_names_destroy(waiting.write.unreached);
    return explain(&waiting.write.outcome, error);
}

covey_status covey_node_set(covey_node *node, const char *group, covey_bytes key, covey_bytes value,
                            uint64_t ttl_ms, uint32_t timeout_ms, covey_names **unreached,
                            covey_error *error) {
    struct write write = {.kind = WRITE_SET,
                          .keys = &key,
                          .key_count = 1,
                          .value = value,
                          .ttl = ttl_ms ? micros_from_ms(ttl_ms) : TTL_OF_GROUP};
    return run_write(node, group, write, timeout_ms, unreached, error);
}

covey_status covey_node_delete(covey_node *node, const char *group, const covey_bytes *keys,
                               size_t key_count, uint32_t timeout_ms, covey_names **unreached,
                               covey_error *error) {
    struct write write = {.kind = WRITE_DELETE, .keys = keys, .key_count = key_count};
    return run_write(node, group, write, timeout_ms, unreached, error);
}

covey_status covey_node_flush(covey_node *node, const char *group, uint32_t timeout_ms,
                              covey_names **unreached, covey_error *error) {
    return run_write(node, group, (struct write){.kind = WRITE_FLUSH}, timeout_ms, unreached,
                     error);
}

covey_status covey_node_counter(covey_node *node, const char *group_name, const char *counter,
                                uint64_t *value, covey_error *error) {
    struct group *group;
    covey_status status = node_find_group(node, covey_text(group_name), &group, error);
    if (status != COVEY_OK)
        return status;
    for (int i = 0; i < COUNTER_COUNT; i++) {
        if (bytes_are(covey_text(counter), counter_info(i)->name)) {
            struct counters counters;
            group_counters(group, &counters);
            *value = counters.values[i];
            return COVEY_OK;
        }
    }
    return FAIL(error, COVEY_BAD_REQUEST, "there is no counter %s",
                quote(covey_text(counter)).text);
}
