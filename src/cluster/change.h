/* A write on its way, for write.c, spread.c and debt.c. All of it is under the cluster's lock. */
#ifndef COVEY_CLUSTER_CHANGE_H
#define COVEY_CLUSTER_CHANGE_H

#include "cluster/state.h"

#define REPLAY_RETRY (250 * MILLISECOND)

/* It has its own copy of the keys, because it goes on after the caller's deadline: a node that was
 * missed must still be noted. */
struct change {
    struct cluster *cluster;
    struct write *write; /* NULL once it has been answered, or if nobody waits */
    struct timer deadline;
    struct group *group;
    enum write_kind kind;
    covey_value *entry; /* of a set */
    micros ttl;
    micros began;

    bool skips_owner;
    bool from_peer;
    peer_id sender; /* with these two, a set that its sender has given up on can be told */
    uint64_t sender_epoch;

    unsigned parts;
    struct answer outcome;
    covey_names *unreached;
    size_t size;
    size_t key_count;
    covey_bytes keys[];
};

/* Those keys of a change that go to one node; for a flush, none. */
struct part {
    struct change *change;
    struct list link;
    struct peer_call forward;

    unsigned notices; /* awaiting a reply */
    bool recalling;   /* the last round has begun */
    bool leased;      /* some node may have granted a hot copy */
    bool is_late;     /* it is for one peer that missed it */
    bool redo;        /* the old value may have spread, so all must drop it */
    uint64_t arrivals;
    uint64_t last_lease;

    size_t key_count;
    covey_bytes keys[];
};

/* A change with no parts and nobody waiting, or NULL when out of memory. It needs no lock. */
struct change *change_new(struct cluster *cluster, const struct write *write, micros now);
/* Makes the change the cluster's, and holds it. */
void change_start(struct change *change);
/* Lets go of a set's value once it is stored, so that waiting for peers takes little room. */
void change_shed_value(struct change *change);
/* The first failure stands. It takes over the answer. */
void change_fail(struct change *change, struct answer failure);
/* Answers the waiting write with what is known so far. */
void change_answer(struct change *change, struct deferred_work *work);
/* A change ends with its last part. These two count as a part. */
void change_hold(struct change *change);
void change_release(struct change *change, struct deferred_work *work);

/* With room for `capacity` keys and none yet. When memory runs out, it fails the change. */
struct part *part_new(struct change *change, size_t capacity);
/* A part with all of the change's keys. */
struct part *part_whole(struct change *change);
void part_end(struct part *part, struct deferred_work *work);
/* Lists the peer as unreached, and remembers the part's keys for its return. */
void part_miss(struct part *part, struct peer *peer);
void put_part_keys(struct buffer *frame, const struct part *part);

/* spread.c */

/* Applies the part here, brings it to every other node that may hold its keys, and ends it.
 * `may_skip` says that a peer's promise covers these keys. */
void invalidate(struct part *part, struct deferred_work *work, bool may_skip);
/* Brings an old write to the one peer that missed it, and ends the part. */
void invalidate_late(struct part *part, struct deferred_work *work, struct peer *peer);

#endif
