/* The gateway's thread and its life. */
#include "http/gateway.h"

#include "base/thread.h"
#include "config/message.h"
#include "http/acceptor.h"
#include "http/listener.h"
#include "http/steps.h"
#include "http/tls.h"
#include "http/waiting.h"

#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#define USUAL_START (250 * MILLISECOND)
#define HANDSHAKE_PAUSE (10 * MILLISECOND) /* new bytes end it */
#define LINGER (500 * MILLISECOND)
#define TLS_PRIORITIES "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2"

enum { IDLE_SECONDS = 30 };

struct gateway {
    struct http_context context;
    const struct gateway_config *config; /* as it was at the start */
    const char *address;
    struct acceptor acceptor;
    pthread_t thread;
    bool running;
};

/* When the next pass is due, if no descriptor calls for one sooner. */
static micros next_alarm(struct http_context *context, micros now) {
    micros alarm = LESSER(waiting_alarm(context->waiting), tracker_alarm(context->tracker));
    micros rest = tls_is_only_waiting(context) ? HANDSHAKE_PAUSE : 0;
    MHD_UNSIGNED_LONG_LONG ms;
    if (MHD_get_timeout(context->daemon, &ms) == MHD_YES)
        return LESSER(alarm, micros_after(now, GREATER(micros_from_ms(ms), rest)));
    return alarm;
}

static void pass(struct gateway *gateway, micros until) {
    enum { LISTENER, WAITING, TRACKER, DAEMON };
    struct http_context *context = &gateway->context;
    struct acceptor *acceptor = &gateway->acceptor;
    micros now = clock_now();
    micros alarm = next_alarm(context, now);
    bool accepting = now >= acceptor->paused_until;
    if (accepting)
        context->is_crowded = false;
    else
        alarm = LESSER(alarm, acceptor->paused_until);
    struct pollfd items[] = {
        [LISTENER] = {.fd = accepting ? acceptor->listener : -1, .events = POLLIN},
        [WAITING] = {.fd = waiting_descriptor(context->waiting), .events = POLLIN},
        [TRACKER] = {.fd = tracker_descriptor(context->tracker), .events = POLLIN},
        [DAEMON] = {.fd = MHD_get_daemon_info(context->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd,
                    .events = POLLIN},
    };
    poll(items, COUNT_OF(items), clock_poll_ms(LESSER(alarm, until), now));
    context->work.now = now = clock_now();
    if (items[LISTENER].revents)
        acceptor_run(acceptor, context, now);
    if (items[WAITING].revents || now >= waiting_alarm(context->waiting))
        waiting_run(context->waiting, now);
    MHD_run(context->daemon);
    tracker_run(context->tracker, items[TRACKER].revents != 0, now);
    service_set_gauge(context->service, NODE_HTTP_CONNECTIONS, tracker_count(context->tracker));
    work_finish(&context->work);
}

static void *run(void *argument) {
    struct gateway *gateway = argument;
    service_begin_work(gateway->context.service, &gateway->context.work);
    /* Unless the start is slow, the first callers wait for it and are not refused. */
    wakeup_wait(waiting_descriptor(gateway->context.waiting), clock_now() + USUAL_START);
    while (!gateway->context.stopping)
        pass(gateway, NEVER);
    /* libmicrohttpd aborts if it is stopped with a connection suspended. */
    gateway->acceptor.paused_until = NEVER;
    while (waiting_count(gateway->context.waiting) > 0)
        pass(gateway, NEVER);
    for (micros end = clock_now() + LINGER; gateway->context.exchanges > 0 && clock_now() < end;)
        pass(gateway, end);
    return NULL;
}

/* A path is split before it is decoded, and a key may hold NUL. */
static size_t leave_escaped(void *context, struct MHD_Connection *connection, char *text) {
    (void)context, (void)connection;
    return strlen(text);
}

static void follow_connection(void *argument, struct MHD_Connection *connection, void **slot,
                              enum MHD_ConnectionNotificationCode event) {
    struct http_context *context = argument;
    struct http_connection *state = *slot;
    if (event != MHD_CONNECTION_NOTIFY_STARTED) {
        if (state) {
            tracker_remove(context->tracker, &state->tracked);
            tls_end(state);
        }
        free(state);
    } else if ((*slot = state = malloc(sizeof *state))) {
        *state = (struct http_connection){.context = context};
        tracker_add(context->tracker, &state->tracked, socket_of(connection), context->work.now);
        tls_begin(state, connection);
    } else {
        shutdown(socket_of(connection), SHUT_RDWR);
    }
}

static struct MHD_Daemon *start_daemon(struct gateway *gateway) {
    const struct gateway_config *config = gateway->config;
    struct MHD_OptionItem tls[] = {
        {MHD_OPTION_HTTPS_MEM_CERT, 0, (void *)config->cert_pem},
        {MHD_OPTION_HTTPS_MEM_KEY, 0, (void *)config->key_pem},
        {MHD_OPTION_HTTPS_PRIORITIES, 0, TLS_PRIORITIES},
        {MHD_OPTION_END, 0, NULL},
    };
    unsigned flags = MHD_USE_EPOLL | MHD_USE_NO_LISTEN_SOCKET | MHD_ALLOW_SUSPEND_RESUME |
                     (config->cert_pem ? MHD_USE_TLS : 0);
    /* clang-format off */
    return MHD_start_daemon(flags, 0, NULL, NULL, exchange_step, &gateway->context,
                            MHD_OPTION_NOTIFY_CONNECTION, follow_connection, &gateway->context,
                            MHD_OPTION_NOTIFY_COMPLETED, exchange_end, &gateway->context,
                            MHD_OPTION_UNESCAPE_CALLBACK, leave_escaped, NULL,
                            MHD_OPTION_CONNECTION_LIMIT,
                            (unsigned)(MOST_CONNECTIONS + ACCEPTS_AT_ONCE),
                            MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)IDLE_SECONDS,
                            MHD_OPTION_ARRAY, config->cert_pem ? tls : &tls[COUNT_OF(tls) - 1],
                            MHD_OPTION_END);
    /* clang-format on */
}

covey_status gateway_check(const covey_config *config, const struct node_config *node,
                           covey_error *error) {
    struct http_settings *settings = NULL;
    covey_status status =
        config_http_address(config, node) ? http_settings_new(config, &settings, error) : COVEY_OK;
    http_settings_release(settings);
    message_locate(error, status, config->file, config->gateway.line);
    return status;
}

covey_status gateway_new(struct service *service, const covey_config *config,
                         const struct node_config *node, struct gateway **gateway,
                         covey_error *error) {
    const char *address = config_http_address(config, node);
    struct gateway *made = *gateway = address ? malloc(sizeof *made) : NULL;
    if (!made)
        return address ? FAIL_MEMORY(error) : COVEY_OK;
    *made = (struct gateway){.context = {.service = service,
                                         .node_has_keys = config->security.key != NULL,
                                         .waiting = waiting_new(),
                                         .tracker = tracker_new()},
                             .config = &config->gateway,
                             .address = address,
                             .acceptor = {.listener = -1}};
    if (!made->context.waiting || !made->context.tracker ||
        !(made->context.daemon = start_daemon(made)))
        return FAIL(error, COVEY_UNAVAILABLE, "cannot start libmicrohttpd");
    return listener_open(address, node->endpoint, &made->acceptor.listener, error);
}

bool gateway_prepare(struct gateway *gateway, const covey_config *config) {
    return !gateway || http_settings_prepare(&gateway->context.settings, config);
}

void gateway_commit(struct gateway *gateway) {
    if (gateway)
        http_settings_commit(&gateway->context.settings);
}

covey_status gateway_start(struct gateway *gateway, covey_error *error) {
    if (!gateway)
        return COVEY_OK;
    const struct log *log = service_log(gateway->context.service);
    const struct gateway_config *config = gateway->config;
    const char *address = gateway->address;
    gateway->running = thread_start(&gateway->thread, "covey-http", run, gateway);
    if (!gateway->running)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot start a thread");
    LOG_NOTE(log, "the gateway is at http%s://%s/", config->tls_cert ? "s" : "", address);
    if (config->token && !config->tls_cert && !config_address_is_local(address))
        LOG_WARN(log, "without gateway.tls_cert, the token crosses the network in the clear");
    return COVEY_OK;
}

void gateway_open(struct gateway *gateway) {
    if (!gateway)
        return;
    gateway->context.is_open = true;
    waiting_wake(gateway->context.waiting);
}

void gateway_destroy(struct gateway *gateway) {
    if (!gateway)
        return;
    if (gateway->running) {
        gateway->context.stopping = true;
        waiting_wake(gateway->context.waiting);
        pthread_join(gateway->thread, NULL);
    }
    if (gateway->context.daemon)
        MHD_stop_daemon(gateway->context.daemon);
    if (gateway->acceptor.listener >= 0)
        close(gateway->acceptor.listener);
    tracker_destroy(gateway->context.tracker);
    http_settings_slot_free(&gateway->context.settings);
    waiting_destroy(gateway->context.waiting);
    free(gateway);
}
