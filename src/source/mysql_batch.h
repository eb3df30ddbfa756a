/* A source's batch_query on one session.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_BATCH_H
#define COVEY_SOURCE_MYSQL_BATCH_H

#include "source/mysql_in_list.h"
#include "source/mysql_statement.h"

/* There are statements for 2, 4, 8 and so on keys. The server compares each row with each key, so
 * beyond 64 keys that costs more than another round trip. */
enum { BATCH_SIZES = 6, MOST_BATCH_KEYS = 1 << BATCH_SIZES };

/* Which values of a part can go in a batch. */
enum parts_taken { TAKES_NOTHING, TAKES_INTEGERS, TAKES_TEXT, TAKES_BYTES };

/* It starts zeroed. */
struct my_batch {
    size_t parts; /* of a key; 0 until the batch_query has been described */
    struct in_list list;
    struct buffer comparison; /* of a row with one key, as SQL */
    enum parts_taken takes[MOST_KEY_PARTS];
    MYSQL_STMT *statements[BATCH_SIZES];
};

/* Prepares the batch_query for `count` keys, if that has not been done. It gives COVEY_SOURCE_ERROR
 * if it does not work, or does not fit the query. */
covey_status my_batch_prepare(const struct job *job, struct my_session *session,
                              struct my_batch *batch, size_t count, covey_error *error);

/* The statement that my_batch_prepare has made. */
MYSQL_STMT *my_batch_statement(const struct my_batch *batch, size_t count);

/* False if one of the job's keys has to be loaded by `query`. */
bool my_batch_takes_keys(const struct my_batch *batch, const struct job *job);

/* Reads the rows of the job's first `count` loads, in the shape of `query`, which has just run.
 * COVEY_SOURCE_ERROR and COVEY_TOO_LARGE say that the keys should be tried in smaller batches. It
 * may close the session, as my_result_end does. */
covey_status my_batch_run(struct rows *rows, struct my_session *session, struct my_batch *batch,
                          MYSQL_STMT *query, size_t count, covey_error *error);

/* Leaves the batch zeroed. It does I/O as my_discard does. */
void my_batch_discard(const struct job *job, struct my_session *session, struct my_batch *batch);

#endif
