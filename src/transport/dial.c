#include "transport/dial.h"

#include "base/bounds.h"
#include "base/random.h"
#include "transport/context.h"
#include "transport/lookup.h"
#include "transport/socket.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#define HANDSHAKE_FAILURES                                                                         \
    (ZMQ_EVENT_HANDSHAKE_FAILED_NO_DETAIL | ZMQ_EVENT_HANDSHAKE_FAILED_PROTOCOL |                  \
     ZMQ_EVENT_HANDSHAKE_FAILED_AUTH)
#define WATCHED_EVENTS                                                                             \
    (ZMQ_EVENT_HANDSHAKE_SUCCEEDED | ZMQ_EVENT_DISCONNECTED | ZMQ_EVENT_CLOSED | HANDSHAKE_FAILURES)

/* Twelve days. With reconnecting turned off, libzmq would drop what has arrived and is unread. */
#define AS_GOOD_AS_NEVER_MS (1 << 30)

/* ZMTP heartbeats stay off: libzmq 4.3 can abort on them. The queues have no limit because every
 * user of a dial bounds what it has in flight. */
static bool configure(void *socket, const char *endpoint, bool reconnects) {
    int64_t largest = LIMIT_FRAME;
    return socket_set(socket, ZMQ_LINGER, 0) && socket_set(socket, ZMQ_SNDHWM, 0) &&
           socket_set(socket, ZMQ_RCVHWM, 0) && socket_set(socket, ZMQ_TCP_KEEPALIVE, 1) &&
           socket_set(socket, ZMQ_TCP_KEEPALIVE_IDLE, 60) &&
           socket_set(socket, reconnects ? ZMQ_RECONNECT_IVL_MAX : ZMQ_RECONNECT_IVL,
                      reconnects ? 1000 : AS_GOOD_AS_NEVER_MS) &&
           socket_set(socket, ZMQ_IPV6, strchr(endpoint, '[') != NULL) &&
           zmq_setsockopt(socket, ZMQ_MAXMSGSIZE, &largest, sizeof largest) == 0;
}

/* An attempt that gets no descriptor shows only in that a retry is planned. Any other failure has
 * an event of its own before that one. */
static bool watch(struct dial *dial, void *zmq, bool reconnects) {
    int events = WATCHED_EVENTS | (reconnects ? 0 : ZMQ_EVENT_CONNECT_RETRIED);
    char address[48];
    snprintf(address, sizeof address, "inproc://covey-dial-%" PRIx64, random_seed());
    dial->monitor = zmq_socket(zmq, ZMQ_PAIR);
    return dial->monitor && socket_set(dial->monitor, ZMQ_LINGER, 0) &&
           socket_set(dial->monitor, ZMQ_RCVHWM, 0) &&
           zmq_socket_monitor(dial->socket, address, events) == 0 &&
           zmq_connect(dial->monitor, address) == 0;
}

static covey_status open_socket(struct dial *dial, const char *routing_id, bool reconnects,
                                void *zmq, const char *endpoint,
                                const struct credentials *credentials, covey_error *error) {
    *dial = (struct dial){0};
    struct endpoint resolved;
    covey_status status = endpoint_check(endpoint, false, error);
    if (status == COVEY_OK)
        status = endpoint_resolve(endpoint, &resolved, error);
    if (status != COVEY_OK)
        return status;
    /* Any signal would make libzmq's bind and connect fail, even with SA_RESTART. */
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    dial->socket = zmq_socket(zmq, ZMQ_DEALER);
    bool is_open = dial->socket && configure(dial->socket, resolved.text, reconnects) &&
                   (!routing_id || zmq_setsockopt(dial->socket, ZMQ_ROUTING_ID, routing_id,
                                                  strlen(routing_id)) == 0) &&
                   curve_connect_as(dial->socket, credentials) && watch(dial, zmq, reconnects) &&
                   zmq_connect(dial->socket, resolved.text) == 0;
    int cause = errno;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (is_open)
        return COVEY_OK;
    dial_close(dial);
    return FAIL(error, COVEY_UNAVAILABLE, "cannot connect to %s: %s%s", endpoint,
                cause == EMFILE || cause == ENFILE ? OUT_OF_DESCRIPTORS ": " : "",
                zmq_strerror(cause));
}

covey_status dial_open(struct dial *dial, void *zmq, const char *endpoint,
                       const struct credentials *credentials, covey_error *error) {
    return open_socket(dial, NULL, true, zmq, endpoint, credentials, error);
}

covey_status dial_open_as(struct dial *dial, const char *routing_id, void *zmq,
                          const char *endpoint, const struct credentials *credentials,
                          covey_error *error) {
    return open_socket(dial, routing_id, true, zmq, endpoint, credentials, error);
}

covey_status dial_open_once(struct dial *dial, void *zmq, const char *endpoint,
                            const struct credentials *credentials, covey_error *error) {
    return open_socket(dial, NULL, false, zmq, endpoint, credentials, error);
}

void dial_close(struct dial *dial) {
    if (dial->socket) {
        /* First, or libzmq's I/O thread would block on an event that nobody can read. */
        zmq_socket_monitor(dial->socket, NULL, 0);
        zmq_close(dial->socket);
    }
    if (dial->monitor)
        zmq_close(dial->monitor);
    *dial = (struct dial){0};
}

enum dial_event dial_event(struct dial *dial) {
    uint16_t event;
    if (!dial->monitor ||
        TEMP_FAILURE_RETRY(zmq_recv(dial->monitor, &event, sizeof event, ZMQ_DONTWAIT)) < 0)
        return DIAL_QUIET;
    char address;
    while (zmq_recv(dial->monitor, &address, sizeof address, 0) < 0 && errno == EINTR)
        continue;
    switch (event) {
    case ZMQ_EVENT_HANDSHAKE_SUCCEEDED:
        return DIAL_UP;
    case ZMQ_EVENT_DISCONNECTED:
        return DIAL_CLOSED;
    case ZMQ_EVENT_CLOSED: /* the descriptor of a connect() that failed */
        return DIAL_REFUSED;
    case ZMQ_EVENT_CONNECT_RETRIED:
        return DIAL_UNOPENED;
    case ZMQ_EVENT_HANDSHAKE_FAILED_AUTH:
        return DIAL_DENIED;
    default:
        return DIAL_BROKEN;
    }
}

static bool send_bytes(void *socket, covey_bytes frame, int flags) {
    return TEMP_FAILURE_RETRY(zmq_send(socket, frame.data, frame.size, flags | ZMQ_DONTWAIT)) >= 0;
}

static bool send_delimiter(void *socket) {
    return send_bytes(socket, bytes_of("", 0), ZMQ_SNDMORE);
}

bool dial_send(struct dial *dial, covey_bytes frame, bool delimited) {
    return (!delimited || send_delimiter(dial->socket)) && send_bytes(dial->socket, frame, 0);
}

bool dial_send_frame(struct dial *dial, zmq_msg_t *frame) {
    bool is_sent = send_delimiter(dial->socket) &&
                   TEMP_FAILURE_RETRY(zmq_msg_send(frame, dial->socket, ZMQ_DONTWAIT)) >= 0;
    int cause = errno;
    zmq_msg_close(frame);
    errno = cause;
    return is_sent;
}

/* A message arrives whole, so once its first frame is here the others are too. */
bool dial_receive(struct dial *dial, zmq_msg_t *frame) {
    for (;;) {
        bool received = zmq_msg_recv(frame, dial->socket, ZMQ_DONTWAIT) >= 0;
        if (received ? !zmq_msg_more(frame) : errno != EINTR)
            return received;
    }
}
