/* Prepared statements, and their results, which are read a row at a time.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_STATEMENT_H
#define COVEY_SOURCE_MYSQL_STATEMENT_H

#include "source/mysql_row.h"
#include "source/mysql_session.h"

/* Messages call the statement `what`. The caller passes `*statement` to my_discard in any case. */
covey_status my_prepare(const struct job *job, struct my_session *session, const char *what,
                        const char *text, MYSQL_STMT **statement, covey_error *error);

/* Prepares the source's `query`, and checks its parameters and columns. */
covey_status my_prepare_query(const struct job *job, struct my_session *session,
                              MYSQL_STMT **statement, covey_error *error);

/* Frees a statement, if there is one, and leaves NULL. Once the session is closed, it does no I/O
 * and needs no job. */
void my_discard(const struct job *job, struct my_session *session, MYSQL_STMT **statement);

struct my_result {
    struct my_row row;
    unsigned warnings; /* how many, once the last row has been read */

    /* A migration has changed the columns. The statement must be discarded before the session is
     * used for anything else. */
    bool is_outdated;

    /* Only mysql_statement.c uses the rest. */
    const struct job *job;
    struct my_session *session;
    covey_status status;
    covey_error error;
    micros wanted_until;
    bool has_ended;
};

/* Runs the statement with a value for each parameter, or with NULLs if `values` is NULL. A failure
 * is kept for my_result_end, which must follow. */
void my_result_begin(struct my_result *result, const struct job *job, struct my_session *session,
                     MYSQL_STMT *statement, const covey_bytes *values);

/* Reads the next into `row`. False at the end, and after a failure. */
bool my_result_next(struct my_result *result);

/* Gives the row to load number `index`. If that fails the load, the rest of the result is read only
 * for as long as that is cheaper than a new session. */
void my_result_give(struct my_result *result, struct rows *rows, size_t index);

/* Reads the rest likewise, for nobody. */
void my_result_skip(struct my_result *result);

/* If rows are left unread, this has the server end the statement, and closes the session. That is
 * no failure, unless a single row was too large to read: COVEY_TOO_LARGE. */
covey_status my_result_end(struct my_result *result, covey_error *error);

#endif
