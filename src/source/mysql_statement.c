#include "source/mysql_statement.h"

#include "source/key_parts.h"
#include "source/mysql_cancel.h"

#include <errmsg.h>
#include <stdlib.h>

#define TIME_FOR_UNWANTED_ROWS (50 * MILLISECOND)
#define TIME_TO_CANCEL SECOND /* while readers wait for their answer */
#define ROW_OVERHEAD MIB      /* the most by which a row in transit is larger than its value */

enum {
    END_OF_ROWS = 254,
    PACKET_REFUSED = 1, /* in net.error; the connector's error only says that the server is lost */
};

covey_status my_prepare(const struct job *job, struct my_session *session, const char *what,
                        const char *text, MYSQL_STMT **statement, covey_error *error) {
    struct buffer tagged = {0};
    buffer_print(&tagged, "%s %s", session->tag, text);
    *statement = tagged.failed ? NULL : mysql_stmt_init(session->handle);
    int failed = 0;
    if (*statement) {
        session->busy_from = clock_now(); /* it may wait for a table's lock */
        MY_CALL(job, session->handle, mysql_stmt_prepare, &failed, *statement, tagged.data,
                tagged.size);
    }
    buffer_free(&tagged);
    if (!*statement)
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
    if (!failed) {
        session->busy_from = 0;
        return COVEY_OK;
    }
    covey_status status = my_explain(job, session, *statement, error);
    return status == COVEY_SOURCE_ERROR
               ? FAIL(error, status, "%s does not prepare: %s", what, error->message)
               : status;
}

static const char *column_name(void *statement, size_t column) {
    return mariadb_stmt_fetch_fields(statement)[column].name;
}

covey_status my_prepare_query(const struct job *job, struct my_session *session,
                              MYSQL_STMT **statement, covey_error *error) {
    const struct source_settings *settings = job->settings;
    covey_status status = my_prepare(job, session, "the query", settings->query, statement, error);
    if (status == COVEY_OK)
        status =
            key_check_parameters(settings, mysql_stmt_param_count(*statement), "write ?", error);
    if (status == COVEY_OK &&
        row_check_columns(mysql_stmt_field_count(*statement), column_name, *statement, error))
        status = error->status = COVEY_SOURCE_ERROR;
    if (status != COVEY_OK)
        my_discard(job, session, statement);
    return status;
}

void my_discard(const struct job *job, struct my_session *session, MYSQL_STMT **statement) {
    my_bool ignored;
    if (*statement && session->handle) {
        MY_CALL(job, session->handle, mysql_stmt_close, &ignored, *statement);
    } else if (*statement) {
        mysql_stmt_close(*statement);
    }
    *statement = NULL;
}

static bool bind_values(MYSQL_STMT *statement, const covey_bytes *values) {
    size_t count = mysql_stmt_param_count(statement);
    MYSQL_BIND *bindings = calloc(count, sizeof *bindings);
    for (size_t i = 0; bindings && i < count; i++) {
        bindings[i].buffer_type = !values                     ? MYSQL_TYPE_NULL
                                  : bytes_are_utf8(values[i]) ? MYSQL_TYPE_STRING
                                                              : MYSQL_TYPE_BLOB;
        bindings[i].buffer = values ? (void *)values[i].data : NULL;
        bindings[i].buffer_length = values ? values[i].size : 0;
    }
    bool is_bound = bindings && !mysql_stmt_bind_param(statement, bindings);
    free(bindings);
    return is_bound;
}

/* After a migration the server prepares a statement again, and describes the new columns. The
 * connector puts that description on the session, and copies only the types to the statement.
 *
 * When MariaDB has no new description to send, the session gets a copy of the statement's, which
 * has lost the mark of JSON. A max_length tells the two apart, as a server's description has none.
 */
static bool has_same_columns(MYSQL_STMT *statement, const MYSQL *handle) {
    const MYSQL_FIELD *known = mariadb_stmt_fetch_fields(statement);
    bool same = handle->fields && handle->field_count == mysql_stmt_field_count(statement);
    bool is_copy = same && handle->fields[0].max_length > 0;
    for (size_t i = 0; same && !is_copy && i < handle->field_count; i++)
        same = strcmp(known[i].name, handle->fields[i].name) == 0 &&
               my_field_is_json(&known[i]) == my_field_is_json(&handle->fields[i]);
    return same;
}

static size_t largest_value(const struct job *job) {
    size_t largest = 0;
    for (size_t i = 0; i < job->count; i++)
        largest = GREATER(largest, job->loads[i]->max_value);
    return largest;
}

void my_result_begin(struct my_result *result, const struct job *job, struct my_session *session,
                     MYSQL_STMT *statement, const covey_bytes *values) {
    MYSQL *handle = session->handle;
    *result = (struct my_result){.job = job, .session = session, .wanted_until = NEVER};
    if (!bind_values(statement, values)) {
        result->status = FAIL_MEMORY(&result->error);
        return;
    }
    /* The connector reads a row whole. Its option for this limit is read only when it connects. */
    handle->net.max_packet_size = largest_value(job) + ROW_OVERHEAD;
    mariadb_stmt_fetch_fields(statement)->max_length = 1; /* for has_same_columns */
    session->busy_from = clock_now();
    int failed;
    MY_CALL(job, handle, mysql_stmt_execute, &failed, statement);
    result->is_outdated = failed ? mysql_stmt_errno(statement) == CR_NEW_STMT_METADATA
                                 : !has_same_columns(statement, handle);
    if (result->is_outdated)
        result->status = FAIL(&result->error, COVEY_SOURCE_ERROR, "the schema keeps changing");
    else if (failed)
        result->status = my_explain(job, session, statement, &result->error);
    else if (!my_row_begin(&result->row, statement))
        result->status = FAIL(&result->error, COVEY_UNAVAILABLE, "out of memory");
}

/* The packet that ends the rows has the count, but the connector reads it only if it has stored all
 * of them. */
static unsigned count_warnings(const MYSQL *handle) {
    const unsigned char *packet = handle->net.read_pos;
    return packet[0] == END_OF_ROWS ? packet[1] + 256U * packet[2] : handle->warning_count;
}

bool my_result_next(struct my_result *result) {
    if (result->status != COVEY_OK || result->has_ended)
        return false;
    struct my_session *session = result->session;
    struct job reading = *result->job;
    reading.deadline = LESSER(reading.deadline, result->wanted_until);
    if (clock_now() >= reading.deadline) { /* a fast server never makes the connector wait */
        result->status = FAIL(&result->error, COVEY_TIMEOUT, "rows were still coming");
        return false;
    }
    int fetched;
    MY_CALL(&reading, session->handle, mysql_stmt_fetch, &fetched, result->row.statement);
    if (fetched == 0 || fetched == MYSQL_DATA_TRUNCATED)
        return true;
    if (fetched == MYSQL_NO_DATA) {
        result->has_ended = true;
        result->warnings = count_warnings(session->handle);
        session->busy_from = 0;
    } else {
        result->status = my_explain(&reading, session, NULL, &result->error);
    }
    return false;
}

static void hurry(struct my_result *result) {
    if (result->wanted_until == NEVER)
        result->wanted_until = clock_now() + TIME_FOR_UNWANTED_ROWS;
}

void my_result_give(struct my_result *result, struct rows *rows, size_t index) {
    struct my_row *row = &result->row;
    if (!rows_add(rows, index, row->columns - row->first, my_row_read, row))
        hurry(result);
    if (rows_are_mostly_waste(rows))
        result->wanted_until = clock_now();
}

void my_result_skip(struct my_result *result) {
    hurry(result);
    while (my_result_next(result))
        continue;
}

covey_status my_result_end(struct my_result *result, covey_error *error) {
    const struct job *job = result->job;
    struct my_session *session = result->session;
    my_row_end(&result->row);
    if (result->status == COVEY_UNAVAILABLE && session->handle->net.error == PACKET_REFUSED) {
        my_cancel(job, session, clock_now() + TIME_TO_CANCEL);
        return FAIL(error, COVEY_TOO_LARGE, "a row has more than max_value, %zu bytes",
                    largest_value(job));
    }
    if (result->status == COVEY_TIMEOUT && result->wanted_until != NEVER && !job_is_over(job)) {
        my_cancel(job, session, clock_now() + TIME_TO_CANCEL);
        return COVEY_OK;
    }
    if (result->status != COVEY_OK)
        *error = result->error;
    return result->status;
}
