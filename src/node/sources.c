#include "node/sources.h"

#include "base/bounds.h"
#include "base/hash.h"
#include "base/keymap.h"
#include "cache/apply_write.h"
#include "service/write.h"
#include "source/source.h"

#include <stdlib.h>

/* A config lasts while a source uses its strings. */
struct shared_config {
    covey_config *config;
    atomic_uint references;
    bool owned;
};

/* A group and its source. */
struct binding {
    struct keyed by_group;
    struct list link;
    covey_node *node;
    struct group *group;
    struct source *source;
    const struct source_settings *settings;
    struct shared_config *shared;
    atomic_size_t loads; /* handed to the source and not yet back */
};

struct sources {
    covey_node *node;
    pthread_rwlock_t lock; /* over the next three */
    struct list current;
    struct keymap by_group; /* the current ones */
    struct list retired;

    struct shared_config *next; /* between sources_prepare and its end */
    struct list added;
};

#define BINDING_AT(at) OWNER_OF(at, struct binding, link)

static void release_config(struct shared_config *shared) {
    if (--shared->references > 0)
        return;
    if (shared->owned)
        covey_config_destroy(shared->config);
    free(shared);
}

static void destroy_all(struct list *bindings) {
    for (struct list *at; (at = list_take(bindings));) {
        source_destroy(BINDING_AT(at)->source);
        release_config(BINDING_AT(at)->shared);
        free(BINDING_AT(at));
    }
}

static struct keyed key_of(const struct group *group) {
    covey_bytes name = covey_text(group_name(group));
    return (struct keyed){.hash = hash_bytes(name, 0), .key = name};
}

/* The group's current source, or NULL. */
static struct binding *binding_of(const struct sources *sources, const struct group *group) {
    struct keyed key = key_of(group);
    struct keyed *found = keymap_find(&sources->by_group, key.hash, key.key);
    return found ? OWNER_OF(found, struct binding, by_group) : NULL;
}

/* With the lock held for writing. */
static void retire(struct sources *sources, struct binding *binding) {
    keymap_remove(&sources->by_group, &binding->by_group);
    list_remove(&binding->link);
    list_append(&sources->retired, &binding->link);
}

static size_t length_of(const struct list *list) {
    size_t length = 0;
    LIST_EACH (at, list)
        length++;
    return length;
}

struct sources *sources_new(covey_node *node) {
    struct sources *sources = calloc(1, sizeof *sources);
    if (!sources)
        return NULL;
    sources->node = node;
    pthread_rwlock_init(&sources->lock, NULL);
    list_init(&sources->current);
    list_init(&sources->retired);
    list_init(&sources->added);
    return sources;
}

void sources_stop(struct sources *sources) {
    if (!sources)
        return;
    struct list all;
    list_init(&all);
    pthread_rwlock_wrlock(&sources->lock);
    LIST_EACH (at, &sources->current)
        retire(sources, BINDING_AT(at));
    list_move(&all, &sources->retired);
    pthread_rwlock_unlock(&sources->lock);
    destroy_all(&all);
}

void sources_destroy(struct sources *sources) {
    if (sources)
        pthread_rwlock_destroy(&sources->lock);
    free(sources);
}

void sources_load(struct sources *sources, struct group *group, struct list *loads) {
    pthread_rwlock_rdlock(&sources->lock);
    struct binding *binding = binding_of(sources, group);
    if (binding) {
        binding->loads += length_of(loads);
        source_submit(binding->source, loads);
        binding->loads -= length_of(loads);
    } else {
        LIST_EACH (at, loads)
            load_fail(OWNER_OF(at, covey_load, link), COVEY_UNAVAILABLE,
                      "the source of group %s has been stopped", group_name(group));
    }
    pthread_rwlock_unlock(&sources->lock);
}

void sources_reprioritize(struct sources *sources, struct group *group, covey_load *load) {
    (void)sources, (void)group, (void)load;
}

static void loads_finished(void *context, struct list *loads) {
    struct binding *binding = context;
    size_t count = length_of(loads);
    struct deferred_work work;
    work_begin(&work, binding->node->cache, clock_now());
    cache_loaded(&work, loads);
    work_finish(&work);
    binding->loads -= count;
}

static void source_write_finished(struct pending_write *pending, struct deferred_work *work) {
    if (pending->write.outcome.status == COVEY_OVERLOADED) /* the source will not repeat it */
        cache_flush(work, pending->write.group, &(struct effect){0});
    write_release(&pending->write);
    free(pending);
}

static void source_changed(void *context, const covey_bytes *keys, size_t count) {
    const struct binding *binding = context;
    struct deferred_work work;
    service_begin_work(binding->node->service, &work);
    struct write_request request = {.group = binding->group,
                                    .kind = count ? WRITE_DELETE : WRITE_FLUSH,
                                    .keys = keys,
                                    .key_count = count,
                                    .timeout = LIMIT_TIMEOUT,
                                    .from_source = true};
    struct pending_write *pending = malloc(sizeof *pending);
    if (pending) {
        pending->finish = source_write_finished;
        service_write(binding->node->service, &work, &request, pending);
    } else {
        cache_flush(&work, binding->group, &(struct effect){0});
    }
    work_finish(&work);
}

/* With stale_if_error, the group would rather serve old values than none while its source is down.
 */
static void source_changes_interrupted(void *context) {
    const struct binding *binding = context;
    if (group_policy(binding->group).stale_if_error == 0)
        source_changed(context, NULL, 0);
}

void sources_reap(struct sources *sources) {
    struct list idle;
    list_init(&idle);
    pthread_rwlock_wrlock(&sources->lock);
    LIST_EACH (at, &sources->retired) {
        if (BINDING_AT(at)->loads == 0) {
            list_remove(at);
            list_append(&idle, at);
        }
    }
    pthread_rwlock_unlock(&sources->lock);
    destroy_all(&idle);
}

static covey_status prepare_group(struct sources *sources, const struct group_config *config,
                                  covey_error *error) {
    covey_node *node = sources->node;
    struct group *group = cache_reserve_group(node->cache, config->name);
    if (!group)
        return FAIL_MEMORY(error);
    const struct binding *present = binding_of(sources, group);
    if (!config->source.type || (present && config_same_source(present->settings, &config->source)))
        return COVEY_OK;
    struct binding *binding = malloc(sizeof *binding);
    if (!binding)
        return FAIL_MEMORY(error);
    *binding = (struct binding){.by_group = key_of(group),
                                .node = node,
                                .group = group,
                                .settings = &config->source,
                                .shared = sources->next};
    sources->next->references++;
    list_append(&sources->added, &binding->link);
    struct source_host host = {.group = group_name(group),
                               .log = &node->log,
                               .zmq = node->zmq,
                               .finished = loads_finished,
                               .changed = source_changed,
                               .changes_interrupted = source_changes_interrupted,
                               .context = binding};
    return source_new(binding->settings, &host, &binding->source, error);
}

covey_status sources_prepare(struct sources *sources, covey_config *config, covey_error *error) {
    sources->next = malloc(sizeof *sources->next);
    if (!sources->next)
        return FAIL_MEMORY(error);
    *sources->next = (struct shared_config){.config = config, .references = 1};
    covey_status status = COVEY_OK;
    for (size_t i = 0; i < config->group_count && status == COVEY_OK; i++)
        status = prepare_group(sources, &config->groups[i], error);
    if (status != COVEY_OK)
        sources_abandon(sources);
    return status;
}

void sources_abandon(struct sources *sources) {
    destroy_all(&sources->added);
    release_config(sources->next);
    sources->next = NULL;
}

static const struct group_config *config_of(const covey_config *config, const struct group *group) {
    for (size_t i = 0; i < config->group_count; i++) {
        if (strcmp(config->groups[i].name, group_name(group)) == 0)
            return &config->groups[i];
    }
    return NULL;
}

static void swap_sources(struct sources *sources, const covey_config *config) {
    pthread_rwlock_wrlock(&sources->lock);
    LIST_EACH (at, &sources->current) {
        const struct group_config *next = config_of(config, BINDING_AT(at)->group);
        if (!next || !next->source.type)
            retire(sources, BINDING_AT(at));
    }
    LIST_EACH (at, &sources->added) {
        struct binding *replaced = binding_of(sources, BINDING_AT(at)->group);
        if (replaced)
            retire(sources, replaced);
        keymap_add(&sources->by_group, &BINDING_AT(at)->by_group);
    }
    list_move(&sources->current, &sources->added);
    pthread_rwlock_unlock(&sources->lock);
}

void sources_commit(struct sources *sources, struct deferred_work *work) {
    covey_config *config = sources->next->config;
    struct cache *cache = sources->node->cache;
    for (struct group *group = NULL; (group = cache_next_group(cache, group));) {
        if (!config_of(config, group))
            group_close(work, group);
    }
    swap_sources(sources, config);
    for (size_t i = 0; i < config->group_count; i++) {
        const struct group_config *group = &config->groups[i];
        struct group_settings settings = {group->policy, group->source.type != NULL,
                                          group->on_eviction, group->eviction_context};
        group_open(work, cache_reserve_group(cache, group->name), &settings);
    }
    sources->next->owned = config != sources->node->first_config;
    release_config(sources->next);
    sources->next = NULL;
}
