/* The warnings that make an answer wrong. Compared with a number, the key "7up" is 7 and "abc" is
 * 0, and the server only warns, so those keys would be given another's row. It also only warns when
 * it cuts a value short.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_WARNINGS_H
#define COVEY_SOURCE_MYSQL_WARNINGS_H

#include "source/key_parts.h"
#include "source/mysql_statement.h"

/* Judges the `count` warnings that the source's query has just given for a key. It gives
 * COVEY_SOURCE_ERROR if the answer is wrong. To find out, it may run the statement again. */
covey_status my_judge_warnings(const struct job *job, struct my_session *session,
                               MYSQL_STMT *statement, const struct key_parts *key, unsigned count,
                               covey_error *error);

/* The same for a statement that only compares its values with columns. It gives COVEY_SOURCE_ERROR
 * if the answer may be wrong. */
covey_status my_judge_batch_warnings(const struct job *job, struct my_session *session,
                                     const covey_bytes *values, size_t value_count, unsigned count,
                                     covey_error *error);

#endif
