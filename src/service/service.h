/* What a node does for its callers, whichever entrance they come by: ZeroMQ, HTTP or the embedding
 * API. Each operation is here once, with its checks, limits, deadline, counters and debug log:
 * get.h, write.h and report.h. An entrance only decodes and encodes.
 *
 * Every call is thread-safe, and none blocks. */
#ifndef COVEY_SERVICE_SERVICE_H
#define COVEY_SERVICE_SERVICE_H

#include "cache/cache.h"
#include "service/counters.h"
#include "wire/peer.h"
#include "wire/reply_path.h"

struct cluster;
struct service;

/* The arguments must outlive the service. Release it with free(), once no request is open. NULL
 * when out of memory. */
struct service *service_new(struct cache *cache, struct cluster *cluster, const struct log *log,
                            const char *name);

const struct log *service_log(const struct service *service);
const char *service_name(const struct service *service);

/* Reads the clock. The caller ends with work_finish. */
void service_begin_work(const struct service *service, struct deferred_work *work);

/* Finds an open group, or gives COVEY_NO_GROUP. */
covey_status service_find_group(const struct service *service, covey_bytes name,
                                struct group **group, covey_error *error);

/* For the debug log: an entrance is refusing a request as a whole. */
void service_log_refusal(const struct service *service, const covey_error *error);

/* Answers another node's request, now or later, and then releases the path. */
void service_serve_peer(struct service *service, struct deferred_work *work,
                        const struct peer_request *request, struct reply_path *path);

void service_count(struct service *service, enum node_counter counter, uint64_t amount);
void service_set_gauge(struct service *service, enum node_counter gauge, uint64_t value);
/* The sum of what service_count was given, or the gauge's value. */
uint64_t service_counted(const struct service *service, enum node_counter counter);

/* A node that leaves waits for the requests that were open when it had handed its keys over. Gets
 * and writes are counted without these calls. */

struct open_request {
    atomic_size_t *count;
};

struct open_request service_open_request(struct service *service);

static inline void service_close_request(struct open_request request) {
    (*request.count)--;
}

bool service_has_open_requests(const struct service *service);
/* Call it once the hand-off has ended. True when those requests have all been closed. */
bool service_drain(struct service *service);

#endif
