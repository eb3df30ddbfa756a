/* PostgreSQL keeps no notification for a session that is not listening. So the group is flushed
 * after each LISTEN that follows a gap: whatever is loaded from then on is covered. */
#include "source/postgres_listener.h"

#include "base/bounds.h"
#include "base/buffer.h"
#include "base/thread.h"

#include <poll.h>
#include <stdlib.h>

/* A connection that dies silently is detected within PING_AFTER + REPLY_TIMEOUT. */
#define PING_AFTER SECOND
#define REPLY_TIMEOUT (2 * SECOND)
#define RECONNECT_TIMEOUT (30 * SECOND)

enum { KEYS_AT_ONCE = 512 };

struct listener {
    struct job job;
    PGconn *session;
    atomic_bool disconnected;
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

static covey_status begin(struct listener *listener, micros timeout, covey_error *error) {
    PQfinish(listener->session);
    listener->job.deadline = clock_now() + timeout;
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

static void mark_disconnected(struct listener *listener, const covey_error *cause) {
    const struct source_host *host = listener->job.host;
    listener->disconnected = true;
    LOG_WARN(host->log, "group %s: not listening for changes: %s", host->group, cause->message);
}

static void *run(void *argument) {
    struct listener *listener = argument;
    const struct source_host *host = listener->job.host;
    covey_error error;
    for (micros pause = 0; !wakeup_wait(listener->job.stop, clock_now() + pause);) {
        pause = backoff_next_pause(pause);
        if (listener->disconnected && begin(listener, RECONNECT_TIMEOUT, &error) != COVEY_OK)
            continue;
        if (listener->disconnected) {
            host->changed(host->context, NULL, 0);
            listener->disconnected = false;
            LOG_NOTE(host->log, "group %s: listening for changes again, and flushed", host->group);
        }
        follow(listener, &error);
        if (wakeup_wait(listener->job.stop, 0))
            break;
        mark_disconnected(listener, &error);
        host->changes_interrupted(host->context);
        pause = backoff_next_pause(0);
    }
    return NULL;
}

/* The first LISTEN comes before the node holds anything, so that a restart can stay warm. */
void *listener_start(const struct job *job) {
    struct listener *listener = malloc(sizeof *listener);
    if (!listener)
        return NULL;
    *listener = (struct listener){.job = *job};
    if (!job->settings->notify)
        return listener;
    covey_error error;
    if (begin(listener, REPLY_TIMEOUT, &error) != COVEY_OK)
        mark_disconnected(listener, &error);
    listener->running = thread_start(&listener->thread, "covey-listener", run, listener);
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
    free(listener);
}

bool listener_is_disconnected(const void *context) {
    return ((const struct listener *)context)->disconnected;
}
