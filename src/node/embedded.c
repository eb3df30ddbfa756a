/* The blocking calls of <covey/node.h>: the entrance for a program that runs a node. They run on
 * the caller's own thread, which sleeps if the answer has to come from elsewhere. */
#include "node/state.h"

#include "service/get.h"
#include "service/report.h"
#include "service/write.h"

#include <semaphore.h>

static inline covey_status find_group(const covey_node *node, const char *name,
                                      struct group **group, covey_error *error) {
    covey_error why;
    if (service_find_group(node->service, covey_text(name), group, &why) == COVEY_OK)
        return COVEY_OK;
    service_log_refusal(node->service, &why);
    return FAIL(error, why.status, "%s", why.message);
}

static void wait_for(sem_t *finished) {
    while (sem_wait(finished) != 0) /* a signal */
        continue;
    sem_destroy(finished);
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

struct blocked_get {
    struct get_item *item;
    sem_t finished;
};

static covey_status park_get(void *state, const struct get *get, covey_error *error) {
    (void)error;
    struct blocked_get *blocked = *(struct blocked_get **)state = get->context;
    sem_init(&blocked->finished, 0, 0);
    return COVEY_OK;
}

static void finish_get(void *state, const struct get *get, const covey_error *failure, micros now) {
    (void)now;
    struct blocked_get *blocked = *(struct blocked_get **)state;
    blocked->item->answer =
        failure ? answer_from_error(failure) : answer_share(&get->items->answer);
    sem_post(&blocked->finished);
}

/* Finishes the work, and returns once the item has its answer. */
static covey_status run_get(covey_node *node, struct deferred_work *work, struct get get,
                            covey_error *error) {
    static const struct get_handler handler = {sizeof(struct blocked_get *), park_get, finish_get};
    struct blocked_get blocked = {.item = get.items};
    get.handler = &handler;
    get.context = &blocked;
    covey_status status = service_get(node->service, work, &get, error);
    work_finish(work);
    if (status == COVEY_OK && get.is_parked)
        wait_for(&blocked.finished);
    return status;
}

covey_status covey_node_get(covey_node *node, const char *group_name, covey_bytes key,
                            uint32_t timeout_ms, covey_value **value, covey_error *error) {
    struct group *group;
    *value = NULL;
    covey_status status = find_group(node, group_name, &group, error);
    if (status != COVEY_OK)
        return status;

    struct deferred_work work;
    struct get_item item = {.key = key};
    service_begin_work(node->service, &work);
    if (service_hit(node->service, &work, group, &item)) {
        work_finish(&work);
    } else {
        struct get get = {
            .group = group, .items = &item, .count = 1, .timeout = micros_from_ms(timeout_ms)};
        status = run_get(node, &work, get, error);
    }
    if (status != COVEY_OK)
        return status;
    if (item.answer.status != COVEY_OK)
        return explain(&item.answer, error);
    *value = item.answer.entry;
    return COVEY_OK;
}

struct blocked_write {
    struct pending_write pending;
    sem_t finished;
};

static void finish_write(struct pending_write *pending, struct deferred_work *work) {
    (void)work;
    sem_post(&OWNER_OF(pending, struct blocked_write, pending)->finished);
}

static covey_status run_write(covey_node *node, const char *group, struct write_request request,
                              uint32_t timeout_ms, covey_names **unreached, covey_error *error) {
    if (unreached)
        *unreached = NULL;
    request.timeout = micros_from_ms(timeout_ms);
    covey_status status = find_group(node, group, &request.group, error);
    if (status != COVEY_OK)
        return status;

    struct deferred_work work;
    struct blocked_write blocked = {.pending.finish = finish_write};
    sem_init(&blocked.finished, 0, 0);
    service_begin_work(node->service, &work);
    service_write(node->service, &work, &request, &blocked.pending);
    work_finish(&work);
    wait_for(&blocked.finished);
    struct write *write = &blocked.pending.write;
    if (unreached && write->outcome.status == COVEY_OK)
        *unreached = write->unreached;
    else
        covey_names_destroy(write->unreached);
    return explain(&write->outcome, error);
}

covey_status covey_node_set(covey_node *node, const char *group, covey_bytes key, covey_bytes value,
                            uint64_t ttl_ms, uint32_t timeout_ms, covey_names **unreached,
                            covey_error *error) {
    struct write_request request = {.kind = WRITE_SET,
                                    .keys = &key,
                                    .key_count = 1,
                                    .value = value,
                                    .ttl = micros_from_ms(ttl_ms)};
    return run_write(node, group, request, timeout_ms, unreached, error);
}

covey_status covey_node_delete(covey_node *node, const char *group, const covey_bytes *keys,
                               size_t key_count, uint32_t timeout_ms, covey_names **unreached,
                               covey_error *error) {
    struct write_request request = {.kind = WRITE_DELETE, .keys = keys, .key_count = key_count};
    return run_write(node, group, request, timeout_ms, unreached, error);
}

covey_status covey_node_flush(covey_node *node, const char *group, uint32_t timeout_ms,
                              covey_names **unreached, covey_error *error) {
    return run_write(node, group, (struct write_request){.kind = WRITE_FLUSH}, timeout_ms,
                     unreached, error);
}

covey_status covey_node_counter(covey_node *node, const char *group, const char *counter,
                                uint64_t *value, covey_error *error) {
    struct group *found;
    covey_status status = find_group(node, group, &found, error);
    return status == COVEY_OK ? service_group_counter(found, counter, value, error) : status;
}
