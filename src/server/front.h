/* The ZeroMQ entrance: the ROUTER on which clients and peers reach the node, and its workers. */
#ifndef COVEY_SERVER_FRONT_H
#define COVEY_SERVER_FRONT_H

#include "server/auth.h"
#include "server/thread_counts.h"
#include "service/service.h"

struct front;

struct front_settings {
    void *zmq;
    struct auth *auth;        /* NULL without keys */
    const char *endpoint;     /* needed during front_new only */
    const char *own_endpoint; /* where the others reach the node */
    struct thread_counts threads;
};

/* Binds the endpoint. Nothing is read until front_start. Whether it fails or not, front_destroy
 * cleans up. */
covey_status front_new(struct service *service, const struct front_settings *settings,
                       struct front **front, covey_error *error);
covey_status front_start(struct front *front, covey_error *error);

/* Has the front end look for clients that have gone, and cancel their gets. Any thread. */
void front_check_clients(struct front *front);

/* Stops reading, and waits for the workers to finish what they have. */
void front_stop(struct front *front);

/* Sends the last replies and closes the socket. No request may be waiting. Both take NULL. */
void front_destroy(struct front *front);

#endif
