#include "node/sources.h"

#include "base/hash.h"
#include "cache/read.h"
#include "node/binding.h"
#include "node/reaper.h"
#include "source/loader_thread.h"

#include <stdlib.h>

/* How long a start or a reload waits for all its new sources together to listen for changes. One
 * that is later flushes its group when it is ready, which costs a restart its warm entries. */
#define LISTEN_WAIT (500 * MILLISECOND)

struct sources {
    covey_node *node;
    struct source_threads threads;
    struct reaper *reaper;
    pthread_rwlock_t lock; /* over `by_group`; held for reading, it keeps a binding current */
    struct keymap by_group;
    atomic_bool stopped;

    /* For the thread that starts, reloads or stops the node: */
    struct list current;
    struct shared_config *next; /* between sources_prepare and its end */
    struct list added;
    struct list retired;
};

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

/* Either may be NULL. */
static void replace(struct sources *sources, struct binding *old, struct binding *added) {
    pthread_rwlock_wrlock(&sources->lock);
    if (old)
        keymap_remove(&sources->by_group, &old->by_group);
    if (added)
        keymap_add(&sources->by_group, &added->by_group);
    pthread_rwlock_unlock(&sources->lock);
    if (old) {
        list_remove(&old->link);
        list_append(&sources->retired, &old->link);
    }
    if (added) {
        list_remove(&added->link);
        list_append(&sources->current, &added->link);
    }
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
    sources->threads.loaders = loader_thread_new(node->zmq);
    sources->reaper = reaper_new();
    if (sources->threads.loaders && sources->reaper)
        return sources;
    sources_stop(sources);
    sources_destroy(sources);
    return NULL;
}

void sources_stop(struct sources *sources) {
    if (!sources)
        return;
    sources->stopped = true;
    LIST_EACH (at, &sources->current)
        replace(sources, BINDING_AT(at), NULL);
    reaper_destroy(sources->reaper, &sources->retired);
    bindings_destroy(&sources->retired);
    loader_thread_destroy(sources->threads.loaders);
    sources->reaper = NULL;
    sources->threads.loaders = NULL;
}

void sources_destroy(struct sources *sources) {
    if (sources)
        pthread_rwlock_destroy(&sources->lock);
    free(sources);
}

void sources_load(struct sources *sources, struct group *group, struct list *loads) {
    pthread_rwlock_rdlock(&sources->lock);
    struct binding *binding = binding_of(sources, group);
    if (binding)
        source_submit(binding->source, loads);
    pthread_rwlock_unlock(&sources->lock);
    if (binding)
        return;
    if (sources->stopped) {
        LIST_EACH (at, loads)
            load_fail(OWNER_OF(at, covey_load, link), COVEY_UNAVAILABLE,
                      "the source of group %s has been stopped", group_name(group));
        return;
    }
    /* A reload has removed the source while the loads were on their way. */
    struct deferred_work work;
    work_begin(&work, sources->node->cache, clock_now());
    cache_resubmit(&work, loads);
    work_finish(&work);
}

void sources_reprioritize(struct sources *sources, struct group *group, covey_load *load) {
    struct list failed;
    list_init(&failed);
    pthread_rwlock_rdlock(&sources->lock);
    struct binding *binding = binding_of(sources, group);
    if (binding)
        source_reprioritize(binding->source, load, &failed);
    pthread_rwlock_unlock(&sources->lock);
    if (list_is_empty(&failed))
        return;
    struct deferred_work work;
    work_begin(&work, sources->node->cache, clock_now());
    cache_loaded(&work, &failed);
    work_finish(&work);
}

static covey_status prepare_group(struct sources *sources, const struct group_config *config,
                                  covey_error *error) {
    struct group *group = cache_reserve_group(sources->node->cache, config->name);
    if (!group)
        return FAIL_MEMORY(error);
    struct binding *binding = binding_of(sources, group);
    if (!config->source.type || (binding && binding_serves(binding, config)))
        return COVEY_OK;
    covey_status status = binding_new(sources->node, group, config, sources->next,
                                      &sources->threads, &binding, error);
    if (status == COVEY_OK) {
        binding->by_group = key_of(group);
        list_append(&sources->added, &binding->link);
    }
    return status;
}

covey_status sources_prepare(struct sources *sources, covey_config *config, covey_error *error) {
    sources->next = malloc(sizeof *sources->next);
    if (!sources->next)
        return FAIL_MEMORY(error);
    *sources->next = (struct shared_config){.config = config, .references = 1};
    covey_status status = COVEY_OK;
    for (size_t i = 0; i < config->group_count && status == COVEY_OK; i++)
        status = prepare_group(sources, &config->groups[i], error);
    if (status != COVEY_OK) {
        sources_abandon(sources);
        return status;
    }
    micros deadline = clock_now() + LISTEN_WAIT;
    LIST_EACH (at, &sources->added)
        source_await_listening(BINDING_AT(at)->source, deadline);
    return COVEY_OK;
}

void sources_abandon(struct sources *sources) {
    bindings_destroy(&sources->added);
    shared_config_release(sources->next);
    sources->next = NULL;
}

static const struct group_config *config_of(const covey_config *config, const struct group *group) {
    for (size_t i = 0; i < config->group_count; i++) {
        if (strcmp(config->groups[i].name, group_name(group)) == 0)
            return &config->groups[i];
    }
    return NULL;
}

/* The group has its new settings. Loads that have not started are submitted again under those. */
static void resubmit(struct deferred_work *work, struct binding *binding) {
    struct list loads;
    list_init(&loads);
    source_withdraw(binding->source, &loads);
    cache_resubmit(work, &loads);
}

/* Whether the two differ in their limits at most, and so give the same values. */
static bool has_same_data(const struct binding *old, const struct binding *added) {
    const struct source_settings *before = &old->config->source;
    struct source_settings after = added->config->source;
    after.timeout = before->timeout;
    after.concurrency = before->concurrency;
    after.batch = before->batch;
    return config_same_source(before, &after);
}

/* `added` takes its place, and may be NULL. */
static void retire(struct deferred_work *work, struct binding *old, const struct binding *added) {
    resubmit(work, old);
    if (!added || !has_same_data(old, added))
        group_detach_started(work, old->group);
}

static bool listens(const struct binding *binding) {
    return binding && source_await_listening(binding->source, 0);
}

/* What the group holds is good only if some source has been listening for its changes all along. A
 * notification may be on its way to the old source, so that one stays for a while. A new source
 * that does not listen yet flushes the group once it does. */
static void hand_over_listening(struct binding *old, const struct binding *added) {
    const struct source_settings *settings = &added->config->source;
    if (!settings->notify)
        return;
    if (!listens(added)) {
        if (added->config->policy.stale_if_error == 0)
            binding_flush(added);
        return;
    }
    if (old) {
        old->is_retired = true; /* first, so that no interruption slips between the two */
        old->needed_until = clock_now() + SOURCE_NOTICE_TIME;
    }
    if (!listens(old) || strcmp(old->config->source.notify, settings->notify) != 0 ||
        strcmp(old->config->source.url, settings->url) != 0 ||
        strcmp(source_notify_url(&old->config->source), source_notify_url(settings)) != 0)
        binding_flush(added);
}

/* `added` is NULL unless the group gets a new source. The order sees to it that the cache never
 * submits a load for which there is no source. */
static void commit_group(struct sources *sources, struct deferred_work *work, struct group *group,
                         const struct group_config *config, struct binding *added) {
    struct binding *old = binding_of(sources, group);
    bool has_source = config->source.type != NULL;
    bool was_open = group_is_open(group);
    struct policy before = group_policy(group);
    bool changes_limit = before.max_value != config->policy.max_value;
    bool ends_stale_if_error = before.stale_if_error > 0 && config->policy.stale_if_error == 0;
    if (added)
        replace(sources, old, added);
    group_open(work, group,
               &(struct group_settings){config->policy, has_source, config->on_eviction,
                                        config->eviction_context});
    if (old && !has_source)
        replace(sources, old, NULL);
    if (old && (added || !has_source))
        retire(work, old, added);
    else if (old && changes_limit)
        resubmit(work, old);
    if (added && was_open)
        hand_over_listening(old, added);
    else if (old && config->source.notify && ends_stale_if_error && !listens(old))
        binding_flush(old); /* it kept its entries when its listener was interrupted */
}

static void remove_group(struct sources *sources, struct deferred_work *work, struct group *group) {
    struct binding *binding = binding_of(sources, group);
    group_close(work, group);
    if (binding) {
        replace(sources, binding, NULL);
        retire(work, binding, NULL);
    }
}

void sources_commit(struct sources *sources, struct deferred_work *work) {
    covey_config *config = sources->next->config;
    struct cache *cache = sources->node->cache;
    for (struct group *group = NULL; (group = cache_next_group(cache, group));) {
        if (!config_of(config, group))
            remove_group(sources, work, group);
    }
    for (size_t i = 0; i < config->group_count; i++) {
        const struct group_config *group = &config->groups[i];
        struct list *next = sources->added.next; /* they are in the config's order */
        bool is_added = next != &sources->added && BINDING_AT(next)->config == group;
        commit_group(sources, work, cache_reserve_group(cache, group->name), group,
                     is_added ? BINDING_AT(next) : NULL);
    }
    reaper_add(sources->reaper, &sources->retired);
    sources->next->owned = config != sources->node->first_config;
    shared_config_release(sources->next);
    sources->next = NULL;
}
