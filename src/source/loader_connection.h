/* One connection to a loader, from the lookup of its name to its end. It never reconnects. No call
 * blocks, but for connection_close during a diagnosis, which takes up to a second.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_LOADER_CONNECTION_H
#define COVEY_SOURCE_LOADER_CONNECTION_H

#include "transport/dial.h"
#include "wire/endpoint.h"

#include <pthread.h>
#include <stdatomic.h>

enum connection_state {
    CONNECTION_NEW,
    CONNECTION_RESOLVING,
    CONNECTION_DIALLING,
    CONNECTION_DIAGNOSING, /* the handshake has failed, and a thread is finding out why */
    CONNECTION_UP,
    CONNECTION_FAILED, /* the last replies can still be received */
};

/* Zero it, and fill in the first part. loader_connection.c writes the rest. */
struct connection {
    void *zmq;
    int epoll;  /* its sockets are added to this, with the connection as their data */
    int wakeup; /* signalled when it is done RESOLVING or DIAGNOSING */
    struct endpoint endpoint;
    struct credentials credentials;

    enum connection_state state;
    covey_error fault; /* once FAILED; its message follows the endpoint in a sentence */
    struct async_lookup *lookup;
    struct endpoint address;
    struct dial dial;
    enum dial_event handshake_fault;
    pthread_t diagnosis;
    atomic_bool diagnosed;
};

/* Brings `state` up to date. */
void connection_advance(struct connection *connection);

/* For a connection that is UP. It is FAILED if this returns false. */
bool connection_send(struct connection *connection, covey_bytes frame);

/* The last frame of the next message, if there is one. The epoll set tells of more only after this
 * has returned false, and again after each send. */
bool connection_receive(struct connection *connection, zmq_msg_t *frame);

void connection_close(struct connection *connection);

#endif
