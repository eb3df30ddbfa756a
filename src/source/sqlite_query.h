/* The source's query on one SQLite connection: how it is checked, and how a key is looked up.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_SQLITE_QUERY_H
#define COVEY_SOURCE_SQLITE_QUERY_H

#include "source/key_parts.h"
#include "source/kind.h"

#include <sqlite3.h>

/* Starts zeroed. */
struct sqlite_query {
    sqlite3_stmt *statement;
    int parameter_of[MOST_KEY_PARTS];              /* each part of the key */
    bool is_compared_for_equality[MOST_KEY_PARTS]; /* for each part: the query has "= ?" */
    bool was_prepared_again; /* by SQLite, which may have parsed another schema for it */
    struct buffer number;
};

/* After a failure of any of these, the caller closes the query. COVEY_TIMEOUT is for a query that
 * was interrupted. */
covey_status sqlite_query_prepare(struct sqlite_query *query, sqlite3 *database,
                                  const struct source_settings *settings, covey_error *error);

/* Answers the job's one load. A failure that is the key's own goes to the load alone. */
covey_status sqlite_query_look_up(struct sqlite_query *query, const struct job *job,
                                  covey_error *error);

/* Runs it for a made-up key. Only a fault of the file is a failure, as any other may be the key's.
 */
covey_status sqlite_query_try(struct sqlite_query *query, const struct job *job,
                              covey_error *error);

void sqlite_query_close(struct sqlite_query *query);

/* Says why the connection's last call failed. `doing` starts the message if the query is at fault.
 */
covey_status sqlite_explain(sqlite3 *database, const struct source_settings *settings,
                            const char *doing, covey_error *error);

#endif
