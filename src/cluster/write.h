/* A set, delete or flush, as the cluster is given it. */
#ifndef COVEY_CLUSTER_WRITE_H
#define COVEY_CLUSTER_WRITE_H

#include "cache/answer.h"
#include "cache/work.h"

enum write_kind { WRITE_SET, WRITE_DELETE, WRITE_FLUSH };

struct write {
    struct task done; /* the caller sets `run`, which is called exactly once, by the deadline */
    struct group *group;
    enum write_kind kind;
    const covey_bytes *keys; /* these and the value are needed during cluster_write only */
    size_t key_count;
    covey_bytes value; /* it must have passed group_check_value */
    micros ttl;        /* or TTL_OF_GROUP */
    micros deadline;
    bool skips_owner; /* every node is making this same delete or flush, so it goes to no owner */

    struct answer outcome;  /* for `done`, which owns it: a status, and a message if it failed */
    covey_names *unreached; /* likewise */
};

static inline void write_release(struct write *write) {
    answer_release(&write->outcome);
    covey_names_destroy(write->unreached);
    write->unreached = NULL;
}

#endif
