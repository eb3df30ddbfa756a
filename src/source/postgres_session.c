#include "source/postgres_session.h"

#include <poll.h>
#include <stdlib.h>

bool postgres_state_is(const PGresult *result, const char *prefix) {
    const char *state = PQresultErrorField(result, PG_DIAG_SQLSTATE);
    return state && starts_with(state, prefix);
}

covey_status postgres_explain(PGconn *session, const PGresult *result, covey_error *error) {
    const char *message = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
    if (!message)
        message = result ? PQresultErrorMessage(result) : PQerrorMessage(session);
    if (postgres_state_is(result, "57014")) /* statement_timeout, or a cancel */
        return FAIL(error, COVEY_TIMEOUT, "%s", message);
    /* 08 is a fault of the connection, 57P a shutdown, and 40 a standby's conflict with replay. */
    bool is_broken = !postgres_state_is(result, "") || postgres_state_is(result, "08") ||
                     postgres_state_is(result, "57P") || postgres_state_is(result, "40");
    covey_status status = is_broken ? COVEY_UNAVAILABLE : COVEY_SOURCE_ERROR;
    return FAIL(error, status, "%.*s", (int)strcspn(message, "\n"), message);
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

covey_status postgres_run(const struct job *job, PGconn *session, const char *command,
                          PGresult **result, covey_error *error) {
    if (!PQsendQuery(session, command))
        return postgres_explain(session, NULL, error);
    PGresult *first;
    PGresult *next = NULL;
    covey_status status = postgres_next(job, session, &first, error);
    while (status == COVEY_OK && (status = postgres_next(job, session, &next, error)) == COVEY_OK &&
           next)
        PQclear(next);
    if (first && PQresultStatus(first) == PGRES_FATAL_ERROR)
        status = postgres_explain(session, first, error);
    if (status == COVEY_OK && result)
        *result = first;
    else
        PQclear(first);
    return status;
}

covey_status postgres_ask_number(const struct job *job, PGconn *session, const char *command,
                                 uint64_t *number, covey_error *error) {
    PGresult *result = NULL;
    covey_status status = postgres_run(job, session, command, &result, error);
    bool has_value = PQntuples(result) > 0 && PQnfields(result) > 0;
    *number = has_value ? strtoull(PQgetvalue(result, 0, 0), NULL, 10) : 0;
    PQclear(result);
    return status;
}

covey_status postgres_ask_process(const struct job *job, PGconn *session, uint64_t *process,
                                  covey_error *error) {
    return postgres_ask_number(job, session, "SELECT pg_catalog.pg_backend_pid()", process, error);
}
