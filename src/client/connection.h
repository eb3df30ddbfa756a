/* The client's one connection, to the current server. A `fault` follows the endpoint in a sentence,
 * as the channel's messages do. A call that waits gives COVEY_TIMEOUT at `until`.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_CONNECTION_H
#define COVEY_CLIENT_CONNECTION_H

#include "client/state.h"

/* Connects any channel to that server. */
covey_status client_dial(covey_client *client, struct server *server, struct channel *channel,
                         micros until, covey_error *fault);

/* Connects, unless the last connection is still up. */
covey_status client_connect(covey_client *client, micros until, covey_error *fault);

/* Sends the call's request, with the time that it has left. */
covey_status client_send(covey_client *client, covey_error *fault);

/* Waits for the reply to the call or to the latest ping, and leaves it in `client->reply`. */
covey_status client_receive(covey_client *client, micros until, covey_error *fault);

/* Sends a ping, and then does the same. */
covey_status client_probe(covey_client *client, micros until, covey_error *fault);

/* Notes that the node is stopping in good order, and so may be back soon. */
void client_expect_restart(covey_client *client);

#endif
