#include "http/tls.h"

#include <errno.h>

/* A transfer that is under way also has a few passes in a row in which nothing moves. */
enum { PASSES_BEFORE_REST = 16 };

static ssize_t noted(const struct http_connection *state, ssize_t moved) {
    if (moved < 0 && errno == EAGAIN)
        state->context->tls_waited = true;
    else
        state->context->tls_idle_passes = 0;
    return moved;
}

static ssize_t pull(gnutls_transport_ptr_t pointer, void *data, size_t size) {
    const struct http_connection *state = pointer;
    return noted(state, recv(state->tracked.socket, data, size, 0));
}

static ssize_t push(gnutls_transport_ptr_t pointer, const giovec_t *parts, int count) {
    const struct http_connection *state = pointer;
    struct msghdr message = {.msg_iov = (struct iovec *)parts, .msg_iovlen = (size_t)count};
    return noted(state, sendmsg(state->tracked.socket, &message, MSG_NOSIGNAL));
}

bool tls_is_only_waiting(struct http_context *context) {
    context->tls_idle_passes = context->tls_waited ? context->tls_idle_passes + 1 : 0;
    context->tls_waited = false;
    return context->tls_idle_passes > PASSES_BEFORE_REST;
}

void tls_begin(struct http_connection *state, struct MHD_Connection *connection) {
    const union MHD_ConnectionInfo *info =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_GNUTLS_SESSION);
    if (!info || !info->tls_session)
        return;
    gnutls_session_t session = info->tls_session;
    state->tls_settings = http_settings_retain(http_settings_current(&state->context->settings));
    /* In place of the certificate that the daemon began with. */
    gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, state->tls_settings->certificate);
    gnutls_transport_set_ptr(session, state);
    gnutls_transport_set_pull_function(session, pull);
    gnutls_transport_set_vec_push_function(session, push);
}

void tls_end(struct http_connection *state) {
    http_settings_release(state->tls_settings);
}
