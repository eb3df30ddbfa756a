/* The HTTP gateway: keys, health, metrics and the status page. Every call but gateway_check and
 * gateway_new takes a NULL gateway, which is what a node with no HTTP address has. */
#ifndef COVEY_HTTP_GATEWAY_H
#define COVEY_HTTP_GATEWAY_H

#include "config/config.h"
#include "service/service.h"

struct gateway;

/* Refuses settings with which the node could not serve HTTP, if it is to. */
covey_status gateway_check(const covey_config *config, const struct node_config *node,
                           covey_error *error);

/* Binds the node's HTTP address. The config must outlive the gateway. gateway_destroy cleans up,
 * whether it fails or not. */
covey_status gateway_new(struct service *service, const covey_config *config,
                         const struct node_config *node, struct gateway **gateway,
                         covey_error *error);

/* A change of settings comes in two steps, for one thread at a time. Only the first can fail, when
 * out of memory. */
bool gateway_prepare(struct gateway *gateway, const covey_config *config);
void gateway_commit(struct gateway *gateway);

/* After the first gateway_commit. Until gateway_open, it is not ready and serves no keys. */
covey_status gateway_start(struct gateway *gateway, covey_error *error);
void gateway_open(struct gateway *gateway);

/* Sends the last responses and closes the connections. Stop the cache and the cluster first, so
 * that no request still waits. */
void gateway_destroy(struct gateway *gateway);

#endif
