/* Reading a connection's socket and its monitor, until there is nothing more. What is found has
 * come no earlier than `arrived`. Both need the client's lock, and may end the connection but do
 * not free it.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_RECEIVE_H
#define COVEY_CLIENT_RECEIVE_H

#include "client/connection_state.h"

void receive_frames(struct connection *connection, micros arrived);
void receive_events(struct connection *connection, micros arrived);

#endif
