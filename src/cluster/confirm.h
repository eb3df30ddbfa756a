/* The reply to a peer's drop or recall, which waits for this node's clients. Private to
 * src/cluster.
 *
 * A silent client must not make this node seem to have missed the write. So after the `patience`
 * that the peer has named, the reply says how much longer the peer is to wait by itself. */
#ifndef COVEY_CLUSTER_CONFIRM_H
#define COVEY_CLUSTER_CONFIRM_H

#include "cluster/incoming.h"

struct confirmation {
    struct group *group; /* or NULL */
    const covey_bytes *keys;
    size_t key_count;
    micros fence; /* for a peer that has none of its own */
    bool leased;  /* this and the next are for a drop */
    bool gave;
};

/* Recalls the keys from the clients, and then replies. It needs no lock. */
void confirm(const struct incoming_call *incoming, const struct confirmation *confirmation);

#endif
