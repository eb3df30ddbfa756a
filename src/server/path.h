/* A request's envelope as a reply_path, on which any number of frames can be sent. Private to
 * src/server. */
#ifndef COVEY_SERVER_PATH_H
#define COVEY_SERVER_PATH_H

#include "server/request.h"

/* Takes the envelope, unless memory runs out and it gives NULL. With `is_open_request`, a node that
 * leaves waits for the path's release. */
struct reply_path *path_of_request(struct request_context *served, bool is_open_request);

#endif
