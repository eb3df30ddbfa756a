#include "service/write.h"

#include "base/bounds.h"
#include "cache/group.h"
#include "service/context.h"
#include "wire/reply.h"
#include "wire/request.h"

#include <stdio.h>

static covey_status check(const struct service *service, const struct write *write,
                          covey_error *error) {
    if (service->refuses_writes && !write->skips_owner)
        return FAIL(error, COVEY_UNAVAILABLE, NODE_IS_STOPPING "; the write was not done");
    if (!group_is_open(write->group)) /* a reload has come since the caller found it */
        return FAIL(error, COVEY_NO_GROUP, "group %s has been removed", group_name(write->group));
    if (write->key_count > LIMIT_KEYS)
        return FAIL(error, COVEY_TOO_LARGE, "a delete takes at most %zu keys", LIMIT_KEYS);
    covey_status status = COVEY_OK;
    for (size_t i = 0; i < write->key_count && status == COVEY_OK; i++)
        status = key_check(write->keys[i], error);
    return status == COVEY_OK ? write_check(write, error) : status;
}

/* The uses of a token are counted by the node that gave it. */
static void count_write(const struct write_request *request) {
    static const enum counter counters[] = {[WRITE_SET] = COUNTER_SETS,
                                            [WRITE_DELETE] = COUNTER_DELETES,
                                            [WRITE_FLUSH] = COUNTER_FLUSHES,
                                            [WRITE_SWAP] = COUNTER_SWAPS};
    if (!request->from_source && !write_uses_token(request->kind))
        group_count(request->group, counters[request->kind],
                    request->kind == WRITE_FLUSH ? 1 : request->key_count);
}

static void log_write(const struct log *log, const struct write_request *request,
                      covey_status status) {
    char more[40] = "";
    if (request->key_count > 1)
        snprintf(more, sizeof more, " and %zu more", request->key_count - 1);
    log_line(log, COVEY_LOG_DEBUG, "%s %s%s%s%s%s%s%s", op_name(write_names(request->kind)->op),
             group_name(request->group), request->key_count ? " " : "",
             request->key_count ? quote(request->keys[0]).text : "", more,
             request->from_source ? ", from the source" : "", status == COVEY_OK ? "" : ": ",
             status == COVEY_OK ? "" : covey_status_name(status));
}

static void close_write(struct service *service, struct open_request request) {
    service->open_writes--;
    service_close_request(request);
}

static void finish(struct task *task, struct deferred_work *work) {
    struct pending_write *pending = OWNER_OF(task, struct pending_write, write.done);
    struct open_request request = pending->request;
    struct service *service = pending->service;
    pending->finish(pending, work);
    close_write(service, request);
}

bool service_write(struct service *service, struct deferred_work *work,
                   const struct write_request *request, struct pending_write *pending) {
    service->open_writes++; /* before the check, so that service_end_writes misses none */
    pending->service = service;
    pending->request = service_open_request(service);
    pending->write = (struct write){
        .done.run = finish,
        .group = request->group,
        .kind = request->kind,
        .keys = request->keys,
        .key_count = request->key_count,
        .value = request->value,
        .condition = request->condition,
        .ttl = request->ttl ? request->ttl : TTL_OF_GROUP,
        .deadline = work->now + (request->timeout ? request->timeout : DEFAULT_TIMEOUT),
        .skips_owner = request->from_source,
    };
    covey_error error;
    covey_status status = check(service, &pending->write, &error);
    if (log_wants(service->log, COVEY_LOG_DEBUG))
        log_write(service->log, request, status);
    if (status != COVEY_OK) {
        pending->write.outcome = answer_from_error(&error);
        work_defer(work, &pending->write.done);
        return true;
    }
    count_write(request);
    return cluster_write(service->cluster, work, &pending->write);
}

void service_take_write(struct pending_write *pending) {
    list_remove(&pending->write.done.link);
    close_write(pending->service, pending->request);
}

bool service_end_writes(struct service *service) {
    service->refuses_writes = true;
    return service->open_writes == 0;
}
