/* PostgreSQL: each thread has a session, and each load is one transaction on it. With `notify`, a
 * load counts only if its server had every change that was announced before it began. */
#include "source/postgres_check.h"
#include "source/postgres_listener.h"
#include "source/postgres_query.h"

#include <stdlib.h>

/* The longest TTL while changes may be missed. It bounds staleness and still takes load off the
 * server. */
#define TTL_WHILE_UNHEARD SECOND

/* A load waits this long for a standby before it looks for the primary among the URL's hosts. */
#define STANDBY_GRACE (50 * MILLISECOND)
#define PRIMARY_CONNECT_TIME (3 * SECOND)
#define PAUSE_WITHOUT_PRIMARY SECOND
#define STAY_WITH_PRIMARY (2 * SECOND) /* before the standby gets another chance */

struct shared {
    struct silent_hosts silent;
    struct listener *listener; /* NULL without `notify` */
    _Atomic(micros) no_primary_until;
};

struct session {
    struct postgres_session postgres;
    struct listener *listener;
    unsigned moves; /* the listener's, before it opened */
    micros until;
};

static void close_session(void *context) {
    struct session *session = context;
    if (session)
        postgres_session_close(&session->postgres);
    free(session);
}

static covey_status open_with(const struct job *job, bool needs_primary, void **opened,
                              covey_error *error) {
    struct shared *shared = job->shared;
    struct session *session = *opened = malloc(sizeof *session);
    if (!session)
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
    *session = (struct session){.listener = shared->listener,
                                .moves = shared->listener ? listener_moves(shared->listener) : 0,
                                .until = needs_primary ? clock_now() + STAY_WITH_PRIMARY : NEVER};
    struct postgres_target target = {job->settings->url, needs_primary, &shared->silent};
    return postgres_session_open(&session->postgres, job, &target, error);
}

static covey_status open_session(const struct job *job, void **opened, covey_error *error) {
    return open_with(job, false, opened, error);
}

/* Its server may be frozen, and would keep it waiting for all of its timeout. */
static bool is_left_behind(const void *context) {
    const struct session *session = context;
    return session->moves != listener_moves(session->listener);
}

static covey_status run_while_of_use(struct query *query, struct session *session,
                                     covey_error *error) {
    const struct job *job = query->job;
    struct job watched = *job;
    watched.is_in_vain = is_left_behind;
    watched.context = session;
    struct spelling spelling = listener_spelling(session->listener);
    query->job = &watched;
    covey_status status = is_left_behind(session)
                              ? COVEY_TIMEOUT
                              : postgres_query(query, &session->postgres, &spelling, error);
    query->job = job;
    return status == COVEY_TIMEOUT && is_left_behind(session)
               ? FAIL(error, COVEY_UNAVAILABLE, "the primary has changed")
               : status;
}

/* Puts a session with the server that is listened to in the place of `*slot`, if the URL has one.
 */
static bool move_to_primary(const struct job *job, void **slot, uint64_t mark) {
    struct shared *shared = job->shared;
    struct session *old = *slot;
    if (clock_now() < shared->no_primary_until ||
        !postgres_may_use_primary(old->postgres.link.session))
        return false;
    struct job brief = job_within(job, PRIMARY_CONNECT_TIME);
    void *opened;
    covey_error ignored;
    bool moves =
        open_with(&brief, true, &opened, &ignored) == COVEY_OK &&
        listener_judge(shared->listener, &brief, mark, &((struct session *)opened)->postgres.server,
                       &(uint64_t){0}) == READING_CURRENT;
    if (!moves)
        shared->no_primary_until = clock_now() + PAUSE_WITHOUT_PRIMARY;
    *slot = moves ? opened : old;
    close_session(moves ? old : opened);
    return moves;
}

/* Waits until the session's standby has reached the position, or another server can be asked. */
static covey_status catch_up(const struct job *job, void **slot, uint64_t mark, uint64_t *position,
                             covey_error *error) {
    struct shared *shared = job->shared;
    struct session *session = *slot;
    micros began = clock_now();
    covey_status status = COVEY_OK;
    while (status == COVEY_OK &&
           listener_judge(shared->listener, job, mark, &session->postgres.server, position) ==
               READING_BEHIND) {
        micros waited = clock_now() - began;
        if (waited > STANDBY_GRACE && move_to_primary(job, slot, mark))
            break;
        if (waited > SECOND)
            job_warn(job, WARNING_BEHIND, "loads wait",
                     "the standby lacks changes that were announced");
        job_pause(job, LESSER(waited / 2 + MILLISECOND, 2 * STANDBY_GRACE));
        status = job_is_over(job) ? COVEY_TIMEOUT
                                  : server_ask(job, session->postgres.link.session,
                                               &session->postgres.server, error);
    }
    return status == COVEY_TIMEOUT ? FAIL(error, status, "the standby still lacked changes")
                                   : status;
}

static void limit_lifetimes(const struct job *job, enum reading reading) {
    if (reading == READING_ELSEWHERE)
        job_warn(job, WARNING_ELSEWHERE, "values are kept for a second at most",
                 SERVER_IS_ELSEWHERE);
    for (size_t i = 0; i < job->count; i++) {
        covey_load *load = job->loads[i];
        load->longest_ttl = reading == READING_CURRENT ? NEVER : TTL_WHILE_UNHEARD;
        if (load->ttl == 0 && load->status != COVEY_SOURCE_ERROR)
            job_warn(
                job, WARNING_SPELLING, "some keys are loaded at every get",
                "notifications spell them in another way, such as 7 for 007, or a UUID in lower "
                "case");
    }
}

static covey_status run_query(struct query *query, void **slot, covey_error *error) {
    const struct job *job = query->job;
    struct listener *listener = ((struct shared *)job->shared)->listener;
    struct session *first = *slot;
    if (!listener)
        return postgres_query(query, &first->postgres, NULL, error);
    if (clock_now() > first->until && !job_is_over(job))
        return FAIL(error, COVEY_UNAVAILABLE, "the session has had its time");
    uint64_t mark = listener_mark(listener);
    uint64_t position = 0;
    for (;; rows_clear(&query->rows)) {
        struct session *session = *slot;
        covey_status status = run_while_of_use(query, session, error);
        if (status != COVEY_OK || rows_are_mostly_waste(&query->rows))
            return status;
        enum reading reading =
            listener_judge(listener, job, mark, &session->postgres.server, &position);
        if (reading == READING_BEHIND) {
            if ((status = catch_up(job, slot, mark, &position, error)) != COVEY_OK)
                return status;
        } else if (reading != READING_ELSEWHERE || !move_to_primary(job, slot, mark)) {
            limit_lifetimes(job, reading);
            return COVEY_OK;
        }
    }
}

static void cancel(const struct job *job, void *session) {
    transaction_cancel(job, &((struct session *)session)->postgres.link);
}

static void load(const struct job *job, void **slot) {
    static const struct database postgres = {open_session, run_query, cancel, close_session};
    database_load(&postgres, job, slot);
}

static void free_shared(void *context) {
    struct shared *shared = context;
    listener_stop(shared->listener);
    pthread_mutex_destroy(&shared->silent.lock);
    free(shared);
}

static void *share(const struct job *job) {
    struct shared *shared = calloc(1, sizeof *shared);
    if (!shared)
        return NULL;
    pthread_mutex_init(&shared->silent.lock, NULL);
    if (!job->settings->notify || (shared->listener = listener_start(job, &shared->silent)))
        return shared;
    free_shared(shared);
    return NULL;
}

static bool await_listening(void *context, micros deadline) {
    struct shared *shared = context;
    return shared->listener && listener_await(shared->listener, deadline);
}

const struct source_kind postgres_kind = {
    .name = "postgres",
    .check = postgres_check,
    .share = share,
    .unshare = free_shared,
    .await_listening = await_listening,
    .load = load,
    .after_load = database_after_load,
    .disconnect = database_disconnect,
    .has_scarce_connections = true,
};
