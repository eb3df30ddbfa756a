/* The front end: the ROUTER on which clients and peers reach the node, and its workers. */
#ifndef COVEY_NODE_FRONT_H
#define COVEY_NODE_FRONT_H

#include "node/state.h"

struct front;

/* Binds the node's endpoint. Nothing is read until front_start. */
covey_status front_new(covey_node *node, struct front **front, covey_error *error);
covey_status front_start(struct front *front, covey_error *error);

/* Stops reading, and waits for the workers to finish what they have. */
void front_stop(struct front *front);

/* Sends the last replies and closes the socket. No request may be waiting. Both take NULL. */
void front_destroy(struct front *front);

#endif
