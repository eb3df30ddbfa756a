#include "source/mysql_session.h"

#include "base/bytes.h"
#include "base/random.h"
#include "source/connect.h"
#include "source/mysql_url.h"

#include <errmsg.h>
#include <inttypes.h>
#include <mysqld_error.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

/* Errors of MySQL's that MariaDB's headers lack. */
enum { MYSQL_QUERY_TIMEOUT = 3024, MYSQL_IDLE_TOO_LONG = 4031 };

int my_await(const struct job *job, MYSQL *handle, int wanted) {
    int descriptor = mysql_get_socket(handle);
    int events =
        (wanted & MYSQL_WAIT_READ ? POLLIN : 0) | (wanted & MYSQL_WAIT_WRITE ? POLLOUT : 0);
    if (job_await(job, descriptor, events))
        return wanted & (MYSQL_WAIT_READ | MYSQL_WAIT_WRITE);
    shutdown(descriptor, SHUT_RDWR);
    return wanted | MYSQL_WAIT_TIMEOUT;
}

static bool is_connectors(unsigned number) {
    return (number >= CR_MIN_ERROR && number <= CR_MAX_ERROR) ||
           (number >= CER_MIN_ERROR && number <= CER_MAX_ERROR);
}

static bool ends_session(struct my_session *session) {
    unsigned number = session->error_number;
    return is_connectors(number) || my_state_is(session, "08") || number == ER_CONNECTION_KILLED ||
           number == ER_NEED_REPREPARE ||
           (number == MYSQL_IDLE_TOO_LONG && !mariadb_connection(session->handle));
}

covey_status my_explain(const struct job *job, struct my_session *session, MYSQL_STMT *statement,
                        covey_error *error) {
    MYSQL *handle = session->handle;
    unsigned number = statement ? mysql_stmt_errno(statement) : mysql_errno(handle);
    session->error_number = number;
    snprintf(session->error_state, sizeof session->error_state, "%s",
             statement ? mysql_stmt_sqlstate(statement) : mysql_sqlstate(handle));
    if (!is_connectors(number))
        session->busy_from = 0;
    if (number == ER_STATEMENT_TIMEOUT || number == MYSQL_QUERY_TIMEOUT || job_is_over(job))
        return FAIL(error, COVEY_TIMEOUT, "the server had not answered");
    covey_status status = ends_session(session) ? COVEY_UNAVAILABLE : COVEY_SOURCE_ERROR;
    return FAIL(error, status, "%s", statement ? mysql_stmt_error(statement) : mysql_error(handle));
}

bool my_state_is(const struct my_session *session, const char *start) {
    return starts_with(session->error_state, start);
}

covey_status my_run(const struct job *job, struct my_session *session, const char *command,
                    MYSQL_RES **rows, covey_error *error) {
    MYSQL *handle = session->handle;
    int failed;
    MY_CALL(job, handle, mysql_real_query, &failed, handle, command, strlen(command));
    if (!failed && rows) {
        MY_CALL(job, handle, mysql_store_result, rows, handle);
        failed = !*rows;
    }
    return failed ? my_explain(job, session, NULL, error) : COVEY_OK;
}

covey_status my_finds_row(const struct job *job, struct my_session *session, const char *query,
                          bool *is_found, covey_error *error) {
    MYSQL_RES *rows = NULL;
    covey_status status = my_run(job, session, query, &rows, error);
    *is_found = rows && mysql_num_rows(rows) > 0;
    mysql_free_result(rows);
    return status;
}

#ifdef MARIADB_TLS_VERIFY_OK
/* Connector/C 3.4 verifies every certificate once there is a fingerprint, unless a callback takes
 * that over. The callback has no argument that leads to the session. */
static _Thread_local MYSQL *connecting;

static int accept_certificate(void *tls, unsigned checks) {
    (void)tls;
    (void)checks;
    connecting->net.tls_verify_status = MARIADB_TLS_VERIFY_OK;
    return 0;
}

static bool accept_any_certificate(MYSQL *handle) {
    connecting = handle;
    return !mysql_optionsv(handle, MARIADB_OPT_TLS_VERIFICATION_CALLBACK, accept_certificate);
}
#else
static bool accept_any_certificate(MYSQL *handle) {
    (void)handle;
    return true;
}
#endif

/* If the server offers no TLS, the connector logs in without it, unless it has to verify the host's
 * name or has a fingerprint to compare. An empty fingerprint counts there, and is not compared. The
 * chain is verified whenever there is a ca_file. */
static bool configure_tls(MYSQL *handle, enum tls_mode mode, const char *ca_file) {
    my_bool yes = 1;
    if (mode == TLS_OFF)
        return true;
    return !mysql_options(handle, MYSQL_OPT_SSL_ENFORCE, &yes) &&
           (!ca_file || !mysql_options(handle, MYSQL_OPT_SSL_CA, ca_file)) &&
           (mode != TLS_REQUIRED || accept_any_certificate(handle)) &&
           !(mode == TLS_VERIFY_IDENTITY
                 ? mysql_options(handle, MYSQL_OPT_SSL_VERIFY_SERVER_CERT, &yes)
                 : mysql_options(handle, MARIADB_OPT_TLS_PEER_FP, ""));
}

static bool configure(MYSQL *handle, const struct my_url *url, const char *ca_file) {
    size_t stack = 512 * KIB; /* name lookups and TLS run on it */
    unsigned no = 0;
    unsigned for_ever = 3600; /* a limit must be set for my_await to be able to end the attempt */
    unsigned protocol = url->parts[URL_SOCKET].data ? MYSQL_PROTOCOL_SOCKET : MYSQL_PROTOCOL_TCP;
    return !mysql_options(handle, MYSQL_OPT_NONBLOCK, &stack) &&
           !mysql_options(handle, MYSQL_OPT_CONNECT_TIMEOUT, &for_ever) &&
           !mysql_options(handle, MYSQL_OPT_LOCAL_INFILE, &no) &&
           !mysql_options(handle, MYSQL_OPT_PROTOCOL, &protocol) &&
           !mysql_options(handle, MYSQL_SET_CHARSET_NAME, "utf8mb4") &&
           configure_tls(handle, url->tls, ca_file);
}

/* A full server may say so in place of its greeting. If TLS was to follow, the connector reports an
 * error of its own, with the server's number after the first colon of the message. */
static bool says_full(MYSQL *handle) {
    unsigned long number = mysql_errno(handle);
    const char *colon = strchr(mysql_error(handle), ':');
    if (number == CR_CONNECTION_ERROR && colon)
        number = strtoul(colon + 1, NULL, 10);
    return number == ER_CON_COUNT_ERROR || number == ER_TOO_MANY_USER_CONNECTIONS ||
           number == ER_USER_LIMIT_REACHED || number == ER_CANT_CREATE_THREAD ||
           number == ER_OUT_OF_RESOURCES;
}

static covey_status log_in(const struct job *job, const struct my_url *url, MYSQL *handle,
                           covey_error *error) {
    const struct buffer *parts = url->parts;
    const char *host = parts[URL_SOCKET].data ? NULL : parts[URL_HOST].data;
    MYSQL *opened;
    if (!handle || !configure(handle, url, job->settings->ca_file))
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
    MY_CALL(job, handle, mysql_real_connect, &opened, handle, host, parts[URL_USER].data,
            parts[URL_PASSWORD].data, parts[URL_DATABASE].data, url->port, parts[URL_SOCKET].data,
            0);
    if (opened && url->tls != TLS_OFF && host && !mysql_get_ssl_cipher(handle))
        return FAIL(error, COVEY_UNAVAILABLE, "the server does not offer TLS");
    if (opened)
        return COVEY_OK;
    if (job_is_over(job))
        return FAIL(error, COVEY_TIMEOUT, "the server had not answered");
    covey_status status = says_full(handle) ? COVEY_OVERLOADED : COVEY_UNAVAILABLE;
    return FAIL(error, status, "%s", mysql_error(handle));
}

static covey_status open_handle(const struct job *job, void **opened, covey_error *error) {
    struct my_url url;
    covey_status status = my_url_read(&url, job->settings, error);
    if (status == COVEY_OK) {
        *opened = mysql_init(NULL);
        status = log_in(job, &url, *opened, error);
    }
    my_url_free(&url);
    return status;
}

/* The server is told if that needs no waiting; otherwise it logs an aborted connection. */
static void close_handle(void *handle) {
    if (!handle)
        return;
    const struct job over = {.stop = -1};
    for (int wanted = mysql_close_start(handle); wanted;)
        wanted = mysql_close_cont(handle, my_await(&over, handle, wanted));
}

covey_status my_connect(const struct job *job, struct my_session *session, covey_error *error) {
    static const struct connector connector = {open_handle, close_handle, false};
    void *opened = NULL;
    covey_status status = job_connect(job, job->settings->url, &connector, &opened, error);
    *session = (struct my_session){.handle = opened, .id = opened ? mysql_thread_id(opened) : 0};
    snprintf(session->tag, sizeof session->tag, "/* covey %016" PRIx64 " */", random_seed());
    return status;
}

/* The server's defaults and its init_connect may have set any of these.
 * - Without autocommit, the session would read one snapshot for ever, and hold up every ALTER.
 * - Most of sql_mode stays, as it says how the query was meant. Two modes change keys and values.
 * - mysql_warnings.c must be able to read the warnings.
 * - Two rows are enough to know that there is more than one. */
static covey_status set_variables(const struct job *job, struct my_session *session,
                                  covey_error *error) {
    bool is_mariadb = mariadb_connection(session->handle);
    int64_t ms = (job->settings->timeout + MILLISECOND - 1) / MILLISECOND;
    char command[1024];
    snprintf(command, sizeof command,
             "SET autocommit = 1, "
             "group_concat_max_len = CAST(GREATEST(@@group_concat_max_len, 16777216) AS UNSIGNED), "
             "sql_mode = REPLACE(REPLACE(@@sql_mode, 'PAD_CHAR_TO_FULL_LENGTH', ','), "
             "'EMPTY_STRING_IS_NULL', ','), sql_auto_is_null = 0, sql_buffer_result = 0, "
             "lc_messages = 'en_US', sql_notes = 1, %s"
             "sql_select_limit = %s, lock_wait_timeout = %" PRId64 ", %s = %" PRId64 "%s",
             is_mariadb ? "max_error_count = 65535, " : "", /* MySQL wants a privilege for it */
             job->settings->rows == ROWS_MANY ? MY_NO_LIMIT : "2", ms / 1000 + 1,
             is_mariadb ? "max_statement_time" : "max_execution_time", ms, is_mariadb ? "e-3" : "");
    return my_run(job, session, command, NULL, error);
}

/* A collation of utf8mb4 stays, as views may need it. */
static covey_status set_names(const struct job *job, struct my_session *session,
                              covey_error *error) {
    bool is_set;
    covey_status status =
        my_finds_row(job, session,
                     "SELECT 1 FROM DUAL WHERE @@character_set_client = 'utf8mb4' AND "
                     "@@character_set_connection = 'utf8mb4' AND "
                     "@@character_set_results = 'utf8mb4'",
                     &is_set, error);
    if (status != COVEY_OK || is_set)
        return status;
    return my_run(job, session, "SET NAMES utf8mb4 COLLATE utf8mb4_general_ci", NULL, error);
}

covey_status my_set_up(const struct job *job, struct my_session *session, covey_error *error) {
    covey_status status = set_variables(job, session, error);
    if (status == COVEY_OK)
        status = set_names(job, session, error);
    if (status == COVEY_OK && session->handle->server_status & SERVER_STATUS_IN_TRANS)
        status = my_run(job, session, "COMMIT AND NO CHAIN NO RELEASE", NULL, error);
    if (status == COVEY_OK)
        status = my_run(job, session,
                        "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY", NULL,
                        error);
    return status == COVEY_SOURCE_ERROR ? (error->status = COVEY_UNAVAILABLE) : status;
}

void my_close(struct my_session *session) {
    close_handle(session->handle);
    session->handle = NULL;
}
