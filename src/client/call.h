/* One request of the client. The public calls are built on this, and so is the command line where
 * it shows more than they return. A call belongs to one thread, and must not be moved. */
#ifndef COVEY_CLIENT_CALL_H
#define COVEY_CLIENT_CALL_H

#include "client/call_state.h"
#include "transport/channel.h"

/* Starts a request and its timeout. The caller appends `arguments` values to the buffer, and sets
 * the call's options. With a `group`, that is the first argument, and is not counted. */
struct buffer *call_begin(struct call *call, covey_client *client, enum call_kind kind,
                          const char *operation, const char *group, size_t arguments);

/* The same for an operation on one key, which is not counted either and must outlast the call. */
struct buffer *call_begin_on_key(struct call *call, covey_client *client, enum call_kind kind,
                                 const char *operation, const char *group, const covey_bytes *key,
                                 size_t arguments);

/* Sends the requests of one client side by side, failing over as <covey/client.h> describes, and
 * waits for them all. Each gets its `status`, and with a failure its `error`. */
void calls_run(struct call *calls, size_t count);

/* Runs one call and returns its status. With COVEY_OK, `reply.result` lasts until call_free. */
covey_status call_run(struct call *call, covey_error *error);

/* Frees what a zeroed or earlier `call` holds, and runs a request that has no arguments. */
covey_status call_query(struct call *call, covey_client *client, const char *operation,
                        const msgpack_object **result, covey_error *error);

/* Takes a zeroed call, and one that has been freed. */
void call_free(struct call *call);

/* The failure of a call whose result does not have the shape that the protocol gives it. */
covey_status call_fail_malformed(struct call *call, covey_error *error);

/* Where the call was answered. */
struct endpoint call_endpoint(const struct call *call);

/* The endpoints that the client was given, in their full form, and NULL past the last. */
const char *client_endpoint_at(const covey_client *client, size_t index);

/* For a client that is too new to have heard a node stop: its next writes wait for a node until
 * their timeout. */
void client_expect_restart(covey_client *client);

/* Connects a channel of the caller's own to the client's endpoints, taken in turn by `index`. It
 * must be closed before the client is. */
covey_status client_connect_channel(covey_client *client, size_t index, struct channel *channel,
                                    covey_error *error);

#endif
