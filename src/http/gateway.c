/* The gateway's thread and its life. It accepts connections itself, because libmicrohttpd spins
 * when descriptors run out, and drops a connection past its limit without a word. */
#include "http/gateway.h"

#include "base/thread.h"
#include "config/message.h"
#include "http/exchange.h"
#include "http/listener.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#define ACCEPT_PAUSE (100 * MILLISECOND)
#define HANDSHAKE_PAUSE (10 * MILLISECOND) /* new bytes end it */
#define LINGER (500 * MILLISECOND)
#define TLS_PRIORITIES "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2"

enum { ACCEPTS_AT_ONCE = 64 };

struct http_settings *gateway_settings(struct gateway *gateway) {
    struct http_settings *committed = atomic_exchange(&gateway->committed, NULL);
    if (committed) {
        http_settings_release(gateway->settings);
        gateway->settings = committed;
    }
    return gateway->settings;
}

static void turn_away(struct gateway *gateway, int connection) {
    static const char refusal[] =
        "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\n"
        "Connection: close\r\n\r\n"
        "{\"status\":\"overloaded\",\"message\":\"the gateway has too many connections\"}\n";
    if (!gateway_settings(gateway)->certificate)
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
        if (MHD_get_daemon_info(gateway->daemon, MHD_DAEMON_INFO_CURRENT_CONNECTIONS)
                ->num_connections < MOST_CONNECTIONS)
            MHD_add_connection(gateway->daemon, connection, (struct sockaddr *)&address, size);
        else
            turn_away(gateway, connection);
    }
}

static void resume_finished(struct gateway *gateway) {
    struct list finished;
    list_init(&finished);
    pthread_mutex_lock(&gateway->lock);
    list_move(&finished, &gateway->finished);
    wakeup_clear(gateway->wakeup);
    pthread_mutex_unlock(&gateway->lock);
    for (struct list *at; (at = list_take(&finished)); gateway->parked--)
        MHD_resume_connection(OWNER_OF(at, struct exchange, link)->connection);
}

static void pass(struct gateway *gateway, micros until) {
    micros now = clock_now();
    MHD_UNSIGNED_LONG_LONG ms;
    bool accepting = now >= gateway->accept_after;
    if (!accepting)
        until = LESSER(until, gateway->accept_after);
    micros rest = tls_is_only_waiting(gateway) ? HANDSHAKE_PAUSE : 0;
    if (MHD_get_timeout(gateway->daemon, &ms) == MHD_YES)
        until = LESSER(until, micros_after(now, GREATER(micros_from_ms(ms), rest)));
    struct pollfd items[] = {
        {.fd = accepting ? gateway->listener : -1, .events = POLLIN},
        {.fd = gateway->wakeup, .events = POLLIN},
        {.fd = MHD_get_daemon_info(gateway->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd,
         .events = POLLIN},
    };
    poll(items, COUNT_OF(items), clock_poll_ms(until, now));
    if (items[0].revents)
        accept_connections(gateway);
    if (items[1].revents)
        resume_finished(gateway);
    MHD_run(gateway->daemon);
    work_finish(&gateway->work);
}

static void *run(void *argument) {
    struct gateway *gateway = argument;
    work_begin(&gateway->work, gateway->node->cache, clock_now());
    while (!gateway->stopping)
        pass(gateway, NEVER);
    /* libmicrohttpd aborts if it is stopped with a connection suspended. */
    gateway->accept_after = NEVER;
    while (gateway->parked > 0)
        pass(gateway, NEVER);
    for (micros end = clock_now() + LINGER; gateway->exchanges > 0 && clock_now() < end;)
        pass(gateway, end);
    return NULL;
}

/* A path is split before it is decoded, and a key may hold NUL. */
static size_t leave_escaped(void *context, struct MHD_Connection *connection, char *text) {
    (void)context, (void)connection;
    return strlen(text);
}

static struct MHD_Daemon *start_daemon(struct gateway *gateway) {
    const struct gateway_config *config = &gateway->node->first_config->gateway;
    struct MHD_OptionItem tls[] = {
        {MHD_OPTION_HTTPS_MEM_CERT, 0, (void *)config->cert_pem},
        {MHD_OPTION_HTTPS_MEM_KEY, 0, (void *)config->key_pem},
        {MHD_OPTION_HTTPS_PRIORITIES, 0, TLS_PRIORITIES},
        {MHD_OPTION_NOTIFY_CONNECTION, (intptr_t)tls_follow, gateway},
        {MHD_OPTION_END, 0, NULL},
    };
    unsigned flags = MHD_USE_EPOLL | MHD_USE_NO_LISTEN_SOCKET | MHD_ALLOW_SUSPEND_RESUME |
                     (config->cert_pem ? MHD_USE_TLS : 0);
    /* clang-format off */
    return MHD_start_daemon(flags, 0, NULL, NULL, exchange_step, gateway,
                            MHD_OPTION_NOTIFY_COMPLETED, exchange_end, gateway,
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

covey_status gateway_new(covey_node *node, struct gateway **gateway, covey_error *error) {
    const char *address = config_http_address(node->first_config, &node->self);
    struct gateway *made = *gateway = address ? malloc(sizeof *made) : NULL;
    if (!made)
        return address ? FAIL_MEMORY(error) : COVEY_OK;
    *made = (struct gateway){.node = node, .listener = -1, .wakeup = wakeup_open()};
    pthread_mutex_init(&made->lock, NULL);
    list_init(&made->finished);
    if (made->wakeup < 0 || !(made->daemon = start_daemon(made)))
        return FAIL(error, COVEY_UNAVAILABLE, "cannot start libmicrohttpd");
    return listener_open(address, &made->listener, error);
}

bool gateway_prepare(struct gateway *gateway, const covey_config *config) {
    if (!gateway)
        return true;
    http_settings_release(gateway->prepared);
    return http_settings_new(config, &gateway->prepared, NULL) == COVEY_OK;
}

void gateway_commit(struct gateway *gateway) {
    if (!gateway)
        return;
    http_settings_release(atomic_exchange(&gateway->committed, gateway->prepared));
    gateway->prepared = NULL;
}

covey_status gateway_start(struct gateway *gateway, covey_error *error) {
    if (!gateway)
        return COVEY_OK;
    covey_node *node = gateway->node;
    const struct gateway_config *config = &node->first_config->gateway;
    const char *address = config_http_address(node->first_config, &node->self);
    gateway->running = thread_start(&gateway->thread, "covey-http", run, gateway);
    if (!gateway->running)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot start a thread");
    LOG_NOTE(&node->log, "the gateway is at http%s://%s/", config->tls_cert ? "s" : "", address);
    if (config->token && !config->tls_cert && !config_address_is_local(address))
        LOG_WARN(&node->log,
                 "without gateway.tls_cert, the token crosses the network in the clear");
    return COVEY_OK;
}

void gateway_destroy(struct gateway *gateway) {
    if (!gateway)
        return;
    if (gateway->running) {
        pthread_mutex_lock(&gateway->lock);
        gateway->stopping = true;
        wakeup_signal(gateway->wakeup);
        pthread_mutex_unlock(&gateway->lock);
        pthread_join(gateway->thread, NULL);
    }
    if (gateway->daemon)
        MHD_stop_daemon(gateway->daemon);
    if (gateway->listener >= 0)
        close(gateway->listener);
    http_settings_release(gateway_settings(gateway));
    http_settings_release(gateway->prepared);
    wakeup_close(gateway->wakeup);
    pthread_mutex_destroy(&gateway->lock);
    free(gateway);
}
