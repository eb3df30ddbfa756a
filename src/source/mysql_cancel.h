/* Ending a statement whose answer is no longer wanted.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_CANCEL_H
#define COVEY_SOURCE_MYSQL_CANCEL_H

#include "source/mysql_session.h"

/* Closes the session. If it has a statement running, this waits until the server has ended that,
 * but not past `deadline`, nor for long if the server is silent or the source is stopping. */
void my_cancel(const struct job *job, struct my_session *session, micros deadline);

#endif
