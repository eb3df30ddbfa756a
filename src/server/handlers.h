/* The operations' decoding and encoding. request.h says what a handler does. Private to src/server.
 */
#ifndef COVEY_SERVER_HANDLERS_H
#define COVEY_SERVER_HANDLERS_H

#include "server/request.h"

/* get_request.c */
/* Also for a claim. `hash` is as in a get_item. */
covey_status handle_get(struct request_context *served, covey_bytes key, uint64_t hash);
covey_status handle_mget(struct request_context *served);

/* write_request.c */
covey_status handle_write(struct request_context *served);
/* For when the request's keys have been read. */
covey_status handle_write_of(struct request_context *served, const covey_bytes *keys);

/* lease_request.c */
covey_status handle_lease(struct request_context *served);

/* peer_request.c */
covey_status handle_peer(struct request_context *served, const msgpack_object *root);

#endif
