/* A set, a delete, a flush or a swap, or a use of a claim's token. */
#ifndef COVEY_SERVICE_WRITE_H
#define COVEY_SERVICE_WRITE_H

#include "cluster/write.h"
#include "service/service.h"

struct write_request {
    struct group *group;
    enum write_kind kind;
    const covey_bytes *keys; /* these and the values are needed during service_write only */
    size_t key_count;
    covey_bytes value;
    struct write_condition condition;
    micros ttl;       /* 0 for the group's */
    micros timeout;   /* 0 for the default */
    bool from_source; /* the source is telling every node of this same change */
};

/* The caller provides it, and keeps it until `finish` runs. */
struct pending_write {
    /* Set by the caller. It runs once, by the deadline, from some thread's work_finish. It finds
     * the result in `write.outcome` and `write.unreached`, and ends with write_release. */
    void (*finish)(struct pending_write *pending, struct deferred_work *work);
    struct write write;
    struct service *service;
    struct open_request request;
};

/* A refusal too comes through `finish`. One bad key refuses the whole write, so that it is never
 * done in part. True if the write is over, and only `finish` is left for `work` to run. */
bool service_write(struct service *service, struct deferred_work *work,
                   const struct write_request *request, struct pending_write *pending);

/* For a write that is over: the caller takes the result now, and `finish` never runs. */
void service_take_write(struct pending_write *pending);

/* Refuses every write from now on, so that a stop leaves none with an unknown outcome. True once
 * those under way have ended. */
bool service_end_writes(struct service *service);

#endif
