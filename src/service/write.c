#include "service/write.h"

#include "base/bounds.h"
#include "cache/apply_write.h"
#include "service/context.h"
#include "wire/request.h"

#include <stdio.h>

static const struct {
    const char *name;
    enum counter counter;
} kinds[] = {[WRITE_SET] = {"set", COUNTER_SETS},
             [WRITE_DELETE] = {"delete", COUNTER_DELETES},
             [WRITE_FLUSH] = {"flush", COUNTER_FLUSHES}};

static covey_status check(const struct write_request *request, covey_error *error) {
    if (!group_is_open(request->group)) /* a reload has come since the caller found it */
        return FAIL(error, COVEY_NO_GROUP, "group %s has been removed", group_name(request->group));
    if (request->key_count > LIMIT_KEYS)
        return FAIL(error, COVEY_TOO_LARGE, "a delete takes at most %zu keys", LIMIT_KEYS);
    covey_status status = COVEY_OK;
    for (size_t i = 0; i < request->key_count && status == COVEY_OK; i++)
        status = key_check(request->keys[i], error);
    if (status == COVEY_OK && request->kind == WRITE_SET)
        status = group_check_value(request->group, request->keys[0], request->value.size, error);
    return status;
}

static void log_write(const struct log *log, const struct write_request *request,
                      covey_status status) {
    char more[40] = "";
    if (request->key_count > 1)
        snprintf(more, sizeof more, " and %zu more", request->key_count - 1);
    log_line(log, COVEY_LOG_DEBUG, "%s %s%s%s%s%s%s%s", kinds[request->kind].name,
             group_name(request->group), request->key_count ? " " : "",
             request->key_count ? quote(request->keys[0]).text : "", more,
             request->from_source ? ", from the source" : "", status == COVEY_OK ? "" : ": ",
             status == COVEY_OK ? "" : covey_status_name(status));
}

static void finish(struct task *task, struct deferred_work *work) {
    struct pending_write *pending = OWNER_OF(task, struct pending_write, write.done);
    struct open_request request = pending->request;
    pending->finish(pending, work);
    service_close_request(request);
}

void service_write(struct service *service, struct deferred_work *work,
                   const struct write_request *request, struct pending_write *pending) {
    covey_error error;
    covey_status status = check(request, &error);
    if (log_wants(service->log, COVEY_LOG_DEBUG))
        log_write(service->log, request, status);
    pending->request = service_open_request(service);
    pending->write = (struct write){
        .done.run = finish,
        .group = request->group,
        .kind = request->kind,
        .keys = request->keys,
        .key_count = request->key_count,
        .value = request->value,
        .ttl = request->ttl ? request->ttl : TTL_OF_GROUP,
        .deadline = work->now + (request->timeout ? request->timeout : DEFAULT_TIMEOUT),
        .skips_owner = request->from_source,
    };
    if (status != COVEY_OK) {
        pending->write.outcome = answer_from_error(&error);
        work_defer(work, &pending->write.done);
        return;
    }
    if (!request->from_source)
        group_count(request->group, kinds[request->kind].counter,
                    request->kind == WRITE_FLUSH ? 1 : request->key_count);
    cluster_write(service->cluster, work, &pending->write);
}
