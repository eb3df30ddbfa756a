#include "node/discover.h"

#include "discovery/discovery.h"
#include "service/service.h"

static bool set_found_members(void *context, const struct member *members, size_t count) {
    covey_node *node = context;
    struct deferred_work work;
    covey_error error;
    work_begin(&work, node->cache, clock_now());
    covey_status status = cluster_set_members(node->cluster, &work, members, count,
                                              node->first_config->ring_points, &error);
    if (status != COVEY_OK)
        LOG_WARN(&node->log, "the member list was refused: %s", error.message);
    work_finish(&work);
    return status == COVEY_OK;
}

static void set_failing(void *context, bool failing) {
    service_set_gauge(((covey_node *)context)->service, NODE_DISCOVERY_FAILING, failing);
}

covey_status discover_members(covey_node *node, covey_error *error) {
    struct discovery_host host = {node->name, &node->log, set_found_members, set_failing, node};
    return discovery_start(&node->first_config->discovery, &host, &node->discovery, error);
}
