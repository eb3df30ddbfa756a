/* PostgreSQL keeps no notification for a session that is not listening. So the group is flushed
 * after each LISTEN that follows a gap: whatever is loaded from then on is covered. */
#include "source/postgres_listener.h"

#include "base/bounds.h"
#include "base/buffer.h"
#include "base/thread.h"

#include <poll.h>
#include <stdlib.h>

/* A connection that dies silently is detected within PING_AFTER + REPLY_TIMEOUT, which must be
 * less than SOURCE_NOTICE_TIME. */
#define PING_AFTER SECOND
#define REPLY_TIMEOUT (2 * SECOND)
#define RECONNECT_TIMEOUT (30 * SECOND)

enum { KEYS_AT_ONCE = 512 };

enum listener_state { FIRST_ATTEMPT, LISTENING, DISCONNECTED };

struct listener {
    struct job job;
    PGconn *session;
    pthread_mutex_t lock; /* for leaving FIRST_ATTEMPT, which either thread may do */
    pthread_cond_t attempted;
    _Atomic(enum listener_state) state;
    pthread_t thread;
    bool running;
};

covey_status listener_subscribe(const struct job *job, PGconn *session, covey_error *error) {
    const char *channel = job->settings->notify;
    char *name = PQescapeIdentifier(session, channel, strlen(channel));
    struct buffer command = {0};
    buffer_print(&command, "LISTEN %s", name ? name : "");
    covey_status status =
        !name || command.failed
            ? FAIL_MEMORY(error)
            : postgres_finish(job, session, PQsendQuery(session, command.data), NULL, error);
    buffer_free(&command);
    PQfreemem(name);
    return status;
}

static covey_status begin(struct listener *listener, covey_error *error) {
    PQfinish(listener->session);
    listener->job.deadline = clock_now() + RECONNECT_TIMEOUT;
    covey_status status = postgres_connect(&listener->job, &listener->session, error);
    return status == COVEY_OK ? listener_subscribe(&listener->job, listener->session, error)
                              : status;
}

/* Passes one batch of notifications to the host. False if there were none. */
static bool forward_notifications(const struct listener *listener) {
    PGnotify *notices[KEYS_AT_ONCE];
    covey_bytes keys[KEYS_AT_ONCE];
    size_t count = 0;
    size_t key_count = 0;
    bool all = false;
    while (count < KEYS_AT_ONCE && (notices[count] = PQnotifies(listener->session))) {
        covey_bytes key = covey_text(notices[count++]->extra);
        all |= key.size == 0;
        if (key.size <= LIMIT_KEY)
            keys[key_count++] = key;
    }
    const struct source_host *host = listener->job.host;
    if (key_count)
        host->changed(host->context, keys, all ? 0 : key_count);
    for (size_t i = 0; i < count; i++)
        PQfreemem(notices[i]);
    return count > 0;
}

/* Returns when the connection has failed or the source is stopping. */
static void follow(struct listener *listener, covey_error *error) {
    struct job *job = &listener->job;
    PGconn *session = listener->session;
    covey_status status = COVEY_OK;
    while (status == COVEY_OK) {
        while (forward_notifications(listener))
            continue;
        job->deadline = clock_now() + PING_AFTER;
        if (job_await(job, PQsocket(session), POLLIN)) {
            status = PQconsumeInput(session) ? COVEY_OK : postgres_explain(session, NULL, error);
        } else {
            job->deadline = clock_now() + REPLY_TIMEOUT;
            status = postgres_finish(job, session, PQsendQuery(session, ""), NULL, error);
        }
    }
    if (status == COVEY_TIMEOUT)
        error_format(error, status, "the server has gone silent");
}

static void log_not_listening(const struct listener *listener, const char *cause) {
    const struct source_host *host = listener->job.host;
    LOG_WARN(host->log, "group %s: not listening for changes: %s", host->group, cause);
}

/* The first LISTEN needs no flush if it works before the node holds anything, and so a restart
 * stays warm. It is too late once listener_await has given up. */
static covey_status begin_first(struct listener *listener, covey_error *error) {
    covey_status status = begin(listener, error);
    pthread_mutex_lock(&listener->lock);
    bool in_time = listener->state == FIRST_ATTEMPT;
    if (in_time)
        listener->state = status == COVEY_OK ? LISTENING : DISCONNECTED;
    pthread_cond_signal(&listener->attempted);
    pthread_mutex_unlock(&listener->lock);
    if (in_time && status != COVEY_OK && !job_is_stopping(&listener->job))
        log_not_listening(listener, error->message);
    return status;
}

static void *run(void *argument) {
    struct listener *listener = argument;
    const struct source_host *host = listener->job.host;
    covey_error error;
    bool connected = begin_first(listener, &error) == COVEY_OK;
    for (micros pause = 0; !wakeup_wait(listener->job.stop, clock_now() + pause);) {
        pause = backoff_next_pause(pause);
        if (!connected && begin(listener, &error) != COVEY_OK)
            continue;
        if (listener->state == DISCONNECTED) {
            host->changed(host->context, NULL, 0);
            listener->state = LISTENING;
            LOG_NOTE(host->log, "group %s: listening for changes again, and flushed", host->group);
        }
        follow(listener, &error);
        connected = false;
        if (wakeup_wait(listener->job.stop, 0))
            break;
        listener->state = DISCONNECTED;
        log_not_listening(listener, error.message);
        host->changes_interrupted(host->context);
        pause = backoff_next_pause(0);
    }
    return NULL;
}

void *listener_start(const struct job *job) {
    struct listener *listener = malloc(sizeof *listener);
    if (!listener)
        return NULL;
    *listener = (struct listener){.job = *job};
    pthread_mutex_init(&listener->lock, NULL);
    thread_condition_init(&listener->attempted);
    if (!job->settings->notify)
        return listener;
    listener->running = thread_start_small(&listener->thread, "covey-listener", run, listener);
    if (listener->running)
        return listener;
    listener_stop(listener);
    return NULL;
}

void listener_stop(void *context) {
    struct listener *listener = context;
    if (listener->running)
        pthread_join(listener->thread, NULL);
    PQfinish(listener->session);
    pthread_cond_destroy(&listener->attempted);
    pthread_mutex_destroy(&listener->lock);
    free(listener);
}

bool listener_await(void *context, micros deadline) {
    struct listener *listener = context;
    if (!listener->running)
        return false;
    pthread_mutex_lock(&listener->lock);
    while (listener->state == FIRST_ATTEMPT && clock_now() < deadline)
        thread_wait(&listener->attempted, &listener->lock, deadline);
    bool gives_up = listener->state == FIRST_ATTEMPT;
    if (gives_up)
        listener->state = DISCONNECTED;
    pthread_mutex_unlock(&listener->lock);
    if (gives_up)
        log_not_listening(listener, "the server has not answered yet");
    return listener->state == LISTENING;
}

bool listener_misses_changes(const void *context) {
    const struct listener *listener = context;
    return listener->running && listener->state != LISTENING;
}
