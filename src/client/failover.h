/* Which node a call goes to next, and when it gives up.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_FAILOVER_H
#define COVEY_CLIENT_FAILOVER_H

#include "client/call_state.h"

/* Takes the call as far as it can go now. Returns when to call again, unless the call's waiter is
 * woken before. It needs the client's lock, and may release it meanwhile.
 *
 * At STAGE_DONE, a `status` of COVEY_OK means that `reply` is the answer, whatever its status. */
micros failover_advance(struct call *call);

/* Makes a failure of the node's reply. */
covey_status fail_as_replied(const struct reply *reply, covey_error *error);

#endif
