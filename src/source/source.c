/* The queue and the threads. `lock` guards the queue and the counts, and is never held across a
 * kind's call or the host's.
 *
 * While loads are queued, either there are enough idle threads for them or no more can start. So
 * every load is taken in the end, and only the threads have to watch the time. */
#include "source/source.h"

#include "base/bytes.h"
#include "base/thread.h"
#include "base/units.h"
#include "source/kind.h"

#include <stdlib.h>
#include <time.h>

/* A connection unused for this long is closed, so a burst does not tie up the server for good. */
enum { IDLE_SECONDS = 60 };

#define CHECK_TIMEOUT (2 * SECOND)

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

struct runner {
    struct runner *next;
    struct source *source;
    pthread_t thread;
    void *connection;
    covey_load *loads[]; /* the job's */
};

struct source {
    const struct source_kind *kind;
    const struct source_settings *settings;
    struct source_host host;
    void *shared;
    struct backoff backoff;
    size_t batch;
    int stop;

    pthread_mutex_t lock;
    pthread_cond_t work;
    struct list queue; /* oldest first */
    size_t queued;
    struct runner *runners;
    size_t runner_count;
    size_t idle; /* runners that will look at the queue before they do anything slow */
    bool stopping;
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

covey_status source_check(const struct source_settings *settings, const struct log *log,
                          covey_error *error) {
    const struct source_kind *kind;
    covey_status status = find_kind(settings, &kind, error);
    if (status != COVEY_OK)
        return status;
    struct job job = {.settings = settings,
                      .deadline = clock_now() + LESSER(settings->timeout, CHECK_TIMEOUT),
                      .stop = -1};
    covey_error cause;
    status = kind->check(&job, &cause);
    if (status == COVEY_BAD_REQUEST)
        return FAIL(error, status, "%s", cause.message);
    if (status != COVEY_OK)
        LOG_WARN(log, "the %s source on line %u is not checked: %s", kind->name, settings->line,
                 cause.message);
    return COVEY_OK;
}

/* With the lock held. False if there is still nothing to do after IDLE_SECONDS. */
static bool await_work(struct source *source, bool connected) {
    struct timespec limit;
    clock_gettime(CLOCK_MONOTONIC, &limit);
    limit.tv_sec += IDLE_SECONDS;
    while (!source->queued && !source->stopping) {
        if (!connected)
            pthread_cond_wait(&source->work, &source->lock);
        else if (pthread_cond_timedwait(&source->work, &source->lock, &limit) != 0)
            return source->queued || source->stopping;
    }
    return true;
}

/* With the lock held. Moves loads to `taken`: those that have waited too long if there are any,
 * and otherwise a batch, whose size it returns. */
static size_t take_loads(struct runner *runner, struct list *taken) {
    struct source *source = runner->source;
    micros overdue = clock_now() - source->settings->timeout;
    for (; source->queued && load_at(source->queue.next)->asked < overdue; source->queued--)
        list_append(taken, list_take(&source->queue));
    if (!list_is_empty(taken))
        return 0;
    size_t count = 0;
    for (; source->queued && count < source->batch; source->queued--) {
        runner->loads[count++] = load_at(source->queue.next);
        list_append(taken, list_take(&source->queue));
    }
    return count;
}

static struct job empty_job(struct source *source) {
    return (struct job){.settings = source->settings,
                        .host = &source->host,
                        .shared = source->shared,
                        .backoff = &source->backoff,
                        .stop = source->stop};
}

static void run_job(struct runner *runner, size_t count) {
    struct source *source = runner->source;
    struct job job = empty_job(source);
    job.loads = runner->loads;
    job.count = count;
    job.deadline = micros_after(clock_now(), source->settings->timeout);
    source->kind->load(&job, &runner->connection);
}

static void fail_overdue(const struct source_settings *settings, struct list *loads) {
    LIST_EACH (at, loads) {
        load_fail(load_at(at), COVEY_TIMEOUT,
                  "the source is busy: the load waited for more than its timeout of %s, with "
                  "concurrency %u",
                  units_write_duration(settings->timeout).text, settings->concurrency);
    }
}

static void disconnect(struct runner *runner) {
    if (runner->connection)
        runner->source->kind->disconnect(runner->connection);
    runner->connection = NULL;
}

static void *run(void *argument) {
    struct runner *runner = argument;
    struct source *source = runner->source;
    pthread_mutex_lock(&source->lock);
    for (;;) {
        bool wanted = await_work(source, runner->connection != NULL);
        if (source->stopping)
            break;
        struct list taken;
        list_init(&taken);
        size_t count = take_loads(runner, &taken);
        source->idle--;
        pthread_mutex_unlock(&source->lock);

        if (!wanted)
            disconnect(runner);
        else if (count)
            run_job(runner, count);
        else
            fail_overdue(source->settings, &taken);
        if (wanted)
            source->host.finished(source->host.context, &taken);

        pthread_mutex_lock(&source->lock);
        source->idle++;
    }
    pthread_mutex_unlock(&source->lock);
    disconnect(runner);
    return NULL;
}

/* With the lock held. */
static bool start_runner(struct source *source) {
    struct runner *runner = calloc(1, sizeof *runner + source->batch * sizeof(covey_load *));
    if (!runner)
        return false;
    runner->source = source;
    runner->next = source->runners;
    if (!thread_start(&runner->thread, "covey-source", run, runner)) {
        free(runner);
        return false;
    }
    source->runners = runner;
    source->runner_count++;
    source->idle++;
    return true;
}

static size_t batches_for(const struct source *source, size_t loads) {
    return (loads + source->batch - 1) / source->batch;
}

/* With the lock held. False if no thread is there to run the loads. Otherwise the caller is to wake
 * `*to_wake` of them. */
static bool enqueue(struct source *source, struct list *loads, size_t *to_wake) {
    micros now = clock_now();
    size_t count = 0;
    LIST_EACH (at, loads) {
        load_at(at)->asked = now;
        count++;
    }
    while (source->idle < batches_for(source, source->queued + count) &&
           source->runner_count < GREATER(source->settings->concurrency, 1) && start_runner(source))
        continue;
    if (!source->runners)
        return false;
    list_move(&source->queue, loads);
    source->queued += count;
    *to_wake = LESSER(source->idle, batches_for(source, count));
    return true;
}

void source_submit(struct source *source, struct list *loads) {
    size_t to_wake = 0;
    pthread_mutex_lock(&source->lock);
    bool stopping = source->stopping;
    bool taken = !stopping && enqueue(source, loads, &to_wake);
    pthread_mutex_unlock(&source->lock);
    for (; to_wake > 0; to_wake--) /* after the unlock, or they would wake only to wait for it */
        pthread_cond_signal(&source->work);
    if (taken)
        return;
    LIST_EACH (at, loads) {
        if (stopping)
            load_fail_stopped(load_at(at));
        else
            load_fail(load_at(at), COVEY_OVERLOADED,
                      "cannot start a thread for the source: out of memory or threads");
    }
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
        .settings = settings,
        .host = *host,
        .batch = settings->batch         ? settings->batch
                 : settings->batch_query ? DEFAULT_BATCH
                                         : 1,
        .stop = wakeup_open(),
    };
    list_init(&made->queue);
    pthread_mutex_init(&made->lock, NULL);
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&made->work, &attributes);
    pthread_condattr_destroy(&attributes);
    backoff_init(&made->backoff, &made->host);
    struct job job = empty_job(made);
    made->shared = kind->share && made->stop >= 0 ? kind->share(&job) : NULL;
    if (made->stop < 0 || (kind->share && !made->shared)) {
        source_destroy(made);
        return FAIL(error, COVEY_OVERLOADED, "out of memory or file descriptors");
    }
    *source = made;
    return COVEY_OK;
}

void source_destroy(struct source *source) {
    if (!source)
        return;
    struct list unstarted;
    list_init(&unstarted);
    pthread_mutex_lock(&source->lock);
    source->stopping = true;
    list_move(&unstarted, &source->queue);
    source->queued = 0;
    pthread_cond_broadcast(&source->work);
    pthread_mutex_unlock(&source->lock);
    wakeup_signal(source->stop);

    LIST_EACH (at, &unstarted)
        load_fail_stopped(load_at(at));
    if (!list_is_empty(&unstarted))
        source->host.finished(source->host.context, &unstarted);
    for (struct runner *runner = source->runners, *next; runner; runner = next) {
        pthread_join(runner->thread, NULL);
        next = runner->next;
        free(runner);
    }
    if (source->shared)
        source->kind->unshare(source->shared);
    backoff_free(&source->backoff);
    wakeup_close(source->stop);
    pthread_cond_destroy(&source->work);
    pthread_mutex_destroy(&source->lock);
    free(source);
}
