#include "source/postgres_check.h"

#include "source/postgres_statements.h"
#include "source/postgres_subscribe.h"

#include <stdio.h>

enum { LONGEST_CHANNEL = 63 };

/* What may make keys equal that the server spells differently: the type of a parameter ($1) that is
 * not known to be exact, or a collation that the query ($2) names or whose column it does.
 * Describing the query has locked its tables, those under a view too. */
static const char loose_equality_query[] =
    "WITH words AS (SELECT regexp_split_to_array(lower(regexp_replace(regexp_replace($2, "
    "  '^.*?\\mwhere\\M', '', 'i'), '\\m(order|group)\\s+by\\M[^$]*$', '', 'i')), '\\W+') AS words) "
    "SELECT 'the type ' || format_type(oid, NULL) FROM pg_catalog.pg_type "
    "  WHERE oid = ANY($1::oid[]) AND typtype <> 'e' AND typcategory NOT IN ('B', 'D', 'I', 'N', 'V') "
    "  AND typname NOT IN ('text', 'varchar', 'bpchar', 'name', 'char', 'bytea', 'uuid', 'macaddr') "
    "UNION ALL SELECT 'the collation ' || collname FROM pg_catalog.pg_collation c, words "
    "  WHERE NOT collisdeterministic AND $1::oid[] && '{25, 1042, 1043}' "
    "  AND (lower(collname) = ANY(words) OR EXISTS ("
    "    SELECT FROM pg_catalog.pg_locks JOIN pg_catalog.pg_attribute ON attrelid = relation "
    "    WHERE pid = pg_backend_pid() AND attcollation = c.oid AND lower(attname) = ANY(words)))";

static covey_status check_settings(const struct source_settings *settings, covey_error *error) {
    if (check_batch_setting(settings, error) != COVEY_OK)
        return COVEY_BAD_REQUEST;
    if (settings->notify_url && !settings->notify)
        return FAIL(error, COVEY_BAD_REQUEST, "notify_url needs notify, the channel's name");
    if (settings->notify && (!settings->notify[0] || strlen(settings->notify) > LONGEST_CHANNEL))
        return FAIL(error, COVEY_BAD_REQUEST, "notify has at most %d bytes, and at least one",
                    LONGEST_CHANNEL);
    covey_status status = postgres_check_url("url", settings->url, error);
    return status == COVEY_OK && settings->notify_url
               ? postgres_check_url("notify_url", settings->notify_url, error)
               : status;
}

/* Grants are looked at only when a statement runs, or is explained. A strict check runs it, with
 * NULL for the key, and so finds what a function in it lacks too. Other errors may be the NULL's.
 */
static covey_status try_query(const struct source_check *check, struct postgres_link *link,
                              const char *query, const PGresult *description, covey_error *error) {
    struct statement_parameters nulls = {.count = PQnparams(description)};
    struct buffer text = {0};
    buffer_print(&text, "%s%s", check->is_strict ? "" : "EXPLAIN ", query);
    struct transaction transaction;
    transaction_begin(&transaction, &check->job, link);
    transaction_add(&transaction, text.failed ? NULL : text.data, &nulls);
    transaction_send(&transaction);
    buffer_free(&text);
    PQclear(transaction_first_row(&transaction));
    covey_status status = transaction_end(&transaction, error);
    if (status != COVEY_SOURCE_ERROR)
        return status;
    bool would_fail = transaction_state_is(&transaction, check->is_strict ? "42" : "42501") ||
                      transaction_state_is(&transaction, "25006") || /* a write */
                      transaction_state_is(&transaction, "0A") ||    /* not supported */
                      transaction_blames_server(&transaction);
    return would_fail ? COVEY_UNAVAILABLE : COVEY_OK;
}

static covey_status warn_of_loose_equality(const struct source_check *check,
                                           struct postgres_link *link, const PGresult *description,
                                           covey_error *error) {
    const struct source_settings *settings = check->job.settings;
    char types[MOST_KEY_PARTS * 11 + 2];
    int size = 0;
    for (int i = 0; i < PQnparams(description); i++)
        size += snprintf(types + size, sizeof types - (size_t)size, "%c%u", i ? ',' : '{',
                         PQparamtype(description, i));
    snprintf(types + size, sizeof types - (size_t)size, "}");

    struct transaction transaction;
    transaction_begin(&transaction, &check->job, link);
    transaction_add_description(&transaction, "", settings->query, NULL);
    transaction_add(&transaction, loose_equality_query,
                    &(struct statement_parameters){.count = 2, .values = {types, settings->query}});
    transaction_send(&transaction);
    PQclear(transaction_description(&transaction));
    PGresult *cause = transaction_first_row(&transaction);
    if (cause)
        LOG_WARN(check->log,
                 "the postgres source on line %u can go stale: under %s, keys that are spelt "
                 "differently find one row, and a notification drops only the one that is spelt as "
                 "the row has it",
                 settings->line, PQgetvalue(cause, 0, 0));
    PQclear(cause);
    covey_status status = transaction_end(&transaction, error);
    return status == COVEY_SOURCE_ERROR ? COVEY_OK : status; /* the catalog may be closed to it */
}

static covey_status check_queries(const struct source_check *check, struct postgres_link *link,
                                  covey_error *error) {
    const struct job *job = &check->job;
    const struct source_settings *settings = job->settings;
    struct statements statements = {0};
    covey_status status = statements_describe(&statements, job, link, error);
    if (status == COVEY_OK && settings->batch_query)
        status = statements_describe_batch(&statements, job, link, error);
    if (status == COVEY_OK)
        status = try_query(check, link, settings->query, statements.one, error);
    if (status == COVEY_OK && settings->batch_query)
        status = try_query(check, link, settings->batch_query, statements.many, error);
    if (status == COVEY_OK && settings->notify)
        status = warn_of_loose_equality(check, link, statements.one, error);
    statements_free(&statements);
    return status == COVEY_SOURCE_ERROR ? COVEY_BAD_REQUEST : status;
}

static covey_status check_listening(const struct job *job, const struct server *server,
                                    covey_error *error) {
    struct subscription subscription;
    covey_status status = postgres_subscribe(job, NULL, &subscription, error);
    if (status == COVEY_OK && server->is_standby)
        status = server_ask_position(job, subscription.session, &subscription.server, error);
    PQfinish(subscription.session);
    if (status != COVEY_OK)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot listen for changes: %s", error->message);
    return server_follows(server, &subscription.server)
               ? COVEY_OK
               : FAIL(error, COVEY_UNAVAILABLE, SERVER_IS_ELSEWHERE);
}

covey_status postgres_check(const struct source_check *check, covey_error *error) {
    const struct job *job = &check->job;
    const struct source_settings *settings = job->settings;
    struct postgres_link link = {0};
    struct server server = {0};
    covey_status status = check_settings(settings, error);
    if (status == COVEY_OK)
        status = link_open(&link, job, &(struct postgres_target){.url = settings->url}, error);
    if (status == COVEY_OK)
        status = check_queries(check, &link, error);
    if (status == COVEY_OK && settings->notify)
        status = server_ask(job, link.session, &server, error);
    if (status == COVEY_OK && settings->notify) /* the server must take both sessions at once */
        status = check_listening(job, &server, error);
    transaction_cancel(job, &link);
    PQfinish(link.session);
    return status;
}
