/* What client_lease.c and client_recall.c share. Private to src/cache.
 *
 * One mutex covers it. That is taken after the cluster's lock, and before a stripe's. */
#ifndef COVEY_CACHE_CLIENT_STATE_H
#define COVEY_CACHE_CLIENT_STATE_H

#include "base/keymap.h"
#include "base/timers.h"
#include "cache/client_copies.h"
#include "wire/reply_path.h"

#include <pthread.h>

struct client_lease {
    /* client_lease.c */
    struct keyed keyed; /* the hash is its number */
    struct list link;   /* in its slot */
    struct reply_path *path;
    unsigned slot;
    micros until;
    /* client_recall.c */
    struct timer timer;
    uint64_t serial;         /* of its last recall */
    struct list unconfirmed; /* recalls, oldest first */
    bool is_ending;          /* it gets no more time and no more copies */
};

struct client_leases {
    pthread_mutex_t lock;
    struct cache_context *context;
    /* client_lease.c */
    struct keymap by_number;
    struct list slots[HOLDER_SLOTS];
    size_t slot_sizes[HOLDER_SLOTS];
    unsigned last_slot;
    uint64_t random;
    struct list groups;            /* those with a near_lease */
    uint64_t digest;               /* of their names */
    atomic_uint_least64_t version; /* rises when they change */
    micros length;                 /* their shortest near_lease, or 0 */
    micros former_length;          /* the longest under earlier versions, while leases are ending */
    micros term;                   /* of a lease that is granted now; 0 if none may be */
    bool has_records;
    bool stopped;
    micros abandoned_until; /* when the leases end that were running at the stop */
    /* client_recall.c */
    struct timers lease_timers;
    struct timers wait_timers;
    struct keymap open_keys;
    size_t ending;
    uint64_t lapses;
};

struct near_group {
    /* client_lease.c */
    struct list link;
    struct group *group;
    _Atomic(micros) lease;
    atomic_bool was_used; /* once set, it stays so */
    /* client_recall.c: those that are open */
    struct list key_recalls;
    struct list group_recalls;
};

#endif
