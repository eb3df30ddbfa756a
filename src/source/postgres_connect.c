/* libpq goes through a URL's hosts by itself, but its calls that do not block never give up on a
 * silent one: they ignore connect_timeout. So this file keeps the time, and starts the connection
 * again with a list that leaves the silent host out. One that has not had all of its
 * connect_timeout gets another turn when the others have failed.
 *
 * Nothing of Covey's goes in the start-up parameter `options`, which poolers refuse. */
#include "source/postgres_connect.h"

#include "source/connect.h"

#include <poll.h>
#include <stdlib.h>

/* Without connect_timeout, a host may keep the others waiting for this long. */
#define DEFAULT_TURN (3 * SECOND)
#define SHORTEST_CONNECT_TIMEOUT (2 * SECOND) /* as in libpq */
#define SILENCE_MEMORY (30 * SECOND)

enum { MOST_PARAMETERS = 96 };

/* For a host that answers. It may be left behind with the thread that connects. */
struct search {
    PGconn *session;
    bool needs_primary;
    struct hosts silent_before;
    struct hosts silent;  /* in this search */
    struct hosts put_off; /* until the last round, in which they get all the time that is left */
    bool is_last_round;
    struct hosts hosts; /* the list; empty until the first start has read it from the URL */
    micros connect_timeout;
};

/* Ignores libpq's error message, which would quote the URL and its password. */
covey_status postgres_check_url(const char *setting, const char *url, covey_error *error) {
    PQconninfoOption *parsed = PQconninfoParse(url, NULL);
    if (!parsed)
        return FAIL(error, COVEY_BAD_REQUEST,
                    "%s is not like postgresql://user:password@host:5432/database, or has a "
                    "parameter that libpq does not know",
                    setting);
    PQconninfoFree(parsed);
    return check_url_credentials(setting, url, error);
}

struct parameters {
    const char *names[MOST_PARAMETERS + 1];
    const char *values[MOST_PARAMETERS + 1];
    size_t count;
};

/* Of two parameters with one name, the later counts. */
static void add(struct parameters *parameters, const char *name, const char *value) {
    if (value && parameters->count < MOST_PARAMETERS) {
        parameters->names[parameters->count] = name;
        parameters->values[parameters->count++] = value;
    }
}

static PGconn *start(const char *url, const struct search *search) {
    static const struct {
        const char *name;
        size_t offset;
    } fields[] = {{"host", offsetof(struct host, name)},
                  {"hostaddr", offsetof(struct host, address)},
                  {"port", offsetof(struct host, port)}};
    PQconninfoOption *given = PQconninfoParse(url, NULL);
    struct parameters parameters = {0};
    add(&parameters, "fallback_application_name", "covey");
    add(&parameters, "client_encoding", "UTF8");
    add(&parameters, "keepalives_idle", "30");
    add(&parameters, "tcp_user_timeout", "10000");
    for (const PQconninfoOption *at = given; at && at->keyword; at++)
        add(&parameters, at->keyword, at->val);
    if (search->needs_primary &&
        strcmp(postgres_option(given, "target_session_attrs"), "read-write") != 0)
        add(&parameters, "target_session_attrs", "primary");

    /* libpq passes over an empty value, so a lone host is listed twice. */
    struct buffer lists[COUNT_OF(fields)] = {0};
    bool is_whole = given != NULL;
    for (size_t i = 0; i < COUNT_OF(fields) && search->hosts.count > 0; i++) {
        hosts_print(&search->hosts, fields[i].offset, &lists[i]);
        if (search->hosts.count == 1) {
            buffer_print(&lists[i], ",");
            hosts_print(&search->hosts, fields[i].offset, &lists[i]);
        }
        add(&parameters, fields[i].name, lists[i].data);
        is_whole &= !lists[i].failed;
    }
    PGconn *session =
        is_whole ? PQconnectStartParams(parameters.names, parameters.values, 0) : NULL;
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        buffer_free(&lists[i]);
    PQconninfoFree(given);
    return session;
}

/* From the session, for they may come from the environment or a service file. */
static void read_options(struct search *search) {
    PQconninfoOption *options = PQconninfo(search->session);
    hosts_read(&search->hosts, options);
    long seconds = strtol(postgres_option(options, "connect_timeout"), NULL, 10);
    search->connect_timeout =
        seconds > 0 ? GREATER(LESSER(seconds, INT32_MAX) * SECOND, SHORTEST_CONNECT_TIMEOUT)
                    : NEVER;
    PQconninfoFree(options);
}

/* libpq has a line for each host that it has tried, and further lines with advice. */
static covey_status explain(PGconn *session, covey_error *error) {
    static const char lead[] = "connection to server ";
    const char *whole = PQerrorMessage(session);
    struct buffer text = {0};
    covey_bytes last = {0};
    for (const char *at = whole; *at; at += strspn(at, "\n")) {
        covey_bytes line = bytes_of(at, strcspn(at, "\n"));
        bool is_host = starts_with(at, lead);
        if (at == whole || (is_host && !bytes_equal(line, last))) {
            size_t known = at == whole ? 0 : strlen(lead);
            buffer_print(&text, "%s%.*s", known ? "; " : "", (int)(line.size - known), at + known);
            last = line;
        }
        at += line.size;
    }
    /* PgBouncer has no code of its own for this. */
    bool is_full = strstr(whole, " 53300: ") || strstr(whole, "no more connections allowed");
    covey_status status = is_full ? COVEY_OVERLOADED : COVEY_UNAVAILABLE;
    error_format(error, status, "%s", text.size ? text.data : "out of memory");
    buffer_free(&text);
    return status;
}

/* How long the host has before the others are tried, if that is less than connect_timeout. */
static micros turn_of(const struct job *job, const struct search *search, const struct host *host) {
    size_t count = search->hosts.count + search->put_off.count;
    if (search->is_last_round || search->put_off.count == MOST_HOSTS)
        return NEVER;
    if (hosts_have(&search->silent_before, host))
        return 0;
    if (count == 1)
        return NEVER;
    micros share = (job->deadline - clock_now()) / (micros)count;
    return search->connect_timeout == NEVER ? LESSER(share, DEFAULT_TURN) : share;
}

static void pass_over(struct search *search, const struct host *host, micros turn) {
    hosts_remove(&search->hosts, host);
    if (turn < search->connect_timeout)
        hosts_append(&search->put_off, host);
    if (turn > 0)
        hosts_append(&search->silent, host);
}

/* COVEY_TIMEOUT says that a host has been passed over. */
static covey_status finish_connecting(const struct job *job, struct search *search,
                                      covey_error *error) {
    PGconn *session = search->session;
    struct job for_host = *job;
    struct host host = {0};
    micros turn = NEVER;
    PostgresPollingStatusType state =
        PQstatus(session) == CONNECTION_BAD ? PGRES_POLLING_FAILED : PGRES_POLLING_WRITING;
    while (state == PGRES_POLLING_READING || state == PGRES_POLLING_WRITING) {
        struct host current = host_of(session);
        if (!host_equal(&current, &host)) {
            host = current;
            turn = turn_of(job, search, &host);
            for_host = job_within(job, LESSER(turn, search->connect_timeout));
        }
        if (!job_await(&for_host, PQsocket(session),
                       state == PGRES_POLLING_READING ? POLLIN : POLLOUT)) {
            if (!job_is_over(job))
                pass_over(search, &host, turn);
            return FAIL(error, COVEY_TIMEOUT, "the server had not answered");
        }
        state = PQconnectPoll(session);
    }
    return state == PGRES_POLLING_OK && PQsetnonblocking(session, 1) == 0 ? COVEY_OK
                                                                          : explain(session, error);
}

static void ignore_notice(void *context, const char *message) {
    (void)context, (void)message;
}

/* After a try that has given `status`, whether there are hosts for another. */
static bool goes_on(struct search *search, covey_status status) {
    if (status == COVEY_TIMEOUT && search->hosts.count > 0)
        return true;
    if (status == COVEY_OK || status == COVEY_OVERLOADED || search->is_last_round)
        return false;
    search->is_last_round = true;
    search->hosts = search->put_off;
    return search->hosts.count > 0;
}

static covey_status run_search(const struct job *job, void **state, covey_error *error) {
    struct search *search = *state;
    covey_status status;
    do {
        PQfinish(search->session);
        search->session = start(job->settings->url, search);
        if (!search->session)
            return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
        PQsetNoticeProcessor(search->session, ignore_notice, NULL);
        PQsetErrorVerbosity(search->session, PQERRORS_VERBOSE); /* the only way to a SQLSTATE */
        if (search->hosts.count == 0)
            read_options(search);
        status = finish_connecting(job, search, error);
    } while (!job_is_over(job) && goes_on(search, status));
    if (status == COVEY_TIMEOUT && !job_is_over(job))
        return FAIL(error, COVEY_UNAVAILABLE, "no server answered within connect_timeout");
    return status;
}

static void discard_search(void *state) {
    struct search *search = state;
    if (search)
        PQfinish(search->session);
    free(search);
}

static void recall_silent(struct silent_hosts *silent, struct hosts *hosts) {
    pthread_mutex_lock(&silent->lock);
    for (size_t i = 0; i < MOST_SILENT_HOSTS; i++) {
        if (clock_now() < silent->until[i])
            hosts_append(hosts, &silent->items[i]);
    }
    pthread_mutex_unlock(&silent->lock);
}

static void remember_silent(struct silent_hosts *silent, const struct host *host) {
    pthread_mutex_lock(&silent->lock);
    size_t place = 0;
    for (size_t i = 1; i < MOST_SILENT_HOSTS && !host_equal(&silent->items[place], host); i++) {
        if (host_equal(&silent->items[i], host) || silent->until[i] < silent->until[place])
            place = i;
    }
    silent->items[place] = *host;
    silent->until[place] = clock_now() + SILENCE_MEMORY;
    pthread_mutex_unlock(&silent->lock);
}

covey_status postgres_connect(const struct job *job, const struct postgres_target *target,
                              PGconn **session, covey_error *error) {
    static const struct connector connector = {run_search, discard_search, false};
    *session = NULL;
    struct search *search = calloc(1, sizeof *search);
    if (!search)
        return FAIL(error, COVEY_UNAVAILABLE, "out of memory");
    search->needs_primary = target->needs_primary;
    if (target->silent)
        recall_silent(target->silent, &search->silent_before);
    void *state = search;
    covey_status status = job_connect(job, target->url, &connector, &state, error);
    search = state;
    for (size_t i = 0; search && target->silent && i < search->silent.count; i++)
        remember_silent(target->silent, &search->silent.items[i]);
    if (search && status == COVEY_OK) {
        *session = search->session;
        search->session = NULL;
    }
    discard_search(search);
    return status;
}

bool postgres_may_use_primary(PGconn *session) {
    PQconninfoOption *options = PQconninfo(session);
    const char *wanted = postgres_option(options, "target_session_attrs");
    bool may = strcmp(wanted, "standby") != 0 && strcmp(wanted, "read-only") != 0;
    PQconninfoFree(options);
    return may;
}
