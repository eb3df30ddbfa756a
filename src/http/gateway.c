/* The gateway's thread and its life. It accepts connections itself, because libmicrohttpd spins
 * when descriptors run out, and drops a connection past its limit without a word. */
#include "http/gateway.h"

#include "base/thread.h"
#include "config/message.h"
#include "http/listener.h"
#include "http/steps.h"
#include "http/tls.h"
#include "http/waiting.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#define ACCEPT_PAUSE (100 * MILLISECOND)
#define HANDSHAKE_PAUSE (10 * MILLISECOND) /* new bytes end it */
#define LINGER (500 * MILLISECOND)
#define TLS_PRIORITIES "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2"

enum { ACCEPTS_AT_ONCE = 64, IDLE_SECONDS = 30 };

struct gateway {
    struct http_context context;
    const struct gateway_config *config; /* as it was at the start */
    const char *address;
    int listener;
    pthread_t thread;
    bool running;
    micros accept_after;
};

static void refuse_connection(struct gateway *gateway, int connection) {
    static const char refusal[] =
        "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\n"
        "Connection: close\r\n\r\n"
        "{\"status\":\"overloaded\",\"message\":\"the gateway has too many connections\"}\n";
    if (!http_settings_current(&gateway->context.settings)->certificate)
        send(connection, refusal, strlen(refusal), MSG_NOSIGNAL);
    close(connection);
}

static void accept_connections(struct gateway *gateway) {
    for (int i = 0; i < ACCEPTS_AT_ONCE; i++) {
        struct sockaddr_storage address;
        socklen_t size = sizeof address;
        int connection = accept4(gateway->listener, (struct sockaddr *)&address, &size,
                                 SOCK_CLOEXEC | SOCK_NONBLOCK);
        if (connection < 0) {
            if (errno != EAGAIN && errno != ECONNABORTED)
                gateway->accept_after = clock_now() + ACCEPT_PAUSE;
            return;
        }
        if (connection_count(&gateway->context) < MOST_CONNECTIONS)
            MHD_add_connection(gateway->context.daemon, connection, (struct sockaddr *)&address,
                               size);
        else
            refuse_connection(gateway, connection);
    }
}

static void pass(struct gateway *gateway, micros until) {
    struct waiting *waiting = gateway->context.waiting;
    micros now = clock_now();
    until = LESSER(until, waiting_alarm(waiting));
    MHD_UNSIGNED_LONG_LONG ms;
    bool accepting = now >= gateway->accept_after;
    if (!accepting)
        until = LESSER(until, gateway->accept_after);
    micros rest = tls_is_only_waiting(&gateway->context) ? HANDSHAKE_PAUSE : 0;
    if (MHD_get_timeout(gateway->context.daemon, &ms) == MHD_YES)
        until = LESSER(until, micros_after(now, GREATER(micros_from_ms(ms), rest)));
    struct pollfd items[] = {
        {.fd = accepting ? gateway->listener : -1, .events = POLLIN},
        {.fd = waiting_descriptor(waiting), .events = POLLIN},
        {.fd = MHD_get_daemon_info(gateway->context.daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd,
         .events = POLLIN},
    };
    poll(items, COUNT_OF(items), clock_poll_ms(until, now));
    gateway->context.work.now = now = clock_now();
    if (items[0].revents)
        accept_connections(gateway);
    if (items[1].revents || now >= waiting_alarm(waiting))
        waiting_run(waiting, now);
    MHD_run(gateway->context.daemon);
    work_finish(&gateway->context.work);
}

static void *run(void *argument) {
    struct gateway *gateway = argument;
    service_begin_work(gateway->context.service, &gateway->context.work);
    while (!gateway->context.stopping)
        pass(gateway, NEVER);
    /* libmicrohttpd aborts if it is stopped with a connection suspended. */
    gateway->accept_after = NEVER;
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

static void follow_connection(void *context, struct MHD_Connection *connection, void **slot,
                              enum MHD_ConnectionNotificationCode event) {
    struct http_connection *state = *slot;
    if (event != MHD_CONNECTION_NOTIFY_STARTED) {
        if (state)
            tls_end(state);
        free(state);
    } else if ((*slot = state = malloc(sizeof *state))) {
        *state = (struct http_connection){.context = context, .socket = socket_of(connection)};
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
                            MHD_OPTION_CONNECTION_LIMIT, (unsigned)MOST_CONNECTIONS,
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
                                         .waiting = waiting_new()},
                             .config = &config->gateway,
                             .address = address,
                             .listener = -1};
    if (!made->context.waiting || !(made->context.daemon = start_daemon(made)))
        return FAIL(error, COVEY_UNAVAILABLE, "cannot start libmicrohttpd");
    return listener_open(address, &made->listener, error);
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
    if (gateway->listener >= 0)
        close(gateway->listener);
    http_settings_slot_free(&gateway->context.settings);
    waiting_destroy(gateway->context.waiting);
    free(gateway);
}
