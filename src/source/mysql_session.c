#include "source/mysql_session.h"

#include "base/percent.h"
#include "source/connect.h"

#include <errmsg.h>
#include <inttypes.h>
#include <mysqld_error.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { MYSQL_QUERY_TIMEOUT = 3024 /* MySQL's number for MariaDB's ER_STATEMENT_TIMEOUT */ };

enum part { USER, PASSWORD, HOST, PORT, DATABASE, SOCKET, SSL_MODE, PART_COUNT };

struct address {
    struct buffer parts[PART_COUNT]; /* `data` is NULL for one that is left out */
    unsigned port;
    bool malformed;
};

/* Takes the text up to one of `ends`, and returns where it stopped. */
static const char *take(struct address *address, enum part part, const char *at, const char *ends) {
    struct buffer *text = &address->parts[part];
    size_t size = strcspn(at, ends);
    address->malformed |= text->data || !percent_decode(text, bytes_of(at, size));
    if (size > 0)
        buffer_append(text, "", 1);
    address->malformed |= text->failed || (text->data && strlen(text->data) + 1 != text->size);
    return at + size;
}

static bool skip(const char **at, const char *text) {
    bool there = strncmp(*at, text, strlen(text)) == 0;
    *at += there ? strlen(text) : 0;
    return there;
}

static void split(struct address *address, const char *at) {
    address->malformed = !skip(&at, "mysql://") && !skip(&at, "mariadb://");
    if (strchr(at, '@')) {
        at = take(address, USER, at, ":@");
        at = skip(&at, ":") ? take(address, PASSWORD, at, "@") + 1 : at + 1;
    }
    bool bracketed = skip(&at, "[");
    at = take(address, HOST, at, bracketed ? "]" : ":/?");
    address->malformed |= bracketed && !skip(&at, "]");
    if (skip(&at, ":"))
        at = take(address, PORT, at, "/?");
    if (skip(&at, "/"))
        at = take(address, DATABASE, at, "?");
    for (const char *separator = "?"; skip(&at, separator); separator = "&") {
        if (skip(&at, "socket="))
            at = take(address, SOCKET, at, "&");
        else if (skip(&at, "ssl-mode="))
            at = take(address, SSL_MODE, at, "&");
        else
            address->malformed = true;
    }
    char *rest = "";
    const char *port = address->parts[PORT].data;
    const char *mode = address->parts[SSL_MODE].data;
    unsigned long number = port ? strtoul(port, &rest, 10) : 0;
    address->port = (unsigned)number;
    address->malformed |=
        *at || *rest || number > UINT16_MAX || (mode && strcasecmp(mode, "VERIFY_IDENTITY") != 0);
}

/* TLS is verified or it is off: asked for less, the connector would fall back to plain text in
 * silence. */
static bool configure(MYSQL *session, const struct address *address, const char *ca_file) {
    size_t stack = 512 * KIB; /* name lookups and TLS run on it */
    unsigned no = 0;
    unsigned for_ever = 3600; /* a limit must be set for my_await to be able to end the attempt */
    my_bool verify = (my_bool)(ca_file || address->parts[SSL_MODE].data);
    unsigned protocol = address->parts[SOCKET].data ? MYSQL_PROTOCOL_SOCKET : MYSQL_PROTOCOL_TCP;
    return !mysql_options(session, MYSQL_OPT_NONBLOCK, &stack) &&
           !mysql_options(session, MYSQL_OPT_CONNECT_TIMEOUT, &for_ever) &&
           !mysql_options(session, MYSQL_OPT_LOCAL_INFILE, &no) &&
           !mysql_options(session, MYSQL_OPT_PROTOCOL, &protocol) &&
           !mysql_options(session, MYSQL_SET_CHARSET_NAME, "utf8mb4") &&
           (!ca_file || !mysql_options(session, MYSQL_OPT_SSL_CA, ca_file)) &&
           (!verify || (!mysql_options(session, MYSQL_OPT_SSL_ENFORCE, &verify) &&
                        !mysql_options(session, MYSQL_OPT_SSL_VERIFY_SERVER_CERT, &verify)));
}

int my_await(const struct job *job, MYSQL *session, int wanted) {
    int descriptor = mysql_get_socket(session);
    int events =
        (wanted & MYSQL_WAIT_READ ? POLLIN : 0) | (wanted & MYSQL_WAIT_WRITE ? POLLOUT : 0);
    if (job_await(job, descriptor, events))
        return wanted & (MYSQL_WAIT_READ | MYSQL_WAIT_WRITE);
    shutdown(descriptor, SHUT_RDWR);
    return wanted | MYSQL_WAIT_TIMEOUT;
}

covey_status my_explain(const struct job *job, unsigned number, const char *message,
                        covey_error *error) {
    if (number == ER_STATEMENT_TIMEOUT || number == MYSQL_QUERY_TIMEOUT || job_is_over(job))
        return FAIL(error, COVEY_TIMEOUT, "the server had not answered");
    bool is_broken = (number >= CR_MIN_ERROR && number <= CR_MAX_ERROR) ||
                     (number >= CER_MIN_ERROR && number <= CER_MAX_ERROR) ||
                     number == ER_SERVER_SHUTDOWN || number == ER_CONNECTION_KILLED ||
                     number == ER_NEED_REPREPARE;
    covey_status status = is_broken ? COVEY_UNAVAILABLE : COVEY_SOURCE_ERROR;
    return FAIL(error, status, "%s", message);
}

covey_status my_run(const struct job *job, MYSQL *session, const char *command,
                    covey_error *error) {
    int failed;
    MY_CALL(job, session, mysql_real_query, &failed, session, command, strlen(command));
    return failed ? my_explain(job, mysql_errno(session), mysql_error(session), error) : COVEY_OK;
}

/* Without autocommit the session would read one snapshot for ever. Two rows are enough to know that
 * there are too many. */
static covey_status set_up(const struct job *job, MYSQL *session, covey_error *error) {
    char command[160];
    int64_t ms = job->settings->timeout / MILLISECOND;
    snprintf(command, sizeof command,
             "SET autocommit = 1, sql_select_limit = 2, %s = %" PRId64 "%s",
             mariadb_connection(session) ? "max_statement_time" : "max_execution_time", ms,
             mariadb_connection(session) ? "e-3" : "");
    covey_status status = my_run(job, session, command, error);
    return status == COVEY_OK ? my_run(job, session, "SET SESSION TRANSACTION READ ONLY", error)
                              : status;
}

static covey_status open_session(const struct job *job, const struct address *address,
                                 MYSQL **session, covey_error *error) {
    const struct buffer *parts = address->parts;
    const char *host = parts[SOCKET].data ? NULL : parts[HOST].data;
    MYSQL *opened;
    *session = mysql_init(NULL);
    if (!*session || !configure(*session, address, job->settings->ca_file))
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
    MY_CALL(job, *session, mysql_real_connect, &opened, *session, host, parts[USER].data,
            parts[PASSWORD].data, parts[DATABASE].data, address->port, parts[SOCKET].data, 0);
    covey_status status =
        opened ? set_up(job, *session, error)
               : my_explain(job, mysql_errno(*session), mysql_error(*session), error);
    return status == COVEY_SOURCE_ERROR ? COVEY_UNAVAILABLE : status;
}

static covey_status open_url(const struct job *job, void **opened, covey_error *error) {
    struct address address = {0};
    MYSQL *session = NULL;
    covey_status status = check_url_credentials("url", job->settings->url, error);
    if (status == COVEY_OK)
        split(&address, job->settings->url);
    if (address.malformed)
        status = FAIL(error, COVEY_BAD_REQUEST,
                      "url is not like mysql://user:password@host:3306/database, with no "
                      "parameters but socket=PATH and ssl-mode=VERIFY_IDENTITY");
    if (status == COVEY_OK)
        status = open_session(job, &address, &session, error);
    for (int part = 0; part < PART_COUNT; part++)
        buffer_free(&address.parts[part]);
    *opened = session;
    return status;
}

static void close_session(void *session) {
    my_close(session);
}

covey_status my_connect(const struct job *job, MYSQL **session, covey_error *error) {
    static const struct connector connector = {open_url, close_session, false};
    void *opened = NULL;
    covey_status status = job_connect(job, job->settings->url, &connector, &opened, error);
    *session = opened;
    return status;
}

/* The server is told if that needs no waiting; otherwise it logs an aborted connection. */
void my_close(MYSQL *session) {
    if (!session)
        return;
    const struct job over = {.stop = -1};
    for (int wanted = mysql_close_start(session); wanted;)
        wanted = mysql_close_cont(session, my_await(&over, session, wanted));
}
