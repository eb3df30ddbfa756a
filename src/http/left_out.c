/* Stands in for the gateway in a build without libmicrohttpd. */
#include "http/gateway.h"

#ifndef COVEY_WITH_GATEWAY

covey_status gateway_check(const covey_config *config, const struct node_config *node,
                           covey_error *error) {
    if (!config_http_address(config, node))
        return COVEY_OK;
    return FAIL(error, COVEY_BAD_REQUEST,
                "%s gives an HTTP address, and this Covey was built without the gateway",
                config->file);
}

covey_status gateway_new(struct service *service, const covey_config *config,
                         const struct node_config *node, struct gateway **gateway,
                         covey_error *error) {
    (void)service, (void)config, (void)node, (void)error;
    *gateway = NULL;
    return COVEY_OK;
}

bool gateway_prepare(struct gateway *gateway, const covey_config *config) {
    (void)gateway, (void)config;
    return true;
}

void gateway_commit(struct gateway *gateway) {
    (void)gateway;
}

covey_status gateway_start(struct gateway *gateway, covey_error *error) {
    (void)gateway, (void)error;
    return COVEY_OK;
}

void gateway_open(struct gateway *gateway) {
    (void)gateway;
}

void gateway_destroy(struct gateway *gateway) {
    (void)gateway;
}

#endif
