/* Keeps the claims of running computations held. One thread renews them all and waits for no reply,
 * so a silent node delays no other claim's renewal. The client's lock must not be held.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_RENEWALS_H
#define COVEY_CLIENT_RENEWALS_H

#include "client/state.h"

/* It lives on the stack of the thread that computes, as does what it points to. */
struct held_claim {
    const char *group;
    covey_bytes key;
    covey_bytes token; /* empty for a computation with no claim, which is only to be known */

    struct list link;
    pthread_t holder;
    micros due;
};

void renewals_init(covey_client *client);
/* Ends the thread of a client that `is_closing`. */
void renewals_stop(covey_client *client);

/* Renews the claim until it is removed. With no thread to be had the claim lapses, and its fill is
 * still kept unless another came first. */
void renewals_add(covey_client *client, struct held_claim *claim);
void renewals_remove(covey_client *client, struct held_claim *claim);

/* Whether the calling thread is computing that key. */
bool renewals_are_own(covey_client *client, const char *group, covey_bytes key);

#endif
