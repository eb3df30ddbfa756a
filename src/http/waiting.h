/* Exchanges that wait for the service. Private to src/http.
 *
 * A waiting exchange is suspended and holds no thread, but it does hold one of the gateway's
 * connections. So those are shared out here: gets leave some for writes, each group has a fair
 * share of the rest, and a get whose caller has hung up is cancelled. */
#ifndef COVEY_HTTP_WAITING_H
#define COVEY_HTTP_WAITING_H

#include "http/exchange.h"

/* NULL when out of descriptors or memory. */
struct waiting *waiting_new(void);
void waiting_destroy(struct waiting *waiting); /* takes NULL */

/* Call it before an exchange waits. It gives false the first time: `proceed` must then return with
 * no response, and is called again in the next pass. libmicrohttpd goes on watching a connection
 * for input until that first call has returned unsuspended. If suspended sooner, it would read on
 * resuming, find the end of a half-closed stream, and close without the response. */
bool waiting_prepare(struct exchange *exchange);

/* Each suspends the exchange until waiting_finish, or says why it cannot wait. */
covey_status waiting_add_get(struct exchange *exchange, covey_error *error);
covey_status waiting_add_write(struct exchange *exchange, covey_error *error);
size_t waiting_count(const struct waiting *waiting);
/* Refuses a get of the group that has most, as when another group needs its place. */
void waiting_displace_get(struct waiting *waiting);

/* These two are for any thread. */
void waiting_finish(struct exchange *exchange);
void waiting_wake(struct waiting *waiting);

/* Call waiting_run when the descriptor is readable, or the alarm has come. */
int waiting_descriptor(const struct waiting *waiting);
micros waiting_alarm(const struct waiting *waiting);
/* Resumes the exchanges that have finished, and cancels the gets whose callers have gone. */
void waiting_run(struct waiting *waiting, micros now);

#endif
