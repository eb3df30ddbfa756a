/* A write on its way through the cluster. Private to src/cluster. */
#ifndef COVEY_CLUSTER_CHANGE_H
#define COVEY_CLUSTER_CHANGE_H

#include "cache/client_recall.h"
#include "cluster/components.h"
#include "cluster/write.h"
#include "membership/calls.h"

#define MOST_WRITE_BYTES (128 * MIB) /* in all changes together */

/* It has its own copy of the keys, because it goes on after the caller's deadline: a node that was
 * missed must still be recorded. */
struct change {
    /* change.c writes these. */
    struct cluster *cluster;
    struct write *write; /* NULL once it has been answered, or if nobody waits */
    struct timer deadline;
    struct group *group;
    enum write_kind kind;
    covey_value *entry;    /* the value, if it has one */
    covey_value *expected; /* by a swap; NULL for an absent key */
    uint64_t token;
    micros hold;
    micros ttl;
    micros began;
    bool skips_owner;
    unsigned parts;
    struct answer outcome;
    covey_names *unreached;
    size_t size;

    /* Whichever file applies or forwards a part writes these; see struct write. */
    bool succeeded;
    bool waited_for_clients;
    unsigned attempts; /* those that may have been applied */

    /* serve_write.c writes these. The last three show whether the sender has given up on a set. */
    bool from_peer;
    peer_id sender;
    uint64_t sender_epoch;
    micros apply_by;

    /* Set by change_new. */
    size_t key_count;
    covey_bytes keys[];
};

struct part;
typedef void part_action(struct part *part, struct deferred_work *work);

/* Those keys of a change that go to one node; for a flush, none. */
struct part {
    struct change *change; /* set by part_new */
    /* Set by route_write.c, for the files below it that make a part wait. */
    part_action *route_again;

    /* For route_write.c and forward.c: */
    struct list link;
    struct peer_call forward;
    struct lost_set {
        peer_id peer; /* NO_PEER unless a set is on its way there, or may be */
        unsigned runs;
        uint64_t epoch;
        micros until;
    } lost;

    /* For invalidate.c: */
    unsigned calls;        /* awaiting a reply */
    bool recalling;        /* the last round has begun */
    bool leased;           /* some node may have granted a hot copy */
    bool is_replay;        /* it is for one peer that missed it */
    bool redo;             /* that peer may have passed the old value on, so all must drop it */
    uint64_t peer_changes; /* when the last round of drops began */
    uint64_t last_lease;
    uint64_t serial; /* this node's, when it applied the part */
    struct recall_wait clients;

    /* For open_writes.c: */
    struct open_write {
        struct list link;
        uint64_t epoch; /* this and the serial are from when it opened */
        uint64_t serial;
        size_t recorded; /* of its keys */
    } open;

    /* For swap.c. route_write.c takes it out of the waiting swaps, and invalidate.c reads the
     * offer. */
    struct swap_progress {
        struct list link;
        unsigned rounds; /* since it last started over */
        unsigned calls;
        bool is_spoiled;
        bool is_unsure;   /* some peer has not said whether it is busy */
        uint64_t version; /* this and the next are from the start of the first round */
        uint64_t arrivals;
        micros paused_until;
        struct answer offer;
    } swap;

    /* change.c fills these in, and route_write.c divides them. */
    size_t key_count;
    covey_bytes keys[];
};

/* To free(). NULL when out of memory. */
struct changes *changes_new(void);
/* The size of all changes that have started. */
size_t changes_bytes(const struct cluster *cluster);
/* Answers the writes whose deadline is at or before `due`. Their changes go on. */
void changes_expire(struct cluster *cluster, struct deferred_work *work, micros due);

/* A change with no parts and nobody waiting, or NULL when out of memory. It needs no lock. */
struct change *change_new(struct cluster *cluster, const struct write *write, micros now);
/* Makes the change the cluster's. `write` is answered when the change ends, and may be NULL. The
 * change ends with its last part, but not before change_release. */
void change_start(struct change *change, struct write *write);
void change_release(struct change *change, struct deferred_work *work);

/* Lets go of a set's value once it is stored, so that waiting for peers takes little room. */
void change_release_value(struct change *change);
/* The first failure stands. It takes over the answer. */
void change_fail(struct change *change, struct answer failure);
void change_fail_for_time(struct change *change);
/* The result of a swap that was not made. It takes over the reference, which may be NULL. */
void change_take_conflict(struct change *change, covey_value *held);
/* Adds the nodes that an owner has listed as unreached. */
void change_take_unreached(struct change *change, const msgpack_object *names);

/* With room for `capacity` keys and none yet. When memory runs out, it fails the change. */
struct part *part_new(struct change *change, size_t capacity);
/* A part with all of the change's keys. */
struct part *part_whole(struct change *change);
void part_end(struct part *part, struct deferred_work *work);
/* Lists the peer as unreached, and remembers the part's keys for its return. */
void part_miss(struct part *part, struct peer *peer);
void put_part_keys(struct buffer *frame, const struct part *part);

#endif
