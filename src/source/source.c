#include "source/source.h"

#include "base/bytes.h"
#include "source/runners.h"

#include <stdlib.h>

#define CHECK_TIMEOUT (2 * SECOND)
#define STRICT_CHECK_TIMEOUT (10 * SECOND)

enum { DEFAULT_BATCH = 250 };

static const struct source_kind *const kinds[] = {
    &dir_kind,      &getter_kind, &loader_kind, &sqlite_kind,
#ifdef COVEY_WITH_CURL
    &http_kind,
#endif
#ifdef COVEY_WITH_MYSQL
    &mysql_kind,
#endif
#ifdef COVEY_WITH_POSTGRES
    &postgres_kind,
#endif
};

static covey_status find_kind(const struct source_settings *settings,
                              const struct source_kind **kind, covey_error *error) {
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        *kind = kinds[i];
        if (bytes_are(covey_text(settings->type), kinds[i]->name))
            return COVEY_OK;
    }
    return FAIL(error, COVEY_BAD_REQUEST, "this build of Covey has no source of type %s",
                quote(covey_text(settings->type)).text);
}

static covey_status run_check(const struct source_settings *settings, bool is_strict,
                              const struct log *log, covey_error *error) {
    const struct source_kind *kind;
    covey_status status = find_kind(settings, &kind, error);
    if (status != COVEY_OK)
        return status;
    micros time = LESSER(settings->timeout, is_strict ? STRICT_CHECK_TIMEOUT : CHECK_TIMEOUT);
    struct source_check check = {
        .job = {.settings = settings, .deadline = clock_now() + time, .stop = -1},
        .log = log,
        .is_strict = is_strict};
    covey_error cause;
    status = kind->check(&check, &cause);
    if (status == COVEY_BAD_REQUEST)
        return FAIL(error, status, "%s", cause.message);
    if (status != COVEY_OK && is_strict)
        return FAIL(error, COVEY_UNAVAILABLE, "the %s source does not work: %s", kind->name,
                    cause.message);
    if (status != COVEY_OK)
        LOG_WARN(log, "the %s source on line %u is not checked: %s", kind->name, settings->line,
                 cause.message);
    return COVEY_OK;
}

covey_status source_check(const struct source_settings *settings, const struct log *log,
                          covey_error *error) {
    return run_check(settings, false, log, error);
}

covey_status source_check_strictly(const struct source_settings *settings, const struct log *log,
                                   covey_error *error) {
    return run_check(settings, true, log, error);
}

covey_status source_new(const struct source_settings *settings, const struct source_host *host,
                        struct source **source, covey_error *error) {
    *source = NULL;
    const struct source_kind *kind;
    covey_status status = find_kind(settings, &kind, error);
    if (status != COVEY_OK)
        return status;
    struct source *made = malloc(sizeof *made);
    if (!made)
        return FAIL_MEMORY(error);
    *made = (struct source){
        .kind = kind,
        .driver = kind->driver ? kind->driver : &runners_driver,
        .settings = settings,
        .host = *host,
        .batch = settings->batch         ? settings->batch
                 : settings->batch_query ? DEFAULT_BATCH
                                         : 1,
    };
    pthread_mutex_init(&made->lock, NULL);
    queue_init(&made->queue, settings->concurrency, made->batch, settings->timeout);
    status = made->driver->open(made, error);
    if (status == COVEY_OK) {
        *source = made;
    } else {
        pthread_mutex_destroy(&made->lock);
        free(made);
    }
    return status;
}

bool source_await_listening(struct source *source, micros deadline) {
    return source->kind->await_listening && source->kind->await_listening(source->shared, deadline);
}

void source_submit(struct source *source, struct list *loads) {
    micros now = clock_now();
    pthread_mutex_lock(&source->lock);
    bool stopping = source->stopping;
    if (!stopping) {
        queue_add(&source->queue, loads, now);
        queue_drop(&source->queue, now, loads); /* here too, for every thread may hang */
    }
    bool ready = queue_is_ready(&source->queue);
    pthread_mutex_unlock(&source->lock);
    if (stopping)
        driver_fail_stopped(loads);
    else
        driver_fail_dropped(source, loads);
    if (ready)
        source->driver->wake(source, loads);
}

void source_reprioritize(struct source *source, covey_load *load, struct list *failed) {
    micros now = clock_now();
    pthread_mutex_lock(&source->lock);
    queue_reprioritize(&source->queue, load, now);
    bool ready = queue_is_ready(&source->queue);
    pthread_mutex_unlock(&source->lock);
    if (ready)
        source->driver->wake(source, failed);
}

void source_withdraw(struct source *source, struct list *loads) {
    pthread_mutex_lock(&source->lock);
    queue_withdraw(&source->queue, loads);
    pthread_mutex_unlock(&source->lock);
}

bool source_is_idle(struct source *source) {
    pthread_mutex_lock(&source->lock);
    bool idle = queue_is_idle(&source->queue);
    pthread_mutex_unlock(&source->lock);
    return idle;
}

void source_stop(struct source *source) {
    pthread_mutex_lock(&source->lock);
    source->stopping = true;
    pthread_mutex_unlock(&source->lock);
    driver_fail_queued(source);
    source->driver->stop(source);
}

void source_destroy(struct source *source) {
    if (!source)
        return;
    source_stop(source);
    source->driver->close(source);
    pthread_mutex_destroy(&source->lock);
    free(source);
}
