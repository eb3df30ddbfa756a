#include "node/discover.h"

#include "discovery/discovery.h"

static bool set_found_members(void *context, const struct member *members, size_t count) {
    covey_node *node = context;
    struct member alone = {node->name, node->name, 1};
    struct deferred_work work;
    covey_error error;
    work_begin(&work, node->cache, clock_now());
    covey_status status =
        cluster_set_members(node->cluster, &work, count ? members : &alone, GREATER(count, 1),
                            node->first_config->ring_points, &error);
    if (status != COVEY_OK) {
        LOG_WARN(&node->log, "the member list was refused: %s", error.message);
    } else {
        /* While it stood alone, no other node knew to tell it of writes. */
        if (node->has_guessed_members)
            cache_flush_all(&work);
        node->has_guessed_members = count == 0;
    }
    work_finish(&work);
    return status == COVEY_OK;
}

covey_status discover_members(covey_node *node, covey_error *error) {
    const struct discovery_config *config = &node->first_config->discovery;
    struct discovery_settings settings = {.dns = config->dns,
                                          .etcd = config->etcd,
                                          .prefix = config->prefix,
                                          .interval = config->interval,
                                          .lease = config->lease,
                                          .self = node->name,
                                          .log = &node->log,
                                          .found = set_found_members,
                                          .context = node};
    return discovery_start(&settings, &node->discovery, error);
}
