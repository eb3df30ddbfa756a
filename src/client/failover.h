/* Which node a call goes to next, and when it gives up.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_FAILOVER_H
#define COVEY_CLIENT_FAILOVER_H

#include "client/state.h"

/* Gives COVEY_OK once `client->reply` is the call's answer, whatever its status. Either way, it
 * sets `client->may_be_applied`. */
covey_status failover_run(covey_client *client, covey_error *error);

/* Makes a failure of the node's reply. */
covey_status fail_as_replied(const struct reply *reply, covey_error *error);

#endif
