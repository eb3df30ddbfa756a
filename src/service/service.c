#include "service/service.h"

#include "service/context.h"

#include <stdlib.h>

struct service *service_new(struct cache *cache, struct cluster *cluster, const struct log *log,
                            const char *name) {
    struct service *service = malloc(sizeof *service);
    if (service)
        *service = (struct service){.cache = cache,
                                    .cluster = cluster,
                                    .log = log,
                                    .name = name,
                                    .started_at = clock_now()};
    return service;
}

const struct log *service_log(const struct service *service) {
    return service->log;
}

const char *service_name(const struct service *service) {
    return service->name;
}

void service_begin_work(const struct service *service, struct deferred_work *work) {
    work_begin(work, service->cache, clock_now());
}

covey_status service_find_group(const struct service *service, covey_bytes name,
                                struct group **group, covey_error *error) {
    *group = cache_group(service->cache, name);
    return *group ? COVEY_OK
                  : FAIL(error, COVEY_NO_GROUP, "there is no group %s", quote(name).text);
}

void service_log_refusal(const struct service *service, const covey_error *error) {
    LOG_TRACE(service->log, "refused a request: %s, %s", covey_status_name(error->status),
              error->message);
}

void service_serve_peer(struct service *service, struct deferred_work *work,
                        const struct peer_request *request, struct reply_path *path) {
    cluster_serve(service->cluster, work, request, path);
}

void service_count(struct service *service, enum node_counter counter, uint64_t amount) {
    atomic_fetch_add_explicit(&service->counters[counter], amount, memory_order_relaxed);
}

void service_set_gauge(struct service *service, enum node_counter gauge, uint64_t value) {
    atomic_store_explicit(&service->counters[gauge], value, memory_order_relaxed);
}

uint64_t service_counted(const struct service *service, enum node_counter counter) {
    return atomic_load_explicit(&service->counters[counter], memory_order_relaxed);
}

struct open_request service_open_request(struct service *service) {
    /* GCC 12 makes a plain load of an atomic that is used as a subscript. */
    atomic_size_t *count = &service->open_requests[atomic_load(&service->has_left)];
    (*count)++;
    return (struct open_request){count};
}

bool service_has_open_requests(const struct service *service) {
    return service->open_requests[0] > 0 || service->open_requests[1] > 0;
}

bool service_drain(struct service *service) {
    service->has_left = true;
    return service->open_requests[0] == 0;
}
