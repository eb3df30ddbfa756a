/* A get of one key or of many, or a claim. Hits are answered at once. If any key must wait, the
 * whole get is parked as one record, which counts against its group's limits (cache/budget.h). */
#ifndef COVEY_SERVICE_GET_H
#define COVEY_SERVICE_GET_H

#include "service/service.h"

#include <pthread.h>

struct get_item {
    covey_bytes key;
    /* Zero it. For a key that could not be decoded, put the failure here instead. */
    struct answer answer;
    uint64_t hash; /* of the key, by cache_hash; 0 if it is not known yet */
};

/* The parked gets of one caller, so that they can be cancelled. It must outlive them. */
struct parked_gets {
    pthread_mutex_t lock; /* taken before a stripe's */
    struct list list;
};

struct get {
    struct group *group;
    struct get_item *items;
    size_t count;   /* at most LIMIT_KEYS */
    micros timeout; /* 0 for the default */
    micros hold;    /* for a claim, which has one key: how long a token lasts; else 0 */
    uint64_t lease; /* the client's, or 0; each answer's `lease` then says how long to keep it */
    bool at_once;   /* a key that would have to wait gets an answer that is `unfinished` instead */
    const struct get_handler *handler;
    void *context;              /* for the handler's `park` */
    struct parked_gets *caller; /* NULL if it cannot be cancelled */

    /* Set by service_get: */
    bool is_parked;
    uint64_t holder; /* 0 if the lease is no good here, and the answers' `lease` means nothing */
    size_t size;     /* of a reply with the answers so far, in bytes */
};

/* How an entrance answers later. */
struct get_handler {
    size_t state_size; /* room in the record, for what it needs to remember */
    /* Fills in the state, during service_get. It may refuse the get instead. */
    covey_status (*park)(void *state, const struct get *get, covey_error *error);
    /* Runs once, by the deadline, from some thread's work_finish. With a `failure`, the items are
     * not to be used. Otherwise their answers are borrowed, and so is the key of a lone item. */
    void (*finish)(void *state, const struct get *get, const covey_error *failure, micros now);
};

/* If this gives COVEY_OK and the get is not parked, each item has its answer, and the caller ends
 * with get_release. Otherwise the items hold nothing. The keys are needed during the call only. */
covey_status service_get(struct service *service, struct deferred_work *work, struct get *get,
                         covey_error *error);
void get_release(struct get *get);

/* The first step of service_get alone. For a miss it returns false and has done nothing. */
bool service_hit(struct service *service, struct deferred_work *work, struct group *group,
                 struct get_item *item);

void parked_gets_init(struct parked_gets *gets);
void parked_gets_destroy(struct parked_gets *gets);
bool parked_gets_any(struct parked_gets *gets);
/* Fails the keys that still wait, so that their gets finish. The loads go on, for whoever asks
 * next. A NULL `why` says that the caller has gone. It stops after the get with which it has
 * covered `enough` keys, and returns how many it has covered. */
size_t parked_gets_cancel(struct parked_gets *gets, struct deferred_work *work,
                          const covey_error *why, size_t enough);

#endif
