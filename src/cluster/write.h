/* A request that changes what a key's owner holds, as the cluster is given it: a write, or a use of
 * a claim's token, which goes the same way but invalidates nothing. */
#ifndef COVEY_CLUSTER_WRITE_H
#define COVEY_CLUSTER_WRITE_H

#include "cache/answer.h"
#include "cache/work.h"
#include "wire/peer.h"
#include "wire/request.h"

enum write_kind {
    WRITE_SET,
    WRITE_DELETE,
    WRITE_FLUSH,
    WRITE_SWAP,
    WRITE_RENEW,
    WRITE_FILL,
    WRITE_RELEASE,
    WRITE_KIND_COUNT,
};

/* What each kind is called on the wire. */
struct write_names {
    enum op op;
    enum peer_op peer_op;
    const char *flag; /* the field of the result that has `succeeded`, or NULL */
};

static inline const struct write_names *write_names(enum write_kind kind) {
    static const struct write_names names[WRITE_KIND_COUNT] = {
        [WRITE_SET] = {OP_SET, PEER_WRITE, NULL},
        [WRITE_DELETE] = {OP_DELETE, PEER_WRITE, NULL},
        [WRITE_FLUSH] = {OP_FLUSH, PEER_DROP, NULL},
        [WRITE_SWAP] = {OP_SWAP, PEER_SWAP, "swapped"},
        [WRITE_RENEW] = {OP_RENEW, PEER_RENEW, "held"},
        [WRITE_FILL] = {OP_FILL, PEER_FILL, "kept"},
        [WRITE_RELEASE] = {OP_RELEASE, PEER_RELEASE, NULL},
    };
    return &names[kind];
}

static inline bool write_uses_token(enum write_kind kind) {
    return kind >= WRITE_RENEW;
}

/* Applying one of these late, or twice, could undo a later write. */
static inline bool write_stores(enum write_kind kind) {
    return kind == WRITE_SET || kind == WRITE_SWAP;
}

/* What only a swap and the uses of a token have. */
struct write_condition {
    covey_bytes expected;
    bool expects_absent;
    bool removes; /* the swap has no value */
    uint64_t token;
    micros hold;
};

struct write {
    struct task done; /* the caller sets `run`, which is called exactly once, by the deadline */
    struct group *group;
    enum write_kind kind;
    const covey_bytes *keys; /* these and the values are needed during cluster_write only */
    size_t key_count;
    covey_bytes value; /* it must have passed write_check */
    struct write_condition condition;
    micros ttl; /* or TTL_OF_GROUP */
    micros deadline;
    bool skips_owner; /* every node is making this same delete or flush, so it goes to no owner */

    /* For `done`, which owns them. */
    struct answer outcome; /* a status; a failure's message, or what the key holds after a swap */
    covey_names *unreached;
    bool succeeded;        /* a swap was made, a claim is held, or a fill was kept */
    bool may_have_applied; /* if it is false after a failure, nothing has changed or will */
};

/* Refuses a write that its group cannot take: a value that is too large, or a swap beside a source.
 * The keys must be valid. */
covey_status write_check(const struct write *write, covey_error *error);

static inline void write_release(struct write *write) {
    answer_release(&write->outcome);
    covey_names_destroy(write->unreached);
    write->unreached = NULL;
}

/* Writes the reply to a write that is done. `tells_refusal` adds whether a failure has changed
 * nothing. A peer is not sent back the value that it has swapped in. */
void write_put_reply(struct buffer *reply, uint64_t id, const struct write *write, bool is_for_peer,
                     bool tells_refusal);

#endif
