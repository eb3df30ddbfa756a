/* What the threads of a client share. One lock guards it all, but for the atomic fields. The lock
 * is never held while a thread waits, or copies or decodes something large, and a near hit does not
 * take it. The near cache's own locks come after it.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_STATE_H
#define COVEY_CLIENT_STATE_H

#include "base/bounds.h"
#include "client/fork_guard.h"
#include "client/poller.h"
#include "membership/ring.h"
#include "transport/curve.h"
#include "wire/endpoint.h"

#include <covey/client.h>
#include <stdalign.h>

/* An endpoint that the client was given (a seed), or has found in the member list. The memory lasts
 * as long as the client, but an unlisted server's may be used for another endpoint. A call that
 * still points to it then loses a hop at worst, since any node serves any key. */
struct server {
    /* servers.c */
    struct list link;
    struct endpoint endpoint;
    bool is_seed;
    bool is_listed; /* the ring leads to it */
    /* A seed's: the node that last answered there. Otherwise the one that must. */
    char node[LIMIT_NAME + 1];
    micros backoff; /* 0 unless it has failed since it last answered a call */
    micros retry_at;

    /* connection.c */
    struct connection *connection; /* the one for new requests, or NULL */
    struct async_lookup *lookup;

    /* leases.c */
    struct near_lease *lease;
    bool wants_lease;      /* the lease thread has a connection to it, or is to make one */
    bool lease_is_settled; /* no read is to wait for its lease */
    micros lease_retry_at;
};

/* members.c */
struct members {
    bool were_asked; /* some node has answered `cluster`, if only with a failure */
    micros refresh_at;
    uint64_t digest; /* of what the ring was built from */
    struct ring ring;
    struct server **servers; /* by the ring's numbers; NULL where an endpoint is of no use */
};

/* leases.c */
struct leases {
    struct lease_thread *thread;
    bool must_end;
    bool has_waited_in_vain;
};

/* renewals.c */
struct renewals {
    struct list claims;
    pthread_cond_t changed;
    pthread_t thread;
    bool has_thread;
    bool is_idle;
};

struct covey_client {
    /* A near hit reads these and nothing below. They seldom change. */
    struct fork_guard fork_guard;
    _Atomic(struct near *) near;
    _Atomic(micros) timeout;
    uint64_t identity; /* outcome.c, like the next two */
    atomic_bool has_failed_write;
    atomic_bool outcome_unknown;

    alignas(64) _Atomic(uint64_t) last_id;
    pthread_mutex_t lock;
    void *zmq; /* NULL until the first request, and the poller is closed until then */
    struct poller poller;
    struct credentials credentials;
    int most_sockets;
    bool routes;
    bool is_closing;

    struct list servers; /* the seeds come first */
    size_t seed_count;
    struct server *current; /* the seed that is tried first */
    struct list connections;
    micros restart_end; /* until when a node that has stopped is expected back */
    micros outage_end;  /* until when all nodes count as silent, unless one is heard */

    struct members members;
    struct leases leases;
    struct renewals renewals;
};

/* NULL if there is none. A forked child hears no recalls, so it has none. */
static inline struct near *near_of(covey_client *client) {
    struct near *near = client->near;
    return near && !fork_guard_is_tripped(&client->fork_guard) ? near : NULL;
}

#endif
