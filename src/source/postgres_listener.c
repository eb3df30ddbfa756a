/* PostgreSQL keeps no notification for a session that is not listening. So the group is flushed
 * after each LISTEN that follows a gap: whatever is loaded from then on is covered.
 *
 * A notification comes from the primary, and a load may go to a standby:
 *   1. the row changes on the primary, and its key is dropped;
 *   2. a load reads the old row from a standby that lags;
 *   3. no further notification comes, and the old row is kept for good.
 * So `heard` is counted up before the host is told of anything. A load that finds itself on a
 * standby has the listener ask for the primary's position in the log, unless it has one from after
 * that. */
#include "source/postgres_listener.h"

#include "base/bounds.h"
#include "base/thread.h"

#include <poll.h>
#include <stdlib.h>

/* A connection that dies silently is detected within PING_AFTER + REPLY_TIMEOUT, which must be
 * less than SOURCE_NOTICE_TIME. */
#define PING_AFTER SECOND
#define PUSH_AFTER (20 * MILLISECOND)
#define REPLY_TIMEOUT (2 * SECOND)
#define RECONNECT_TIMEOUT (30 * SECOND)

enum { NOTIFICATIONS_AT_ONCE = 512 };

enum listener_state { FIRST_ATTEMPT, LISTENING, DISCONNECTED };

struct listener {
    struct job job;
    struct silent_hosts *silent;
    pthread_t thread;
    bool running;
    int position_is_wanted; /* a wakeup */
    _Atomic(uint64_t) heard;
    atomic_uint moves;

    /* The thread's own: */
    struct subscription subscription;
    bool position_is_new;
    bool has_logged_payload;

    pthread_mutex_t lock; /* over the rest */
    pthread_cond_t changed;
    enum listener_state state;
    struct server server;
    struct spelling spelling;
    uint64_t position_covers; /* `heard` as it was before the server's position was asked for */
};

static covey_status begin(struct listener *listener, covey_error *error) {
    PQfinish(listener->subscription.session);
    listener->job.deadline = clock_now() + RECONNECT_TIMEOUT;
    return postgres_subscribe(&listener->job, listener->silent, &listener->subscription, error);
}

struct changed_keys {
    struct buffer bytes;
    struct buffer keys; /* of covey_bytes, whose `data` is filled in last */
    bool all;
};

static void add_key(void *context, covey_bytes key) {
    struct changed_keys *changed = context;
    if (key.size == 0 || key.size > LIMIT_KEY)
        return;
    buffer_append(&changed->bytes, key.data, key.size);
    buffer_append(&changed->keys, &key, sizeof key);
}

/* A payload without the separator comes from a trigger that spells keys in another way. */
static void add_payload(struct listener *listener, struct changed_keys *changed,
                        const char *payload) {
    const struct source_settings *settings = listener->job.settings;
    const struct source_host *host = listener->job.host;
    bool is_unfit = payload[0] && settings->key_separator && strlen(payload) <= LIMIT_KEY &&
                    !strstr(payload, settings->key_separator);
    if (is_unfit && !listener->has_logged_payload)
        LOG_WARN(host->log,
                 "group %s: each notification flushes the group, because the trigger does not put "
                 "the key_separator %s between the key's columns",
                 host->group, quote(covey_text(settings->key_separator)).text);
    listener->has_logged_payload |= is_unfit;
    if (is_unfit || !payload[0] ||
        !spelling_expand(&listener->subscription.spelling, covey_text(payload), add_key, changed))
        changed->all = true;
}

/* Passes one batch of notifications to the host. False if there were none. */
static bool forward_notifications(struct listener *listener) {
    struct changed_keys changed = {0};
    size_t taken = 0;
    for (PGnotify *notice;
         taken < NOTIFICATIONS_AT_ONCE && (notice = PQnotifies(listener->subscription.session));
         taken++) {
        add_payload(listener, &changed, notice->extra);
        PQfreemem(notice);
    }
    bool all = changed.all || changed.bytes.failed || changed.keys.failed;
    covey_bytes *keys = (void *)changed.keys.data;
    size_t count = all ? 0 : changed.keys.size / sizeof *keys;
    for (size_t i = 0, at = 0; i < count; at += keys[i++].size)
        keys[i].data = changed.bytes.data + at;
    if (all || count > 0) {
        listener->heard++;
        listener->job.host->changed(listener->job.host->context, keys, count);
    }
    buffer_free(&changed.bytes);
    buffer_free(&changed.keys);
    return taken > 0;
}

static covey_status update_position(struct listener *listener, covey_error *error) {
    wakeup_clear(listener->position_is_wanted);
    uint64_t heard = listener->heard;
    struct subscription *subscription = &listener->subscription;
    if (listener->position_covers == heard)
        return COVEY_OK;
    covey_status status =
        server_ask_position(&listener->job, subscription->session, &subscription->server, error);
    if (status != COVEY_OK)
        return status;
    pthread_mutex_lock(&listener->lock);
    listener->server = subscription->server;
    listener->position_covers = heard;
    pthread_cond_broadcast(&listener->changed);
    pthread_mutex_unlock(&listener->lock);
    listener->position_is_new = true;
    return COVEY_OK;
}

static covey_status ping(struct listener *listener, covey_error *error) {
    bool pushes = listener->position_is_new;
    listener->position_is_new = false;
    return pushes ? server_push_position(&listener->job, listener->subscription.session,
                                         listener->subscription.server.position, error)
                  : subscription_ping(&listener->job, &listener->subscription, error);
}

/* Returns when the connection has failed or the source is stopping. */
static void follow(struct listener *listener, covey_error *error) {
    PGconn *session = listener->subscription.session;
    struct pollfd items[] = {{.fd = listener->job.stop, .events = POLLIN},
                             {.fd = listener->position_is_wanted, .events = POLLIN},
                             {.fd = PQsocket(session), .events = POLLIN}};
    covey_status status = COVEY_OK;
    for (micros ping_at = clock_now() + PING_AFTER;;) {
        while (forward_notifications(listener))
            continue;
        if (status != COVEY_OK)
            break;
        poll(items, COUNT_OF(items), clock_poll_ms(ping_at, clock_now()));
        micros now = clock_now();
        listener->job.deadline = now + REPLY_TIMEOUT;
        if (items[0].revents)
            return;
        if (items[1].revents)
            status = update_position(listener, error);
        else if (items[2].revents)
            status = PQconsumeInput(session) ? COVEY_OK : postgres_explain(session, NULL, error);
        else
            status = ping(listener, error);
        if (!items[1].revents) /* it need not have asked the server */
            ping_at = clock_now() + PING_AFTER;
        if (listener->position_is_new)
            ping_at = LESSER(ping_at, now + PUSH_AFTER);
    }
    if (status == COVEY_TIMEOUT)
        error_format(error, status, "the server has gone silent");
}

static void log_not_listening(const struct listener *listener, const char *cause) {
    const struct source_host *host = listener->job.host;
    LOG_WARN(host->log, "group %s: not listening for changes: %s", host->group, cause);
}

/* Returns the state that it was in. With `only_first`, it leaves any but FIRST_ATTEMPT as it is. */
static enum listener_state enter(struct listener *listener, enum listener_state state,
                                 bool only_first) {
    pthread_mutex_lock(&listener->lock);
    enum listener_state before = listener->state;
    if (!only_first || before == FIRST_ATTEMPT)
        listener->state = state;
    pthread_cond_broadcast(&listener->changed);
    pthread_mutex_unlock(&listener->lock);
    return before;
}

static void publish_subscription(struct listener *listener) {
    const struct subscription *subscription = &listener->subscription;
    pthread_mutex_lock(&listener->lock);
    const char *before = listener->server.started;
    listener->moves += before[0] && strcmp(before, subscription->server.started) != 0;
    listener->server = subscription->server;
    listener->spelling = subscription->spelling;
    listener->position_covers = 0;
    pthread_mutex_unlock(&listener->lock);
}

/* The first LISTEN needs no flush if it works before the node holds anything, and so a restart
 * stays warm. It is too late once listener_await has given up. */
static void begin_listening(struct listener *listener) {
    const struct source_host *host = listener->job.host;
    publish_subscription(listener);
    listener->heard++;
    if (enter(listener, LISTENING, true) == FIRST_ATTEMPT)
        return;
    host->changed(host->context, NULL, 0);
    enter(listener, LISTENING, false);
    LOG_NOTE(host->log, "group %s: listening for changes again, and flushed", host->group);
}

static void *run(void *argument) {
    struct listener *listener = argument;
    const struct source_host *host = listener->job.host;
    covey_error logged = {0};
    for (micros pause = 0; !wakeup_wait(listener->job.stop, clock_now() + pause);) {
        covey_error error;
        bool has_listened = begin(listener, &error) == COVEY_OK;
        if (has_listened) {
            begin_listening(listener);
            follow(listener, &error);
        }
        if (job_is_stopping(&listener->job))
            break;
        enter(listener, DISCONNECTED, false);
        if (has_listened || strcmp(error.message, logged.message) != 0)
            log_not_listening(listener, error.message);
        logged = error;
        if (has_listened)
            host->changes_interrupted(host->context);
        pause = backoff_next_pause(has_listened ? 0 : pause);
    }
    enter(listener, DISCONNECTED, false);
    return NULL;
}

struct listener *listener_start(const struct job *job, struct silent_hosts *silent) {
    struct listener *listener = malloc(sizeof *listener);
    if (!listener)
        return NULL;
    *listener = (struct listener){.job = *job,
                                  .silent = silent,
                                  .spelling.settings = job->settings,
                                  .position_is_wanted = wakeup_open()};
    pthread_mutex_init(&listener->lock, NULL);
    thread_condition_init(&listener->changed);
    listener->running = listener->position_is_wanted >= 0 &&
                        thread_start_small(&listener->thread, "covey-listener", run, listener);
    if (listener->running)
        return listener;
    listener_stop(listener);
    return NULL;
}

void listener_stop(struct listener *listener) {
    if (!listener)
        return;
    if (listener->running)
        pthread_join(listener->thread, NULL);
    PQfinish(listener->subscription.session);
    wakeup_close(listener->position_is_wanted);
    pthread_cond_destroy(&listener->changed);
    pthread_mutex_destroy(&listener->lock);
    free(listener);
}

bool listener_await(struct listener *listener, micros deadline) {
    pthread_mutex_lock(&listener->lock);
    while (listener->state == FIRST_ATTEMPT && clock_now() < deadline)
        thread_wait(&listener->changed, &listener->lock, deadline);
    pthread_mutex_unlock(&listener->lock);
    enum listener_state state = enter(listener, DISCONNECTED, true);
    if (state == FIRST_ATTEMPT)
        log_not_listening(listener, "the server has not answered yet");
    return state == LISTENING;
}

uint64_t listener_mark(const struct listener *listener) {
    return listener->heard;
}

/* With the lock held. The position stays 0 if none comes. */
static void await_position(struct listener *listener, const struct job *job, uint64_t mark,
                           uint64_t *position) {
    if (listener->position_covers < mark)
        wakeup_signal(listener->position_is_wanted);
    while (listener->state == LISTENING && listener->position_covers < mark &&
           clock_now() < job->deadline)
        thread_wait(&listener->changed, &listener->lock, job->deadline);
    if (listener->position_covers >= mark)
        *position = listener->server.position;
}

/* With the lock held. */
static enum reading judge(const struct listener *listener, const struct server *server,
                          uint64_t position) {
    if (listener->state != LISTENING)
        return READING_UNHEARD;
    if (server->is_standby && (!position || !listener->server.position))
        return READING_BEHIND;
    if (!server_has_data_of(server, &listener->server))
        return READING_ELSEWHERE;
    if (server->is_standby && server->position < position)
        return READING_BEHIND;
    return server_follows(server, &listener->server) ? READING_CURRENT : READING_ELSEWHERE;
}

enum reading listener_judge(struct listener *listener, const struct job *job, uint64_t mark,
                            const struct server *server, uint64_t *position) {
    pthread_mutex_lock(&listener->lock);
    if (server->is_standby && (!*position || !listener->server.position))
        await_position(listener, job, GREATER(mark, 1), position);
    enum reading reading = judge(listener, server, *position);
    pthread_mutex_unlock(&listener->lock);
    return reading;
}

unsigned listener_moves(const struct listener *listener) {
    return listener->moves;
}

struct spelling listener_spelling(struct listener *listener) {
    pthread_mutex_lock(&listener->lock);
    struct spelling spelling = listener->spelling;
    pthread_mutex_unlock(&listener->lock);
    return spelling;
}
