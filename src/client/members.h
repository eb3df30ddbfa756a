/* What a client knows of who owns a key. An old or wrong list costs a hop and no more. Every call
 * needs the client's lock.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_MEMBERS_H
#define COVEY_CLIENT_MEMBERS_H

#include "client/state.h"
#include "wire/reader.h"

/* True if the caller is to send `cluster` now. */
bool members_begin_refresh(covey_client *client);

/* Takes the result of a `cluster`. One that is of no use leaves the list as it was. */
void members_update(covey_client *client, const msgpack_object *view);
void members_forget(covey_client *client);

/* NULL if it is not known. */
struct server *members_owner(const covey_client *client, covey_bytes key);

#endif
