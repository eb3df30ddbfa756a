#include "source/loader_connection.h"

#include "base/bytes.h"
#include "base/random.h"
#include "base/thread.h"
#include "transport/async_lookup.h"
#include "transport/channel.h"
#include "wire/request.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/epoll.h>

static void fail(struct connection *connection, const char *message) {
    error_format(&connection->fault, COVEY_UNAVAILABLE, "%s", message);
    connection->state = CONNECTION_FAILED;
}

static void fail_to_reach(struct connection *connection, const char *cause) {
    error_format(&connection->fault, COVEY_UNAVAILABLE, "cannot be reached (%s)", cause);
    connection->state = CONNECTION_FAILED;
}

static bool watch(struct connection *connection, void *socket, int operation) {
    int descriptor;
    size_t size = sizeof descriptor;
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = connection};
    return zmq_getsockopt(socket, ZMQ_FD, &descriptor, &size) == 0 &&
           epoll_ctl(connection->epoll, operation, descriptor, &event) == 0;
}

/* libzmq closes a socket's descriptor later, on its own thread. */
static void hang_up(struct connection *connection) {
    if (connection->dial.socket) {
        watch(connection, connection->dial.socket, EPOLL_CTL_DEL);
        watch(connection, connection->dial.monitor, EPOLL_CTL_DEL);
    }
    dial_close(&connection->dial);
}

static void dial(struct connection *connection, const char *address) {
    covey_error error;
    snprintf(connection->address.text, sizeof connection->address.text, "%s", address);
    char routing_id[sizeof CACHE_ID_PREFIX + 16];
    snprintf(routing_id, sizeof routing_id, CACHE_ID_PREFIX "%016" PRIx64, random_seed());
    if (dial_open_as(&connection->dial, routing_id, connection->zmq, address,
                     &connection->credentials, &error))
        fail_to_reach(connection, error.message);
    else if (!watch(connection, connection->dial.socket, EPOLL_CTL_ADD) ||
             !watch(connection, connection->dial.monitor, EPOLL_CTL_ADD))
        fail_to_reach(connection, "out of memory");
    else
        connection->state = CONNECTION_DIALLING;
}

static void begin(struct connection *connection) {
    covey_error error;
    const char *endpoint = connection->endpoint.text;
    if (!endpoint_has_name(endpoint))
        dial(connection, endpoint);
    else if (async_lookup_start(endpoint, LOOKUP_BEST, connection->wakeup, &connection->lookup,
                                &error) != COVEY_OK)
        fail_to_reach(connection, error.message);
    else
        connection->state = CONNECTION_RESOLVING;
}

static void take_address(struct connection *connection) {
    covey_names *found = NULL;
    covey_error error;
    covey_status status = async_lookup_take(&connection->lookup, &found, &error);
    if (status == COVEY_OK)
        dial(connection, covey_names_at(found, 0));
    else if (status != COVEY_TIMEOUT)
        fail_to_reach(connection, error.message);
    covey_names_destroy(found);
}

static void *diagnose(void *argument) {
    struct connection *connection = argument;
    channel_explain_handshake(connection->handshake_fault, connection->zmq,
                              connection->address.text, &connection->credentials, NEVER,
                              &connection->fault);
    connection->diagnosed = true;
    wakeup_signal(connection->wakeup);
    return NULL;
}

static void begin_diagnosis(struct connection *connection, enum dial_event fault) {
    hang_up(connection);
    connection->handshake_fault = fault;
    if (thread_start_small(&connection->diagnosis, "covey-handshake", diagnose, connection))
        connection->state = CONNECTION_DIAGNOSING;
    else
        fail(connection, "failed the handshake");
}

static void read_events(struct connection *connection) {
    enum dial_event event;
    while ((event = dial_event(&connection->dial)) == DIAL_UP)
        connection->state = CONNECTION_UP;
    if (event == DIAL_QUIET)
        return;
    if (connection->state == CONNECTION_UP)
        fail(connection, "closed the connection");
    else if (event == DIAL_REFUSED)
        fail(connection, "has nothing listening");
    else
        begin_diagnosis(connection, event);
}

void connection_advance(struct connection *connection) {
    if (connection->state == CONNECTION_NEW)
        begin(connection);
    if (connection->state == CONNECTION_RESOLVING)
        take_address(connection);
    if (connection->state == CONNECTION_DIALLING || connection->state == CONNECTION_UP)
        read_events(connection);
    if (connection->state == CONNECTION_DIAGNOSING && connection->diagnosed) {
        pthread_join(connection->diagnosis, NULL);
        connection->state = CONNECTION_FAILED;
    }
}

/* The empty frame is what a REP socket expects first. This thread takes no signals. */
bool connection_send(struct connection *connection, covey_bytes frame) {
    void *socket = connection->dial.socket;
    if (zmq_send(socket, "", 0, ZMQ_SNDMORE | ZMQ_DONTWAIT) >= 0 &&
        zmq_send(socket, frame.data, frame.size, ZMQ_DONTWAIT) >= 0)
        return true;
    fail_to_reach(connection, zmq_strerror(errno));
    return false;
}

/* A message arrives whole, so once its first frame is here the others are too. */
bool connection_receive(struct connection *connection, zmq_msg_t *frame) {
    while (connection->dial.socket &&
           zmq_msg_recv(frame, connection->dial.socket, ZMQ_DONTWAIT) >= 0) {
        if (!zmq_msg_more(frame))
            return true;
    }
    return false;
}

void connection_close(struct connection *connection) {
    if (connection->state == CONNECTION_DIAGNOSING)
        pthread_join(connection->diagnosis, NULL);
    async_lookup_abandon(connection->lookup);
    hang_up(connection);
}
