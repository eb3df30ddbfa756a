/* A connection's TLS: which certificate it has, and whether it is getting anywhere.
 *
 * Under epoll, libmicrohttpd holds a connection to be ready from the first byte of its handshake to
 * the last, and so never lets the thread sleep meanwhile. The bytes pass through here to tell that
 * from real work. */
#include "http/exchange.h"

#include <errno.h>
#include <stdlib.h>

/* A transfer that is under way also has a few passes in a row in which nothing moves. */
enum { PASSES_BEFORE_REST = 16 };

struct tls_link {
    struct gateway *gateway;
    struct http_settings *settings;
    int socket;
};

static ssize_t noted(const struct tls_link *link, ssize_t moved) {
    if (moved < 0 && errno == EAGAIN)
        link->gateway->tls.waited = true;
    else
        link->gateway->tls.idle_passes = 0;
    return moved;
}

static ssize_t pull(gnutls_transport_ptr_t context, void *data, size_t size) {
    const struct tls_link *link = context;
    return noted(link, recv(link->socket, data, size, 0));
}

static ssize_t push(gnutls_transport_ptr_t context, const giovec_t *parts, int count) {
    const struct tls_link *link = context;
    struct msghdr message = {.msg_iov = (struct iovec *)parts, .msg_iovlen = (size_t)count};
    return noted(link, sendmsg(link->socket, &message, MSG_NOSIGNAL));
}

bool tls_is_only_waiting(struct gateway *gateway) {
    gateway->tls.idle_passes = gateway->tls.waited ? gateway->tls.idle_passes + 1 : 0;
    gateway->tls.waited = false;
    return gateway->tls.idle_passes > PASSES_BEFORE_REST;
}

static struct tls_link *link_new(struct gateway *gateway, struct MHD_Connection *connection) {
    int socket = socket_of(connection);
    struct tls_link *link = malloc(sizeof *link);
    if (!link) {
        shutdown(socket, SHUT_RDWR);
        return NULL;
    }
    *link = (struct tls_link){gateway, gateway_settings(gateway), socket};
    link->settings->references++;
    gnutls_session_t session =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_GNUTLS_SESSION)->tls_session;
    /* In place of the certificate that the daemon began with. */
    gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, link->settings->certificate);
    gnutls_transport_set_ptr(session, link);
    gnutls_transport_set_pull_function(session, pull);
    gnutls_transport_set_vec_push_function(session, push);
    return link;
}

void tls_follow(void *context, struct MHD_Connection *connection, void **slot,
                enum MHD_ConnectionNotificationCode event) {
    struct tls_link *link = *slot;
    if (event == MHD_CONNECTION_NOTIFY_STARTED) {
        *slot = link_new(context, connection);
    } else if (link) {
        http_settings_release(link->settings);
        free(link);
    }
}
