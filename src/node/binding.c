#include "node/binding.h"

#include "base/bounds.h"
#include "cache/apply_write.h"
#include "service/write.h"

#include <stdlib.h>

/* Short, so that a burst does not tie up a database's connections. */
#define THREAD_IDLE_TIME (10 * SECOND)

void shared_config_release(struct shared_config *shared) {
    if (--shared->references > 0)
        return;
    if (shared->owned)
        covey_config_destroy(shared->config);
    free(shared);
}

static void loads_finished(void *context, struct list *loads) {
    const struct binding *binding = context;
    struct deferred_work work;
    work_begin(&work, binding->node->cache, clock_now());
    cache_loaded(&work, loads);
    work_finish(&work);
}

static void source_write_finished(struct pending_write *pending, struct deferred_work *work) {
    if (pending->write.outcome.status == COVEY_OVERLOADED) /* the source will not repeat it */
        cache_discard(work, pending->write.group);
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
        cache_discard(&work, binding->group);
    }
    work_finish(&work);
}

void binding_flush(const struct binding *binding) {
    source_changed((void *)binding, NULL, 0);
}

/* With stale_if_error, the group would rather serve old values than none while its source is down,
 * and is flushed when the source is back. A retired source will not be there to do that. */
static void source_changes_interrupted(void *context) {
    const struct binding *binding = context;
    if (binding->is_retired || group_policy(binding->group).stale_if_error == 0)
        binding_flush(binding);
}

covey_status binding_new(covey_node *node, struct group *group, const struct group_config *config,
                         struct shared_config *shared, struct source_threads *threads,
                         struct binding **binding, covey_error *error) {
    struct binding *made = malloc(sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    *made = (struct binding){.node = node, .group = group, .config = config, .shared = shared};
    struct source_host host = {.group = group_name(group),
                               .log = &node->log,
                               .loader_thread = threads->loaders,
                               .thread_count = &threads->count,
                               .idle_time = THREAD_IDLE_TIME,
                               .calls_program = config->on_eviction != NULL,
                               .finished = loads_finished,
                               .changed = source_changed,
                               .changes_interrupted = source_changes_interrupted,
                               .context = made};
    covey_error cause;
    covey_status status = source_new(&config->source, &host, &made->source, &cause);
    if (status != COVEY_OK) {
        free(made);
        return FAIL(error, status, "cannot start the source of group %s: %s", config->name,
                    cause.message);
    }
    shared->references++;
    *binding = made;
    return COVEY_OK;
}

bool binding_serves(const struct binding *binding, const struct group_config *config) {
    return config_same_source(&binding->config->source, &config->source) &&
           (binding->config->on_eviction || !config->on_eviction); /* see calls_program */
}

void bindings_destroy(struct list *bindings) {
    LIST_EACH (at, bindings)
        source_stop(BINDING_AT(at)->source);
    for (struct list *at; (at = list_take(bindings));) {
        source_destroy(BINDING_AT(at)->source);
        shared_config_release(BINDING_AT(at)->shared);
        free(BINDING_AT(at));
    }
}
