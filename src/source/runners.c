/* One runner at a time is woken or started. Once it has its batch, it calls the next if the queue
 * is still ready. So while the queue is ready, some runner is on its way to it or all are busy.
 *
 * The runner that went idle last is woken first, so those that a burst has left over stay idle,
 * and end. So do those for which the database has no connection. */
#include "source/runners.h"

#include "base/resources.h"
#include "base/thread.h"

#include <stdlib.h>

/* In a burst, threads start before any has opened its connection. So a source gets more than one
 * only while this much is spare for each of the node's source threads. That also leaves room for
 * the first threads of other groups. */
#define MEMORY_PER_THREAD (3 * MIB)
enum { DESCRIPTORS_PER_THREAD = 3 };

#define PAUSE_AFTER_NO_ROOM (100 * MILLISECOND)
enum { SPARE_IDLE_SHARE = 5 }; /* a scarce connection but the last gets one part in so many */

struct runner {
    struct list link; /* in `idle` */
    struct source *source;
    pthread_cond_t called;
    void *connection;
    bool is_refused;     /* its last batch was put back */
    covey_load *loads[]; /* the job's */
};

struct runners {
    struct backoff backoff;
    struct connection_limit limit;
    _Atomic(micros) quiet_until[WARNING_COUNT];
    atomic_bool one_watches_limit;
    int stop;

    /* Under the source's lock: */
    unsigned count;
    struct list idle;
    bool one_is_coming;
    micros no_room_until;
    unsigned ending; /* no longer in `count`, and still closing their connections */
    pthread_cond_t ended;
    bool has_unjoined; /* each runner that ends joins the one before */
    pthread_t unjoined;
};

static struct job empty_job(struct source *source) {
    struct runners *runners = source->state;
    return (struct job){.settings = source->settings,
                        .host = &source->host,
                        .shared = source->shared,
                        .backoff = &runners->backoff,
                        .limit = &runners->limit,
                        .quiet_until = runners->quiet_until,
                        .stop = runners->stop};
}

/* Returns when the kind was done. */
static micros run_batch(struct runner *runner, struct load_batch *batch) {
    struct source *source = runner->source;
    struct job job = empty_job(source);
    job.loads = runner->loads;
    job.is_put_back = &runner->is_refused;
    job.deadline = micros_after(batch->began, source->settings->timeout);
    LIST_EACH (at, &batch->loads)
        job.loads[job.count++] = load_at(at);
    source->kind->load(&job, &runner->connection);
    micros end = clock_now();
    if (runner->is_refused)
        return end;
    driver_finish(source, &batch->loads);
    job.count = 0;
    if (source->kind->after_load && runner->connection)
        source->kind->after_load(&job, runner->connection);
    return end;
}

/* With the lock held, which it may release meanwhile. */
static void put_back(struct source *source, struct load_batch *batch, micros now) {
    LIST_EACH (at, &batch->loads)
        load_clear(load_at(at));
    queue_put_back(&source->queue, batch, now);
    if (!source->stopping)
        return;
    pthread_mutex_unlock(&source->lock);
    driver_fail_queued(source);
    pthread_mutex_lock(&source->lock);
}

static void wake(struct source *source, struct list *failed);

/* With the lock held, which it releases meanwhile. False if there was nothing to do. */
static bool work(struct runner *runner) {
    struct source *source = runner->source;
    struct load_batch batch;
    struct list dropped;
    list_init(&dropped);
    micros now = clock_now();
    queue_drop(&source->queue, now, &dropped);
    bool taken = queue_take(&source->queue, now, &batch);
    if (!taken && list_is_empty(&dropped))
        return false;
    bool has_more = queue_is_ready(&source->queue);
    pthread_mutex_unlock(&source->lock);

    driver_fail_dropped(source, &dropped);
    if (has_more)
        wake(source, &dropped);
    driver_finish(source, &dropped);
    micros end = taken ? run_batch(runner, &batch) : 0;

    pthread_mutex_lock(&source->lock);
    if (taken && runner->is_refused)
        put_back(source, &batch, end);
    else if (taken)
        queue_done(&source->queue, &batch, end);
    return true;
}

/* With the lock held, which it may release meanwhile. A runner that has been refused leaves the
 * loads to the others. The last one tries again after a pause. */
static bool is_needed(struct runner *runner) {
    struct source *source = runner->source;
    struct runners *runners = source->state;
    if (runner->is_refused && runners->count > 1)
        return false;
    if (runner->is_refused && !source->stopping)
        thread_wait(&runner->called, &source->lock, clock_now() + PAUSE_AFTER_NO_ROOM);
    runner->is_refused = false;
    unsigned most = limit_threads(&runners->limit, clock_now());
    queue_set_usable(&source->queue, most);
    return runners->count <= most;
}

static micros idle_time(const struct source *source) {
    const struct runners *runners = source->state;
    bool is_spare = source->kind->has_scarce_connections && runners->count > 1;
    return source->host.idle_time / (is_spare ? SPARE_IDLE_SHARE : 1);
}

/* With the lock held. False if the runner should end. */
static bool await_call(struct runner *runner) {
    struct source *source = runner->source;
    struct runners *runners = source->state;
    micros began = clock_now();
    list_append(&runners->idle, &runner->link);
    for (micros end; !list_is_empty(&runner->link) && !source->stopping &&
                     clock_now() < (end = began + idle_time(source));)
        thread_wait(&runner->called, &source->lock, end);
    bool called = list_is_empty(&runner->link);
    list_remove(&runner->link);
    if (called)
        runners->one_is_coming = false;
    return called || queue_is_ready(&source->queue);
}

static void runner_free(struct runner *runner) {
    if (runner->connection)
        runner->source->kind->disconnect(runner->connection);
    pthread_cond_destroy(&runner->called);
    free(runner);
}

static void wake_and_finish(struct source *source) {
    struct list failed;
    list_init(&failed);
    wake(source, &failed);
    driver_finish(source, &failed);
}

/* The limit rises as time passes. With slow loads, nothing else would start a runner then. */
static void watch_limit(struct source *source) {
    struct runners *runners = source->state;
    if (atomic_exchange(&runners->one_watches_limit, true))
        return;
    while (limit_threads(&runners->limit, clock_now()) < source->settings->concurrency &&
           !wakeup_wait(runners->stop, clock_now() + PAUSE_AFTER_NO_ROOM))
        wake_and_finish(source);
    runners->one_watches_limit = false;
}

static void *run(void *argument) {
    struct runner *runner = argument;
    struct source *source = runner->source;
    struct runners *runners = source->state;
    pthread_mutex_lock(&source->lock);
    runners->one_is_coming = false;
    while ((work(runner) || await_call(runner)) && is_needed(runner))
        continue;
    runners->count--;
    --*source->host.thread_count;
    runners->ending++;
    pthread_mutex_unlock(&source->lock);
    runner_free(runner);
    wake_and_finish(source); /* it may have left loads */
    watch_limit(source);

    pthread_mutex_lock(&source->lock);
    bool joins = runners->has_unjoined;
    pthread_t previous = runners->unjoined;
    runners->has_unjoined = true;
    runners->unjoined = pthread_self();
    runners->ending--;
    pthread_cond_signal(&runners->ended);
    pthread_mutex_unlock(&source->lock);
    if (joins)
        pthread_join(previous, NULL);
    return NULL;
}

/* Returns why it could not, or NULL. A getter keeps the default stack, as it may need any amount.
 */
static const char *start_runner(struct source *source, bool is_first) {
    size_t threads = is_first ? 0 : *source->host.thread_count;
    if (resources_spare_memory() <= threads * MEMORY_PER_THREAD)
        return "the process is near its limit of memory (ulimit -v or -d)";
    if (!is_first && !source->settings->getter &&
        resources_spare_descriptors() <= threads * DESCRIPTORS_PER_THREAD)
        return "the process is near its limit of descriptors (ulimit -n)";
    struct runner *runner = calloc(1, sizeof *runner + source->batch * sizeof(covey_load *));
    if (!runner)
        return "out of memory";
    runner->source = source;
    list_init(&runner->link);
    thread_condition_init(&runner->called);
    pthread_t thread;
    if (source->settings->getter || source->host.calls_program
            ? thread_start(&thread, "covey-source", run, runner)
            : thread_start_small(&thread, "covey-source", run, runner))
        return NULL;
    runner_free(runner);
    return "out of memory or threads";
}

/* The loads wait for the runners that there are, and fail only if there is none. */
static void do_without(struct source *source, const char *cause, struct list *failed) {
    struct runners *runners = source->state;
    struct list loads;
    list_init(&loads);
    pthread_mutex_lock(&source->lock);
    bool is_news = runners->no_room_until == 0;
    runners->no_room_until = clock_now() + PAUSE_AFTER_NO_ROOM;
    runners->one_is_coming = false;
    --*source->host.thread_count;
    unsigned count = --runners->count;
    if (count == 0)
        queue_withdraw(&source->queue, &loads);
    pthread_mutex_unlock(&source->lock);

    if (is_news)
        LOG_WARN(source->host.log, "group %s: the source has %u of its %u threads: %s",
                 source->host.group, count, source->settings->concurrency, cause);
    LIST_EACH (at, &loads)
        load_fail(load_at(at), COVEY_OVERLOADED, "cannot start a thread for the source: %s", cause);
    list_move(failed, &loads);
}

enum call { CALL_NONE, CALL_FIRST, CALL_ANOTHER };

/* Wakes an idle runner, or says which to start. */
static enum call call_runner(struct source *source) {
    struct runners *runners = source->state;
    enum call call = CALL_NONE;
    pthread_mutex_lock(&source->lock);
    bool wanted = !runners->one_is_coming && queue_is_ready(&source->queue);
    if (wanted && !list_is_empty(&runners->idle)) {
        struct runner *runner = OWNER_OF(runners->idle.previous, struct runner, link);
        list_remove(&runner->link);
        pthread_cond_signal(&runner->called);
        runners->one_is_coming = true;
    } else if (wanted && runners->count < limit_threads(&runners->limit, clock_now()) &&
               (runners->count == 0 || clock_now() >= runners->no_room_until)) {
        call = runners->count++ == 0 ? CALL_FIRST : CALL_ANOTHER;
        ++*source->host.thread_count;
        runners->one_is_coming = true;
    }
    pthread_mutex_unlock(&source->lock);
    return call;
}

/* After a failure, a runner that has gone idle meanwhile may have to take the work. */
static void wake(struct source *source, struct list *failed) {
    for (enum call call; (call = call_runner(source)) != CALL_NONE;) {
        const char *cause = start_runner(source, call == CALL_FIRST);
        if (!cause)
            return;
        do_without(source, cause, failed);
    }
}

static void stop(struct source *source) {
    struct runners *runners = source->state;
    wakeup_signal(runners->stop);
    pthread_mutex_lock(&source->lock);
    LIST_EACH (at, &runners->idle)
        pthread_cond_signal(&OWNER_OF(at, struct runner, link)->called);
    pthread_mutex_unlock(&source->lock);
}

static void close_runners(struct source *source) {
    struct runners *runners = source->state;
    pthread_mutex_lock(&source->lock);
    while (runners->count + runners->ending > 0)
        pthread_cond_wait(&runners->ended, &source->lock);
    pthread_mutex_unlock(&source->lock);
    if (runners->has_unjoined)
        pthread_join(runners->unjoined, NULL);
    if (source->shared)
        source->kind->unshare(source->shared);
    backoff_free(&runners->backoff);
    limit_free(&runners->limit);
    wakeup_close(runners->stop);
    pthread_cond_destroy(&runners->ended);
    free(runners);
}

static covey_status open_runners(struct source *source, covey_error *error) {
    struct runners *runners = malloc(sizeof *runners);
    if (!runners)
        return FAIL_MEMORY(error);
    *runners = (struct runners){.stop = wakeup_open()};
    list_init(&runners->idle);
    pthread_cond_init(&runners->ended, NULL);
    backoff_init(&runners->backoff, &source->host);
    limit_init(&runners->limit, &source->host, source->settings->concurrency);
    source->state = runners;
    struct job job = empty_job(source);
    if (runners->stop >= 0 &&
        (!source->kind->share || (source->shared = source->kind->share(&job))))
        return COVEY_OK;
    close_runners(source);
    return FAIL(error, COVEY_OVERLOADED, "out of memory, threads or descriptors");
}

const struct source_driver runners_driver = {open_runners, wake, stop, close_runners};
