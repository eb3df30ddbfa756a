/* What covey_client_outcome_unknown reports. Every public call that makes or saves a request ends
 * with one of these, and returns what it returns. They are thread-safe.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_OUTCOME_H
#define COVEY_CLIENT_OUTCOME_H

#include "client/state.h"

/* It writes to shared memory only if the last call's outcome was unknown. */
covey_status outcome_of_read(covey_client *client, covey_status status);
/* With a failure that `may_be_applied`, it makes the error say so. */
covey_status outcome_of_write(covey_client *client, covey_status status, bool may_be_applied,
                              covey_error *error);

#endif
