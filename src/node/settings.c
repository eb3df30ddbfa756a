#include "node/settings.h"

#include "http/gateway.h"
#include "node/sources.h"
#include "node/stop.h"
#include "server/auth.h"
#include "transport/lookup.h"

#include <stdlib.h>

#define NEEDS_RESTART "a change of %s needs a restart"

covey_status settings_find_self(covey_node *node, const char *name, covey_error *error) {
    covey_config *config = node->first_config;
    struct endpoint address;
    covey_status status = config_find_self(config, name, &node->self, error);
    if (status != COVEY_OK)
        return status;
    name = node->self.name;
    /* DNS gives the others an address, so that is what this node must call itself. */
    if (config->discovery.dns) {
        status = endpoint_resolve(name, &address, error);
        name = address.text;
    }
    if (status != COVEY_OK)
        return status;
    node->self.name = node->name = strdup(name);
    if (config_discovers(config))
        node->self.endpoint = node->name;
    return node->name ? COVEY_OK : FAIL_MEMORY(error);
}

covey_status settings_check(const covey_node *node, covey_config *config,
                            const struct node_config *self, covey_error *error) {
    covey_status status = config_read_keys(config, error);
    if (status != COVEY_OK)
        return status;
    const char *setting = config_needs_restart(node->first_config, &node->self, config, self);
    if (setting)
        return FAIL(error, COVEY_BAD_REQUEST, NEEDS_RESTART, setting);
    status = config_check_exposure(config, self, error);
    return status == COVEY_OK ? gateway_check(config, self, error) : status;
}

static covey_status set_listed_members(covey_node *node, struct deferred_work *work,
                                       const covey_config *config, covey_error *error) {
    struct member *members = calloc(config->node_count + 1, sizeof *members);
    if (!members)
        return FAIL_MEMORY(error);
    members[0] = (struct member){node->name, NULL, 1}; /* if it stands alone */
    for (size_t i = 0; i < config->node_count; i++) {
        const struct node_config *listed = &config->nodes[i];
        members[i] = (struct member){listed->name, listed->endpoint, listed->weight};
    }
    covey_status status = cluster_set_members(
        node->cluster, work, members, GREATER(config->node_count, 1), config->ring_points, error);
    free(members);
    return status;
}

static void configure_cluster(covey_node *node, struct deferred_work *work,
                              const covey_config *config) {
    cluster_configure(node->cluster, work,
                      &(struct cluster_settings){config->down_after, config->handoff_rate,
                                                 config->handoff_time, config->cluster});
}

covey_status settings_apply(covey_node *node, covey_config *config, covey_error *error) {
    struct deferred_work work;
    work_begin(&work, node->cache, clock_now());
    if (config == node->first_config)
        configure_cluster(node, &work, config);
    if (!auth_prepare(node->auth, &config->security) || !gateway_prepare(node->gateway, config))
        return FAIL_MEMORY(error);
    covey_status status = sources_prepare(node->sources, config, error);
    if (status != COVEY_OK)
        return status;
    if (!config_discovers(config))
        status = set_listed_members(node, &work, config, error);
    if (status == COVEY_OK) {
        configure_cluster(node, &work, config);
        node->log.level = (int)config->log;
        auth_commit(node->auth);
        gateway_commit(node->gateway);
        sources_commit(node->sources, &work);
    } else {
        sources_abandon(node->sources);
    }
    work_finish(&work);
    return status;
}

static covey_status check_reload(const covey_node *node, covey_config *config, covey_error *error) {
    if (!config)
        return FAIL(error, COVEY_BAD_REQUEST, "there is no config");
    if (config_discovers(config) != config_discovers(node->first_config))
        return FAIL(error, COVEY_BAD_REQUEST, NEEDS_RESTART, "discovery");
    struct node_config self;
    covey_status status =
        config_find_self(config, node->self.endpoint ? node->name : NULL, &self, error);
    if (status == COVEY_OK)
        status = settings_check(node, config, &self, error);
    return status == COVEY_OK ? config_check_sources(config, &node->log, error) : status;
}

static covey_status apply_reload(covey_node *node, covey_config *config, covey_error *error) {
    pthread_mutex_lock(&node->apply_lock);
    covey_status status = node->reloads_have_ended
                              ? FAIL(error, COVEY_UNAVAILABLE, "the node is stopping")
                              : settings_apply(node, config, error);
    pthread_mutex_unlock(&node->apply_lock);
    return status;
}

covey_status covey_node_reload(covey_node *node, covey_config *config, covey_error *error) {
    pthread_mutex_lock(&node->reload_lock);
    covey_status status = check_reload(node, config, error);
    if (status == COVEY_OK)
        status = apply_reload(node, config, error);
    service_count(node->service, NODE_RELOADS_REFUSED, status != COVEY_OK);
    service_set_gauge(node->service, NODE_RELOAD_FAILING, status != COVEY_OK);
    pthread_mutex_unlock(&node->reload_lock);
    if (status != COVEY_OK)
        covey_config_destroy(config);
    return status;
}

void node_end_reloads(covey_node *node) {
    pthread_mutex_lock(&node->apply_lock);
    node->reloads_have_ended = true;
    pthread_mutex_unlock(&node->apply_lock);
}
