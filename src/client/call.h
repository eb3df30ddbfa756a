/* One request of the client, from its frame to its reply. The public calls are built on this, and
 * so is the command line where it shows more than they return. */
#ifndef COVEY_CLIENT_CALL_H
#define COVEY_CLIENT_CALL_H

#include "client/call_kind.h"
#include "transport/channel.h"
#include "wire/reply.h"

#include <covey/client.h>

/* Starts a request. The caller appends `arguments` values to the buffer and then, except in a
 * query, calls call_options. */
struct buffer *call_begin(covey_client *client, enum call_kind kind, const char *operation,
                          size_t arguments);

/* Starts the options. The caller appends `count` pairs; timeout_ms is added when it is sent. */
void call_options(covey_client *client, size_t count);

/* Sends the request, failing over as <covey/client.h> describes, and returns the reply's status.
 * With COVEY_OK, `*result` lasts until call_end or the next call. */
covey_status call_send(covey_client *client, const msgpack_object **result, covey_error *error);

/* For a client that is too new to have heard a node stop: its next writes wait for a node until
 * their timeout. */
void call_expect_restart(covey_client *client);

/* Frees the reply, which may be large, and returns `status`. */
covey_status call_end(covey_client *client, covey_status status);

/* Connects a channel of the caller's own to the client's endpoints, taken in turn by `index`. It
 * must be closed before the client is. */
covey_status call_connect(covey_client *client, size_t index, struct channel *channel,
                          covey_error *error);

/* The client's endpoints in their full form, and NULL past the last. */
const char *call_endpoint_at(const covey_client *client, size_t index);
/* The one that has answered the last call. */
const char *call_current_endpoint(const covey_client *client);

/* The failure of a call whose result does not have the shape that the protocol gives it. */
covey_status call_fail_malformed(covey_client *client, covey_error *error);

#endif
