#include "source/postgres_transaction.h"

#include "source/connect.h"

#include <inttypes.h>
#include <stdio.h>

#define POOLER_PATIENCE SECOND
#define NO_SESSION "the pooler had no session free"

/* The server's own statement_timeout has usually ended the query by then. */
#define CANCEL_AFTER (50 * MILLISECOND)
#define CANCEL_TIME SECOND
#define CANCEL_TIME_WHILE_STOPPING (250 * MILLISECOND)

/* A pooler with no session to spare takes the connection, and keeps its first query waiting. In
 * session mode that lasts for as long as the source's other connections are in use. */
covey_status link_open(struct postgres_link *link, const struct job *job,
                       const struct postgres_target *target, covey_error *error) {
    *link = (struct postgres_link){0};
    covey_status status = postgres_connect(job, target, &link->session, error);
    if (status != COVEY_OK)
        return status;
    struct job brief = job_within(job, LESSER(POOLER_PATIENCE, (job->deadline - clock_now()) / 2));
    uint64_t process;
    status = postgres_ask_process(job->limit && limit_has_open(job->limit) ? &brief : job,
                                  link->session, &process, error);
    if (status == COVEY_TIMEOUT)
        return FAIL(error, job_is_over(job) ? status : COVEY_OVERLOADED, NO_SESSION);
    link->is_pooled = process != (uint64_t)PQbackendPID(link->session);
    return status == COVEY_SOURCE_ERROR ? COVEY_OK : status; /* a server that lacks the function */
}

static bool has_failed(const struct transaction *transaction) {
    return transaction->error.status != COVEY_OK;
}

/* Takes what one of libpq's calls has returned. */
static void expect(struct transaction *transaction, int worked) {
    if (!worked && !has_failed(transaction))
        postgres_explain(transaction->link->session, NULL, &transaction->error);
}

/* The next result; NULL after a statement's last. */
static PGresult *next_result(struct transaction *transaction) {
    PGconn *session = transaction->link->session;
    PGresult *result = NULL;
    if (has_failed(transaction))
        return NULL;
    if (!transaction->is_within)
        PQsetSingleRowMode(session);
    postgres_next(transaction->job, session, &result, &transaction->error);
    transaction->is_within = result != NULL;
    transaction->link->awaits_end &= PQresultStatus(result) != PGRES_PIPELINE_SYNC;
    if (!result || PQresultStatus(result) != PGRES_FATAL_ERROR)
        return result;
    const char *state = PQresultErrorField(result, PG_DIAG_SQLSTATE);
    snprintf(transaction->state, sizeof transaction->state, "%s", state ? state : "");
    postgres_explain(session, result, &transaction->error);
    PQclear(result);
    return NULL;
}

static void skip_statement(struct transaction *transaction) {
    for (PGresult *result; (result = next_result(transaction));)
        PQclear(result);
}

static void skip_own_statements(struct transaction *transaction) {
    for (; transaction->unread > 0; transaction->unread--)
        skip_statement(transaction);
}

static void add_own(struct transaction *transaction, const char *text) {
    transaction_add(transaction, text, NULL);
    transaction->unread++;
}

/* READ COMMITTED, so that each statement sees at least what the one before it saw.
 *
 * A pooler with no session to spare holds on to what it is sent, and passes it on later even if the
 * client has gone. So the query is sent only once the transaction has begun. */
void transaction_begin(struct transaction *transaction, const struct job *job,
                       struct postgres_link *link) {
    *transaction = (struct transaction){.job = job, .link = link};
    expect(transaction, PQenterPipelineMode(link->session));
    add_own(transaction, "BEGIN ISOLATION LEVEL READ COMMITTED, READ ONLY");
    if (link->is_pooled) {
        expect(transaction, PQsendFlushRequest(link->session));
        skip_own_statements(transaction);
        if (transaction->error.status == COVEY_TIMEOUT)
            error_format(&transaction->error, COVEY_TIMEOUT, NO_SESSION);
    }
    const char *options = PQoptions(link->session);
    if (options && strstr(options, "statement_timeout"))
        return;
    char text[64];
    snprintf(text, sizeof text, "SET LOCAL statement_timeout = %" PRId64,
             GREATER(job->deadline - clock_now(), 0) / MILLISECOND + 1);
    add_own(transaction, text);
}

static bool can_add(struct transaction *transaction, const char *text) {
    if (!text && !has_failed(transaction))
        error_format(&transaction->error, COVEY_UNAVAILABLE, "out of memory");
    return !has_failed(transaction);
}

static const struct statement_parameters no_parameters;

void transaction_add(struct transaction *transaction, const char *text,
                     const struct statement_parameters *parameters) {
    const struct statement_parameters *with = parameters ? parameters : &no_parameters;
    if (can_add(transaction, text))
        expect(transaction,
               PQsendQueryParams(transaction->link->session, text, with->count, with->types,
                                 with->values, with->sizes, with->is_binary, 0));
}

void transaction_add_description(struct transaction *transaction, const char *name,
                                 const char *text, const struct statement_parameters *parameters) {
    const struct statement_parameters *with = parameters ? parameters : &no_parameters;
    PGconn *session = transaction->link->session;
    if (can_add(transaction, text))
        expect(transaction, PQsendPrepare(session, name, text, with->count, with->types) &&
                                PQsendDescribePrepared(session, name));
}

void transaction_add_prepared(struct transaction *transaction, const char *name,
                              const struct statement_parameters *parameters) {
    if (!has_failed(transaction))
        expect(transaction, PQsendQueryPrepared(transaction->link->session, name, parameters->count,
                                                parameters->values, parameters->sizes,
                                                parameters->is_binary, 0));
}

/* A rollback undoes what the query itself has set, which a pooler's next client would get. */
void transaction_send(struct transaction *transaction) {
    transaction_add(transaction, transaction->link->is_pooled ? "ROLLBACK" : "COMMIT", NULL);
    if (!has_failed(transaction))
        expect(transaction, PQpipelineSync(transaction->link->session));
    transaction->link->awaits_end = !has_failed(transaction);
    skip_own_statements(transaction);
}

PGresult *transaction_next_row(struct transaction *transaction) {
    PGresult *result;
    while ((result = next_result(transaction)) && PQresultStatus(result) != PGRES_SINGLE_TUPLE)
        PQclear(result);
    return result;
}

PGresult *transaction_first_row(struct transaction *transaction) {
    PGresult *row = transaction_next_row(transaction);
    if (row)
        skip_statement(transaction);
    return row;
}

PGresult *transaction_description(struct transaction *transaction) {
    skip_statement(transaction);
    PGresult *description = next_result(transaction);
    if (description)
        skip_statement(transaction);
    return description;
}

/* Reads up to the end of what was sent. After a failure, the server has skipped the rest. */
static covey_status await_end(const struct job *job, struct postgres_link *link,
                              covey_error *error) {
    PGconn *session = link->session;
    while (link->awaits_end) {
        PGresult *result;
        PQsetSingleRowMode(session);
        covey_status status = postgres_next(job, session, &result, error);
        link->awaits_end = !result || PQresultStatus(result) != PGRES_PIPELINE_SYNC;
        PQclear(result);
        if (status == COVEY_OK && PQstatus(session) == CONNECTION_BAD)
            status = postgres_explain(session, NULL, error);
        if (status != COVEY_OK)
            return status;
    }
    if (PQpipelineStatus(session) != PQ_PIPELINE_OFF && !PQexitPipelineMode(session))
        return postgres_explain(session, NULL, error);
    return PQtransactionStatus(session) == PQTRANS_IDLE
               ? COVEY_OK
               : postgres_run(job, session, "ROLLBACK", NULL, error);
}

covey_status transaction_end(struct transaction *transaction, covey_error *error) {
    covey_status status = transaction->error.status;
    if (status == COVEY_OK || status == COVEY_SOURCE_ERROR) {
        covey_status ending = await_end(transaction->job, transaction->link, error);
        /* A pooler in statement mode hangs up after a refusal; the next load will find that out. */
        if (status == COVEY_OK || ending == COVEY_TIMEOUT)
            return ending;
    }
    return FAIL(error, status, "%s", transaction->error.message);
}

bool transaction_state_is(const struct transaction *transaction, const char *prefix) {
    return starts_with(transaction->state, prefix);
}

/* A lack of resources, an object or lock that is not ready, a fault of the system or of a foreign
 * table, and damage. */
bool transaction_blames_server(const struct transaction *transaction) {
    static const char *const classes[] = {"53", "55", "58", "HV", "XX"};
    bool found = false;
    for (size_t i = 0; i < COUNT_OF(classes); i++)
        found |= transaction_state_is(transaction, classes[i]);
    return found;
}

static covey_status send_cancel(const struct job *job, void **cancel, covey_error *error) {
    (void)job;
    return PQcancel(*cancel, error->message, sizeof error->message) ? COVEY_OK : COVEY_UNAVAILABLE;
}

static void free_cancel(void *cancel) {
    PQfreeCancel(cancel);
}

/* Closing the connection is not enough: a server notices that only when it next writes. And a
 * pooler passes a cancel on only while the connection is open. */
void transaction_cancel(const struct job *job, struct postgres_link *link) {
    static const struct connector connector = {send_cancel, free_cancel, true};
    bool is_stopping = job_is_stopping(job);
    struct job rest = {.settings = job->settings,
                       .deadline = clock_now() + (is_stopping ? 0 : CANCEL_AFTER),
                       .stop = -1};
    covey_error ignored;
    if (!link->awaits_end || await_end(&rest, link, &ignored) != COVEY_TIMEOUT || !link->awaits_end)
        return;
    rest.deadline = clock_now() + (is_stopping ? CANCEL_TIME_WHILE_STOPPING : CANCEL_TIME);
    void *cancel = PQgetCancel(link->session);
    if (cancel && job_connect(&rest, "", &connector, &cancel, &ignored) == COVEY_OK)
        await_end(&rest, link, &ignored);
    free_cancel(cancel);
}
