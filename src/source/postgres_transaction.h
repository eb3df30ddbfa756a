/* A read-only transaction whose statements go to the server together, in one round trip.
 *
 * All that a load needs is set within it, and behind a pooler its statements have no names. So it
 * leaves nothing on the session and relies on nothing there, and may get another session each time.
 *
 * The order is: begin, the statements, send, their results, end. After a failure the calls do
 * nothing and give NULL, and transaction_end tells what it was.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_TRANSACTION_H
#define COVEY_SOURCE_POSTGRES_TRANSACTION_H

#include "source/key_parts.h"
#include "source/postgres_connect.h"

struct postgres_link {
    PGconn *session;
    bool is_pooled;
    char prepared[32]; /* the name of the source's query on a session of its own, or "" */
    bool awaits_end;   /* of a transaction that has been sent */
};

struct statement_parameters {
    int count;
    Oid types[MOST_KEY_PARTS];
    const char *values[MOST_KEY_PARTS];
    int sizes[MOST_KEY_PARTS]; /* of the binary ones */
    int is_binary[MOST_KEY_PARTS];
};

struct transaction {
    const struct job *job;
    struct postgres_link *link;
    int unread;        /* statements of its own, whose results come first */
    bool is_within;    /* a statement's results */
    covey_error error; /* the first; its status is COVEY_OK while there is none */
    char state[6];     /* that error's SQLSTATE, or "" */
};

/* As postgres_connect; it also finds out whether a pooler is in between. In any case, the caller
 * closes the session. */
covey_status link_open(struct postgres_link *link, const struct job *job,
                       const struct postgres_target *target, covey_error *error);

void transaction_begin(struct transaction *transaction, const struct job *job,
                       struct postgres_link *link);

/* Adds a statement. `parameters` may be NULL. A NULL `text` stands for a lack of memory. */
void transaction_add(struct transaction *transaction, const char *text,
                     const struct statement_parameters *parameters);
/* Has the server prepare a statement as `name`, which may be "", and describe it. It infers the
 * types where `parameters` is NULL. */
void transaction_add_description(struct transaction *transaction, const char *name,
                                 const char *text, const struct statement_parameters *parameters);
/* Runs the statement of that name; with "", the one that has just been described. */
void transaction_add_prepared(struct transaction *transaction, const char *name,
                              const struct statement_parameters *parameters);

void transaction_send(struct transaction *transaction);

/* These give results for the caller to clear: the current statement's next row, with NULL after the
 * last; the next statement's first row, if it has one; and the next description. */
PGresult *transaction_next_row(struct transaction *transaction);
PGresult *transaction_first_row(struct transaction *transaction);
PGresult *transaction_description(struct transaction *transaction);

/* Passes over the results that are left. */
covey_status transaction_end(struct transaction *transaction, covey_error *error);

/* True if the transaction has failed with a SQLSTATE that starts with `prefix`. */
bool transaction_state_is(const struct transaction *transaction, const char *prefix);

/* True if it has failed for the state that the server is in, and not for what was sent. */
bool transaction_blames_server(const struct transaction *transaction);

/* Has the server end a transaction that is still running, and waits up to a second for that. */
void transaction_cancel(const struct job *job, struct postgres_link *link);

#endif
