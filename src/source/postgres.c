/* PostgreSQL: each thread has a session, and each load is one transaction on it. With `notify`, a
 * load counts only if its server had every change that was announced before it began. */
#include "base/thread.h"
#include "source/database.h"
#include "source/postgres_check.h"
#include "source/postgres_listener.h"
#include "source/postgres_statements.h"

#include <stdlib.h>

/* The longest TTL while changes may be missed. It bounds staleness and still takes load off the
 * server. */
#define TTL_WHILE_UNHEARD SECOND

/* A load waits this long for a standby before it looks for the primary among the URL's hosts. */
#define STANDBY_GRACE (50 * MILLISECOND)
#define PRIMARY_CONNECT_TIME (3 * SECOND)
#define RETRY_PAUSE SECOND /* after the primary, or a batch_query, has proved of no use */
#define LOG_INTERVAL (600 * SECOND)

enum warning { WARNING_SPELLING, WARNING_BEHIND, WARNING_ELSEWHERE, WARNING_BATCH, WARNING_COUNT };

struct shared {
    struct silent_hosts silent;
    struct listener *listener; /* NULL without `notify` */
    _Atomic(micros) no_primary_until;
    _Atomic(micros) quiet_until[WARNING_COUNT];
};

struct session {
    struct postgres_link link;
    struct statements statements;
    struct server server; /* with `notify`: the last that answered */
    micros no_batch_until;
};

static void warn(const struct job *job, enum warning warning, const char *what, const char *why) {
    struct shared *shared = job->shared;
    micros now = clock_now();
    micros until = shared->quiet_until[warning];
    if (now >= until &&
        atomic_compare_exchange_strong(&shared->quiet_until[warning], &until, now + LOG_INTERVAL))
        LOG_WARN(job->host->log, "group %s: %s: %s", job->host->group, what, why);
}

static void close_session(void *context) {
    struct session *session = context;
    if (!session)
        return;
    statements_free(&session->statements);
    PQfinish(session->link.session);
    free(session);
}

static covey_status open_with(const struct job *job, bool needs_primary, void **opened,
                              covey_error *error) {
    struct shared *shared = job->shared;
    struct session *session = *opened = calloc(1, sizeof *session);
    if (!session)
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
    struct postgres_target target = {job->settings->url, needs_primary, &shared->silent};
    covey_status status = link_open(&session->link, job, &target, error);
    if (status == COVEY_OK)
        status = statements_describe(&session->statements, job, &session->link, error);
    if (status == COVEY_OK && shared->listener)
        status = server_ask(job, session->link.session, &session->server, error);
    return status;
}

static covey_status open_session(const struct job *job, void **opened, covey_error *error) {
    return open_with(job, false, opened, error);
}

/* A migration may leave batch_query behind while query still works. Keys then go one by one. */
static covey_status describe(struct query *query, struct session *session, covey_error *error) {
    const struct job *job = query->job;
    struct statements *statements = &session->statements;
    covey_status status =
        statements->one ? COVEY_OK : statements_describe(statements, job, &session->link, error);
    if (status != COVEY_OK || job->count == 1 || statements->many)
        return status;
    if (clock_now() >= session->no_batch_until) {
        status = statements_describe_batch(statements, job, &session->link, error);
        if (status != COVEY_SOURCE_ERROR)
            return status;
        warn(job, WARNING_BATCH, "keys are loaded one by one", error->message);
        session->no_batch_until = clock_now() + RETRY_PAUSE;
    }
    query->may_be_one_keys_fault = true;
    return FAIL(error, COVEY_SOURCE_ERROR, "batch_query does not work");
}

/* Data exceptions, a domain's check, a subquery with two rows, and PL/pgSQL's RAISE. */
static bool may_be_one_keys_fault(const struct transaction *transaction) {
    return transaction_state_is(transaction, "22") || transaction_state_is(transaction, "23") ||
           transaction_state_is(transaction, "21") || transaction_state_is(transaction, "P0");
}

/* A prepared query whose columns have changed, or a batch whose parameters' types no longer fit. */
static bool has_outdated_plan(const struct transaction *transaction) {
    return transaction_state_is(transaction, transaction->job->count > 1 ? "42" : "0A000");
}

/* `*is_outdated` says that the schema may have changed under the session's descriptions. */
static covey_status run_once(struct query *query, struct session *session, bool *is_outdated,
                             covey_error *error) {
    const struct job *job = query->job;
    struct bound_keys keys;
    covey_status status = statements_bind(&session->statements, job, &keys, error);
    if (status != COVEY_OK) {
        bound_keys_free(&keys);
        query->may_be_one_keys_fault = true;
        *is_outdated = status == COVEY_SOURCE_ERROR && job->count == 1; /* it may be bytea now */
        return status;
    }
    /* A session of its own with a primary stays with that one. */
    bool asks_server =
        job->settings->notify && (session->link.is_pooled || session->server.is_standby);
    struct transaction transaction;
    transaction_begin(&transaction, job, &session->link);
    if (asks_server)
        transaction_add(&transaction, SERVER_QUERY, NULL);
    statements_add(&session->statements, &transaction, &keys);
    transaction_send(&transaction);
    bound_keys_free(&keys);
    PGresult *server = asks_server ? transaction_first_row(&transaction) : NULL;
    if (server)
        server_read(&session->server, server);
    bool fits = statements_read(&session->statements, &transaction, &query->rows);
    if (rows_are_mostly_waste(&query->rows))
        return COVEY_OK;
    status = transaction_end(&transaction, error);
    query->may_be_one_keys_fault = may_be_one_keys_fault(&transaction);
    bool has_lost_name = transaction_state_is(&transaction, "26000");
    session->link.is_pooled |= has_lost_name;
    *is_outdated = !fits || has_lost_name || has_outdated_plan(&transaction);
    return status == COVEY_OK && !fits
               ? FAIL(error, COVEY_SOURCE_ERROR, "the schema keeps changing")
               : status;
}

static covey_status run(struct query *query, struct session *session, covey_error *error) {
    for (int tries = 1;; tries++) {
        bool is_outdated = false;
        query->may_be_one_keys_fault = false;
        covey_status status = describe(query, session, error);
        if (status == COVEY_OK)
            status = run_once(query, session, &is_outdated, error);
        if (status != COVEY_SOURCE_ERROR || !is_outdated || tries == 3)
            return status;
        statements_free(&session->statements);
    }
}

/* Puts a session with the server that is listened to in the place of `*slot`, if the URL has one.
 */
static bool move_to_primary(const struct job *job, void **slot, uint64_t mark) {
    struct shared *shared = job->shared;
    struct session *old = *slot;
    if (clock_now() < shared->no_primary_until || !postgres_may_use_primary(old->link.session))
        return false;
    struct job brief = *job;
    brief.deadline = LESSER(job->deadline, clock_now() + PRIMARY_CONNECT_TIME);
    void *opened;
    covey_error ignored;
    bool moves = open_with(&brief, true, &opened, &ignored) == COVEY_OK &&
                 listener_judge(shared->listener, &brief, mark, &((struct session *)opened)->server,
                                &(uint64_t){0}) == READING_CURRENT;
    if (!moves)
        shared->no_primary_until = clock_now() + RETRY_PAUSE;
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
    while (status == COVEY_OK && listener_judge(shared->listener, job, mark, &session->server,
                                                position) == READING_BEHIND) {
        micros waited = clock_now() - began;
        if (waited > STANDBY_GRACE && move_to_primary(job, slot, mark))
            break;
        if (waited > SECOND)
            warn(job, WARNING_BEHIND, "loads wait",
                 "the standby lacks changes that were announced");
        micros pause = LESSER(waited / 2 + MILLISECOND, 2 * STANDBY_GRACE);
        wakeup_wait(job->stop, LESSER(clock_now() + pause, job->deadline));
        status = job_is_over(job) ? COVEY_TIMEOUT
                                  : server_ask(job, session->link.session, &session->server, error);
    }
    return status == COVEY_TIMEOUT ? FAIL(error, status, "the standby still lacked changes")
                                   : status;
}

static void limit_lifetimes(const struct job *job, enum reading reading) {
    if (reading == READING_ELSEWHERE)
        warn(job, WARNING_ELSEWHERE, "values are kept for a second at most",
             "loads go to another server or database than the one that is listened to");
    for (size_t i = 0; i < job->count; i++) {
        covey_load *load = job->loads[i];
        load->longest_ttl = reading == READING_CURRENT ? NEVER : TTL_WHILE_UNHEARD;
        if (load->ttl == 0 && load->status != COVEY_SOURCE_ERROR)
            warn(job, WARNING_SPELLING, "some keys are loaded at every get",
                 "notifications spell them in another way, such as 7 for 007, or a UUID in lower "
                 "case");
    }
}

static covey_status run_query(struct query *query, void **slot, covey_error *error) {
    const struct job *job = query->job;
    struct listener *listener = ((struct shared *)job->shared)->listener;
    if (!listener)
        return run(query, *slot, error);
    uint64_t mark = listener_mark(listener);
    uint64_t position = 0;
    for (;; rows_clear(&query->rows)) {
        struct session *session = *slot;
        covey_status status = run(query, session, error);
        if (status != COVEY_OK || rows_are_mostly_waste(&query->rows))
            return status;
        enum reading reading = listener_judge(listener, job, mark, &session->server, &position);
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
    transaction_cancel(job, &((struct session *)session)->link);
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
