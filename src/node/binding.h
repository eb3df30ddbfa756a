/* A group's source, joined to the node: its answers go to the cache, and its changes become writes.
 * Private to src/node. */
#ifndef COVEY_NODE_BINDING_H
#define COVEY_NODE_BINDING_H

#include "base/keymap.h"
#include "node/state.h"
#include "source/source.h"

/* A config lasts while a source uses its strings. */
struct shared_config {
    covey_config *config;
    atomic_uint references;
    bool owned;
};

void shared_config_release(struct shared_config *shared);

/* What a node's sources have in common. */
struct source_threads {
    struct loader_thread *loaders;
    atomic_uint count; /* of the others */
};

struct binding {
    /* binding.c sets these once. */
    covey_node *node;
    struct group *group;
    struct source *source;
    const struct group_config *config;
    struct shared_config *shared;

    /* For whoever has the binding: sources.c, and after it reaper.c. */
    struct keyed by_group;
    struct list link;
    micros needed_until; /* once retired, though it may be idle */
    atomic_bool is_retired;
};

#define BINDING_AT(at) OWNER_OF(at, struct binding, link)

/* `config` is one of those in `shared`, to which it takes a reference. */
covey_status binding_new(covey_node *node, struct group *group, const struct group_config *config,
                         struct shared_config *shared, struct source_threads *threads,
                         struct binding **binding, covey_error *error);

/* Whether its source is what `config` asks for. */
bool binding_serves(const struct binding *binding, const struct group_config *config);

/* Drops what the group holds on this node, because changes may have been missed. */
void binding_flush(const struct binding *binding);

/* Stops them all together, and waits for their loads. It leaves the list empty. */
void bindings_destroy(struct list *bindings);

#endif
