/* What the operations that return values have in common. Every call is thread-safe.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_READS_H
#define COVEY_CLIENT_READS_H

#include "client/call.h"

/* True for a hit in the near cache. Then `*value` is a reference, or NULL if the key is absent. */
bool read_near(covey_client *client, const char *group, covey_bytes key, covey_value **value);

/* Runs a call on one key, whose value the near cache may then keep. */
covey_status read_run(struct call *call, covey_error *error);

/* Copies a value out of the call's reply. */
covey_status read_take_value(struct call *call, const msgpack_object *object, covey_value **value,
                             covey_error *error);

/* Offers the near cache the reply's value at `index`, which is NULL for an absence. */
void read_keep(const struct call *call, size_t index, const char *group, covey_bytes key,
               const covey_value *value);

#endif
