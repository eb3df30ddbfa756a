/* The attempts that have failed in this round of a call, and the error that sums them up. Every
 * call needs the client's lock.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_ATTEMPTS_H
#define COVEY_CLIENT_ATTEMPTS_H

#include "client/call_state.h"

struct failure {
    const struct server *server;
    unsigned tries;
    bool ruled_out;
    bool has_replied;  /* `fault` is the node's own reply */
    covey_error fault; /* otherwise it follows the endpoint in a sentence */
};

/* False when out of memory. */
bool attempts_add(struct call *call, const struct failure *failure);
void attempts_begin_round(struct call *call);

/* The best server that is left to try, or NULL. */
struct server *attempts_choose(const struct call *call);
/* Whether one is left beside the call's present server. */
bool attempts_have_other(const struct call *call);
bool attempts_were_denied(const struct call *call);

/* These fill in the call's error. */
covey_status attempts_fail_at(struct call *call, const struct failure *failure);
covey_status attempts_fail_unanswered(struct call *call);

#endif
