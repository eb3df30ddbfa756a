/* Following the member list in DNS or etcd, on a thread of its own. A member's name is its
 * endpoint. When a lookup fails or finds nobody, the last good list stays. */
#ifndef COVEY_DISCOVERY_DISCOVERY_H
#define COVEY_DISCOVERY_DISCOVERY_H

#include "base/log.h"
#include "discovery/settings.h"
#include "membership/ring.h"

/* Whom to tell. The callbacks are called one at a time. */
struct discovery_host {
    const char *self;
    const struct log *log;
    /* Takes a new list, and says whether it could. It has been called when discovery_start
     * returns: with no members, if no list had come by then. */
    bool (*found)(void *context, const struct member *members, size_t count);
    /* Says whether the list is missing or old, or this node cannot keep itself in it. */
    void (*set_failing)(void *context, bool failing);
    void *context;
};

struct discovery;

/* Waits for the first list for half a second at most. `config`, and what `host` points to, must
 * outlive the discovery. After a failure, too, `*discovery` is for discovery_stop. */
covey_status discovery_start(const struct discovery_config *config,
                             const struct discovery_host *host, struct discovery **discovery,
                             covey_error *error);

/* Withdraws this node from etcd, which has half a second to answer, and frees the discovery. Takes
 * NULL. */
void discovery_stop(struct discovery *discovery);

/* If the config has a user or TLS files, tries them on each of etcd's servers. A refusal gives
 * COVEY_BAD_REQUEST, and a server that is down is only a warning. It blocks. */
covey_status discovery_check(const struct discovery_config *config, const struct log *log,
                             covey_error *error);

#endif
