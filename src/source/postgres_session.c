#include "source/postgres_session.h"

#include "base/buffer.h"
#include "source/connect.h"

#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>

enum { MOST_PARAMETERS = 96 };

/* Ignores libpq's error message, which would quote the URL and its password. */
covey_status postgres_check_url(const char *url, covey_error *error) {
    PQconninfoOption *parsed = PQconninfoParse(url, NULL);
    if (!parsed)
        return FAIL(error, COVEY_BAD_REQUEST,
                    "url is not like postgresql://user:password@host:5432/database, or has a "
                    "parameter that libpq does not know");
    PQconninfoFree(parsed);
    return check_url_credentials(url, error);
}

bool postgres_state_is(const PGresult *result, const char *prefix) {
    const char *state = PQresultErrorField(result, PG_DIAG_SQLSTATE);
    return state && strncmp(state, prefix, strlen(prefix)) == 0;
}

covey_status postgres_explain(PGconn *session, const PGresult *result, covey_error *error) {
    const char *message = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
    if (!message)
        message = result ? PQresultErrorMessage(result) : PQerrorMessage(session);
    if (postgres_state_is(result, "57014")) /* statement_timeout */
        return FAIL(error, COVEY_TIMEOUT, "the query was still running");
    /* 57P is a shutdown. The last two say that a prepared statement has gone or is out of date. */
    bool is_broken = !postgres_state_is(result, "") || postgres_state_is(result, "08") ||
                     postgres_state_is(result, "57P") || postgres_state_is(result, "26000") ||
                     (postgres_state_is(result, "0A000") && strstr(message, "cached plan"));
    covey_status status = is_broken ? COVEY_UNAVAILABLE : COVEY_SOURCE_ERROR;
    return FAIL(error, status, "%.*s", (int)strcspn(message, "\n"), message);
}

static void ignore_notice(void *context, const char *message) {
    (void)context, (void)message;
}

struct parameters {
    const char *names[MOST_PARAMETERS + 1];
    const char *values[MOST_PARAMETERS + 1];
    size_t count;
};

static void add(struct parameters *parameters, const char *name, const char *value) {
    if (value && parameters->count < MOST_PARAMETERS) {
        parameters->names[parameters->count] = name;
        parameters->values[parameters->count++] = value;
    }
}

/* Of two parameters with one name the later counts, so the URL's replace the first few.
 *
 * The session's settings go in `options` and not in a SET, which behind a transaction pooler would
 * stay on a connection that the application then gets. */
static PGconn *start(const struct source_settings *settings) {
    PQconninfoOption *given = PQconninfoParse(settings->url, NULL);
    struct parameters parameters = {0};
    add(&parameters, "fallback_application_name", "covey");
    add(&parameters, "client_encoding", "UTF8");
    add(&parameters, "keepalives_idle", "30");
    add(&parameters, "tcp_user_timeout", "10000"); /* or a silent host would hide the next one */
    const char *more = getenv("PGOPTIONS");
    for (const PQconninfoOption *at = given; at && at->keyword; at++) {
        add(&parameters, at->keyword, at->val);
        if (at->val && strcmp(at->keyword, "options") == 0)
            more = at->val;
    }
    struct buffer options = {0};
    buffer_print(&options,
                 "-c default_transaction_read_only=on -c statement_timeout=%" PRId64 " %s",
                 settings->timeout / MILLISECOND, more ? more : "");
    add(&parameters, "options", options.data);
    PGconn *session = given && !options.failed
                          ? PQconnectStartParams(parameters.names, parameters.values, 0)
                          : NULL;
    buffer_free(&options);
    PQconninfoFree(given);
    return session;
}

static covey_status open_session(const struct job *job, void **session, covey_error *error) {
    *session = start(job->settings);
    if (!*session)
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
    PQsetNoticeProcessor(*session, ignore_notice, NULL);
    PostgresPollingStatusType state =
        PQstatus(*session) == CONNECTION_BAD ? PGRES_POLLING_FAILED : PGRES_POLLING_WRITING;
    while (state == PGRES_POLLING_READING || state == PGRES_POLLING_WRITING) {
        if (!job_await(job, PQsocket(*session), state == PGRES_POLLING_READING ? POLLIN : POLLOUT))
            return FAIL(error, COVEY_TIMEOUT, "the server had not answered");
        state = PQconnectPoll(*session);
    }
    if (state != PGRES_POLLING_OK || PQsetnonblocking(*session, 1) != 0)
        return postgres_explain(*session, NULL, error);
    return COVEY_OK;
}

static void close_session(void *session) {
    PQfinish(session);
}

covey_status postgres_connect(const struct job *job, PGconn **session, covey_error *error) {
    static const struct connector connector = {open_session, close_session};
    void *opened;
    covey_status status = job_connect(job, &connector, &opened, error);
    *session = opened;
    return status;
}

covey_status postgres_next(const struct job *job, PGconn *session, PGresult **result,
                           covey_error *error) {
    *result = NULL;
    for (int unsent; (unsent = PQflush(session)) != 0 || PQisBusy(session);) {
        if (unsent >= 0 && !job_await(job, PQsocket(session), unsent ? POLLIN | POLLOUT : POLLIN))
            return FAIL(error, COVEY_TIMEOUT, "the query was still running");
        if (unsent < 0 || !PQconsumeInput(session))
            return postgres_explain(session, NULL, error);
    }
    *result = PQgetResult(session);
    return COVEY_OK;
}

covey_status postgres_finish(const struct job *job, PGconn *session, int sent, PGresult **result,
                             covey_error *error) {
    if (!sent)
        return postgres_explain(session, NULL, error);
    PGresult *first;
    PGresult *next = NULL;
    covey_status status = postgres_next(job, session, &first, error);
    while (status == COVEY_OK && (status = postgres_next(job, session, &next, error)) == COVEY_OK &&
           next)
        PQclear(next);
    if (status == COVEY_OK && PQresultStatus(first) == PGRES_FATAL_ERROR)
        status = postgres_explain(session, first, error);
    if (status == COVEY_OK && result)
        *result = first;
    else
        PQclear(first);
    return status;
}
