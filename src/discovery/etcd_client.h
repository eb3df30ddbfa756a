/* Calls to an etcd cluster, through the JSON gateway of its v3 API: logging in, and moving from one
 * server to the next. Used by one thread at a time.
 *
 * Private to src/discovery. */
#ifndef COVEY_DISCOVERY_ETCD_CLIENT_H
#define COVEY_DISCOVERY_ETCD_CLIENT_H

#include "base/buffer.h"
#include "discovery/settings.h"

#include <cjson/cJSON.h>

#define ETCD_TIMEOUT (2 * SECOND)

struct etcd_client;

/* `config` must outlive it. A call returns early once the wakeup `stop` (or -1) has been
 * signalled. After a failure, too, `*client` is for etcd_client_destroy. */
covey_status etcd_client_new(const struct discovery_config *config, int stop,
                             struct etcd_client **client, covey_error *error);
void etcd_client_destroy(struct etcd_client *client); /* takes NULL */

/* Posts JSON to a path under /v3/. The request may reach several servers, so it must be safe to
 * repeat. `*answer` lasts until the next call, and is NULL after a failure. Gives COVEY_DENIED if
 * etcd or TLS has refused, and COVEY_UNAVAILABLE if no server has answered. */
covey_status etcd_call(struct etcd_client *client, const char *path, const struct buffer *request,
                       micros timeout, const cJSON **answer, covey_error *error);

/* Watches on the server that answered last, until there is an event, the watch ends or `deadline`
 * comes. False if the watch did not begin. */
bool etcd_watch(struct etcd_client *client, const struct buffer *request, micros deadline);

#endif
