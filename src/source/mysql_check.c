#include "source/mysql_check.h"

#include "source/mysql_batch.h"
#include "source/mysql_cancel.h"

#include <mysqld_error.h>

/* Whether a statement that does not prepare may be right, and work once the server is put right. */
static bool is_servers_fault(const struct my_session *session) {
    switch (session->error_number) {
    case ER_DBACCESS_DENIED_ERROR:
    case ER_TABLEACCESS_DENIED_ERROR:
    case ER_COLUMNACCESS_DENIED_ERROR:
    case ER_PROCACCESS_DENIED_ERROR:
    case ER_SPECIFIC_ACCESS_DENIED_ERROR:
    case ER_USER_LIMIT_REACHED:
    case ER_MAX_PREPARED_STMT_COUNT_REACHED:
        return true;
    default:
        return false;
    }
}

/* Runs the statement with NULL for the key, which finds what a function or a view in it lacks. A
 * data exception, a subquery with two rows or a SIGNAL may be the NULL's fault. */
static covey_status try_statement(const struct job *job, struct my_session *session,
                                  MYSQL_STMT *statement, covey_error *error) {
    struct my_result result;
    my_result_begin(&result, job, session, statement, NULL);
    my_result_skip(&result);
    covey_status status = my_result_end(&result, error);
    if (status != COVEY_SOURCE_ERROR)
        return status == COVEY_TOO_LARGE ? COVEY_OK : status;
    return my_state_is(session, "22") || my_state_is(session, "21") || my_state_is(session, "45")
               ? COVEY_OK
               : COVEY_UNAVAILABLE;
}

static covey_status check_queries(const struct source_check *check, struct my_session *session,
                                  covey_error *error) {
    const struct job *job = &check->job;
    bool has_batch = job->settings->batch_query != NULL;
    MYSQL_STMT *query;
    struct my_batch batch = {0};
    covey_status status = my_prepare_query(job, session, &query, error);
    if (status == COVEY_OK && has_batch)
        status = my_batch_prepare(job, session, &batch, 2, error);
    if (status == COVEY_SOURCE_ERROR && !is_servers_fault(session))
        status = COVEY_BAD_REQUEST;
    if (status == COVEY_OK && check->is_strict)
        status = try_statement(job, session, query, error);
    if (status == COVEY_OK && check->is_strict && has_batch && session->handle)
        status = try_statement(job, session, my_batch_statement(&batch, 2), error);
    my_cancel(job, session, clock_now() + SECOND);
    my_discard(job, session, &query);
    my_batch_discard(job, session, &batch);
    return status;
}

covey_status my_check(const struct source_check *check, covey_error *error) {
    const struct job *job = &check->job;
    if (check_batch_setting(job->settings, error) || check_ca_file(job->settings, error))
        return COVEY_BAD_REQUEST;
    struct my_session session;
    covey_status status = my_connect(job, &session, error);
    if (status == COVEY_OK)
        status = my_set_up(job, &session, error);
    if (status == COVEY_OK)
        status = check_queries(check, &session, error);
    my_close(&session);
    return status;
}
