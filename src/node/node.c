/* Putting a node together and taking it apart. */
#include "node/state.h"
#include "service/write.h"

#include "base/bounds.h"
#include "base/random.h"
#include "base/thread.h"
#include "discovery/discovery.h"
#include "http/gateway.h"
#include "node/discover.h"
#include "node/settings.h"
#include "node/sources.h"
#include "node/stop.h"
#include "node/timer_thread.h"
#include "server/auth.h"
#include "server/front.h"
#include "transport/context.h"
#include "transport/links.h"

#include <poll.h>
#include <stdlib.h>
#include <zmq.h>

#define MOST_WAIT_FOR_WRITES (2 * SECOND)
#define NO_RESOURCES "out of descriptors or memory"

enum { STRIPES = 32, MOST_SOCKETS = 32768, LEAVE_POLL_MS = 5 };

static void start_loads(void *context, struct group *group, struct list *loads) {
    sources_load(((covey_node *)context)->sources, group, loads);
}

static void reprioritize_load(void *context, struct group *group, covey_load *load) {
    sources_reprioritize(((covey_node *)context)->sources, group, load);
}

static void wake_timer_thread(void *context) {
    timer_thread_wake(((covey_node *)context)->timer_thread);
}

static void send_nowhere(void *context, link_id link, const char *endpoint, struct buffer *frame) {
    (void)context, (void)link, (void)endpoint;
    buffer_free(frame);
}

static void close_nothing(void *context, link_id link) {
    (void)context, (void)link;
}

static struct thread_counts threads_of(const covey_node *node) {
    const covey_config *config = node->first_config;
    return thread_counts(thread_cpu_count(), (unsigned)config->workers,
                         config->security.key != NULL);
}

static covey_status open_sockets(covey_node *node, covey_error *error) {
    const struct security_config *security = &node->first_config->security;
    node->timer_thread = timer_thread_new(node);
    node->zmq = zmq_ctx_new();
    if (!node->timer_thread || !node->zmq ||
        zmq_ctx_set(node->zmq, ZMQ_MAX_SOCKETS, MOST_SOCKETS) != 0 ||
        zmq_ctx_set(node->zmq, ZMQ_IO_THREADS, (int)threads_of(node).io) != 0 ||
        (node->self.endpoint && !(node->links = links_new(node->zmq, &security->pair, &node->log))))
        return FAIL(error, COVEY_UNAVAILABLE, NO_RESOURCES);
    return node->self.endpoint ? context_start(node->zmq, error) : COVEY_OK;
}

static covey_status make_service(covey_node *node, covey_error *error) {
    struct cache_host host = {start_loads, wake_timer_thread, node, &node->log, reprioritize_load};
    struct member self = {node->self.name, node->self.endpoint, node->self.weight};
    struct transport transport = node->links
                                     ? links_transport(node->links)
                                     : (struct transport){send_nowhere, close_nothing, NULL};
    node->sources = sources_new(node);
    node->cache = cache_new(&host, STRIPES, random_seed());
    if (node->cache)
        node->cluster = cluster_new(node->cache, &transport, &self, &node->log, random_seed());
    if (node->cluster)
        node->service = service_new(node->cache, node->cluster, &node->log, node->name);
    return node->sources && node->service ? COVEY_OK : FAIL_MEMORY(error);
}

/* It starts before anything slow, so that health checks are answered meanwhile. */
static covey_status start_gateway(covey_node *node, covey_error *error) {
    const covey_config *config = node->first_config;
    covey_status status = gateway_new(node->service, config, &node->self, &node->gateway, error);
    if (status != COVEY_OK)
        return status;
    if (!gateway_prepare(node->gateway, config))
        return FAIL_MEMORY(error);
    gateway_commit(node->gateway);
    return gateway_start(node->gateway, error);
}

static covey_status make_front(covey_node *node, covey_error *error) {
    const covey_config *config = node->first_config;
    if (config->security.key &&
        !(node->auth = auth_new(node->service, node->zmq, &config->security)))
        return FAIL(error, COVEY_UNAVAILABLE, NO_RESOURCES);
    struct front_settings settings = {.zmq = node->zmq,
                                      .auth = node->auth,
                                      .endpoint =
                                          node->self.bind ? node->self.bind : node->self.endpoint,
                                      .own_endpoint = node->self.endpoint,
                                      .threads = threads_of(node)};
    return front_new(node->service, &settings, &node->front, error);
}

static covey_status start_threads(covey_node *node, covey_error *error) {
    cluster_start(node->cluster, clock_now());
    if (!timer_thread_start(node->timer_thread) ||
        (node->links && !links_start(node->links, node->cache, node->cluster)))
        return FAIL(error, COVEY_UNAVAILABLE, "cannot start a thread");
    gateway_open(node->gateway);
    return node->front ? front_start(node->front, error) : COVEY_OK;
}

static covey_status start(covey_node *node, const char *name, covey_error *error) {
    covey_config *config = node->first_config;
    covey_status status = settings_find_self(node, name, error);
    if (status == COVEY_OK)
        status = settings_check(node, config, &node->self, error);
    if (status == COVEY_OK)
        status = open_sockets(node, error);
    if (status == COVEY_OK)
        status = make_service(node, error);
    if (status == COVEY_OK)
        status = start_gateway(node, error);
    if (status == COVEY_OK)
        status = config_check_sources(config, &node->log, error);
    if (status == COVEY_OK && node->self.endpoint)
        status = make_front(node, error);
    if (status == COVEY_OK)
        status = settings_apply(node, config, error);
    if (status == COVEY_OK && config_discovers(config))
        status = discover_members(node, error);
    if (status == COVEY_OK)
        status = start_threads(node, error);
    if (status == COVEY_OK && node->self.endpoint)
        LOG_NOTE(&node->log, "node %s is serving on %s", node->name, node->self.endpoint);
    return status;
}

covey_status covey_node_start(covey_config *config, const char *name, covey_node **node,
                              covey_error *error) {
    *node = NULL;
    if (!config)
        return FAIL(error, COVEY_BAD_REQUEST, "there is no config");
    covey_node *made = calloc(1, sizeof *made);
    if (!made) {
        covey_config_destroy(config);
        return FAIL_MEMORY(error);
    }
    made->log = (struct log){config->logger, config->logger_context, (int)config->log};
    made->first_config = config;
    pthread_mutex_init(&made->reload_lock, NULL);
    pthread_mutex_init(&made->apply_lock, NULL);
    covey_status status = start(made, name, error);
    if (status == COVEY_OK)
        *node = made;
    else
        covey_node_stop(made);
    return status;
}

void covey_node_leave(covey_node *node) {
    struct deferred_work work;
    work_begin(&work, node->cache, clock_now());
    LOG_NOTE(&node->log, "node %s is leaving", node->name);
    cluster_leave(node->cluster, &work);
    work_finish(&work);
    while (!cluster_has_left(node->cluster))
        poll(NULL, 0, LEAVE_POLL_MS);
    for (micros end = clock_now() + DEFAULT_TIMEOUT;
         !service_drain(node->service) && clock_now() < end;)
        poll(NULL, 0, LEAVE_POLL_MS);
}

/* The front end goes on meanwhile, since a write may need this node to answer its owner. */
static void finish_writes(covey_node *node) {
    for (micros end = clock_now() + MOST_WAIT_FOR_WRITES;
         !service_end_writes(node->service) && clock_now() < end;)
        poll(NULL, 0, 1);
}

/* Fails what waits. From here on nothing new can be parked. */
static void fail_the_waiting(covey_node *node) {
    struct deferred_work work;
    work_begin(&work, node->cache, clock_now());
    cache_stop(&work);
    cluster_stop(node->cluster, &work);
    work_finish(&work);
}

/* True if they had been started. */
static bool stop_threads(covey_node *node) {
    discovery_stop(node->discovery);
    if (node->front && cluster_has_left(node->cluster))
        finish_writes(node);
    front_stop(node->front);
    if (node->cluster)
        fail_the_waiting(node);
    gateway_destroy(node->gateway);
    links_stop(node->links);
    bool had_started = timer_thread_stop(node->timer_thread);
    sources_stop(node->sources);
    return had_started;
}

void node_shut_down(covey_node *node) {
    bool had_started = stop_threads(node);
    front_destroy(node->front);
    links_destroy(node->links);
    while (node->zmq && zmq_ctx_term(node->zmq) != 0 && zmq_errno() == EINTR)
        continue;
    auth_destroy(node->auth);
    if (had_started && node->self.endpoint)
        LOG_NOTE(&node->log, "node %s has stopped", node->name);
}

void covey_node_stop(covey_node *node) {
    if (!node)
        return;
    node_shut_down(node);
    free(node->service);
    cluster_destroy(node->cluster);
    cache_destroy(node->cache);
    sources_destroy(node->sources);
    covey_config_destroy(node->first_config);
    timer_thread_destroy(node->timer_thread);
    pthread_mutex_destroy(&node->reload_lock);
    pthread_mutex_destroy(&node->apply_lock);
    free(node->name);
    free(node);
}
