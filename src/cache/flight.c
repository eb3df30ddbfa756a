/* Singleflight: one load of a key at a time, whose answer goes to all who wait for it.
 *
 * A write detaches the key's flight. Otherwise:
 *   1. the flight reads the old row;
 *   2. the application changes the row and deletes the key, and the delete is answered;
 *   3. a new reader joins the flight, or the flight ends and stores what it read.
 * A detached flight still answers its waiters, who all asked before the write, but it is out of the
 * table and keeps nothing. Peers among them are told, so that their new readers do not wait for it.
 * That also covers a load that revalidates: the expired value comes back only as its answer.
 *
 * While a flight is out with a peer or a source, only that party's answer ends it. */
#include "cache/flight.h"

#include "base/ttl_map.h"
#include "cache/budget.h"
#include "cache/entries.h"
#include "cache/keep.h"
#include "cache/waiters.h"

/* After a refresh fails, the stale value is served for this long before the next try. */
#define BACKOFF_AFTER_FAILURE SECOND
/* After a refresh times out, a retry that starts within this time keeps no reader waiting. */
#define OVERDUE_AFTER_TIMEOUT (10 * SECOND)
#define PEEK_TIMEOUT (250 * MILLISECOND)

struct flight {
    struct keyed keyed;
    struct list link; /* in `attached`; empty once detached */
    struct group *group;
    struct list waiters; /* in the order in which they joined */
    bool is_loading;     /* and not peeking */
    bool is_overdue;
    bool keeps_nothing;
    atomic_bool reprioritize_due;
    atomic_uint references; /* one until it finishes, and one for each `reprioritize` */
    struct task reprioritize;
    union {
        struct peer_read peek; /* first, if there is a previous owner */
        covey_load load;
    };
    char key[];
};

struct flights {
    STRIPE_ALIGNED struct keymap by_key; /* the singleflight table: those that a reader may join */
    struct list attached;                /* the same flights */
    struct ttl_set backoffs;
    struct ttl_set timeouts; /* keys whose last refresh timed out */
};

static struct flights *flights_of(const struct stripe *stripe) {
    return &stripe->group->flights[stripe->index];
}

struct flights *flights_new(const struct group *group) {
    struct flights *flights = allocate_aligned(stripe_count(group) * sizeof *flights);
    for (unsigned i = 0; flights && i < stripe_count(group); i++) {
        list_init(&flights[i].attached);
        ttl_map_init(&flights[i].backoffs.map);
        ttl_map_init(&flights[i].timeouts.map);
    }
    return flights;
}

bool flight_is_backing_off(const struct stripe *stripe, uint64_t hash, micros now) {
    return ttl_set_has(&flights_of(stripe)->backoffs, hash, now);
}

bool flight_is_overdue(struct stripe *stripe, uint64_t hash, covey_bytes key, micros now) {
    const struct flight *flight = flight_find(stripe, hash, key);
    return flight ? flight->is_overdue : ttl_set_has(&flights_of(stripe)->timeouts, hash, now);
}

void flights_expire_backoffs(struct stripe *stripe, micros now) {
    ttl_set_expire(&flights_of(stripe)->timeouts, now);
    ttl_set_expire(&flights_of(stripe)->backoffs, now);
}

static size_t size_of(covey_bytes key) {
    return sizeof(struct flight) + key.size;
}

static bool is_attached(const struct flight *flight) {
    return !list_is_empty(&flight->link);
}

static void detach(struct stripe *stripe, struct flight *flight) {
    if (is_attached(flight))
        keymap_remove(&flights_of(stripe)->by_key, &flight->keyed);
    list_remove(&flight->link);
}

static void release(struct flight *flight) {
    if (--flight->references == 0)
        group_free(flight->group, flight, size_of(flight->keyed.key));
}

static void reprioritize(struct task *task, struct deferred_work *work) {
    (void)work;
    struct flight *flight = OWNER_OF(task, struct flight, reprioritize);
    const struct cache_host *host = &flight->group->context->host;
    flight->reprioritize_due = false;
    host->reprioritize(host->context, flight->group, &flight->load);
    release(flight);
}

static void set_wanted_until(struct deferred_work *work, struct flight *flight, micros until) {
    flight->load.wanted_until = until;
    if (flight->load.queue && !atomic_exchange(&flight->reprioritize_due, true)) {
        flight->references++;
        work_defer(work, &flight->reprioritize);
    }
}

void flight_join(struct deferred_work *work, struct flight *flight, struct read *read) {
    if (!read->flight)
        list_append(&flight->waiters, &read->done.link);
    read->flight = flight;
    if (!flight->is_loading)
        return;
    covey_load *load = &flight->load;
    micros due = read->deadline.due;
    if (due > load->wanted_until) {
        set_wanted_until(work, flight, due);
    } else if (load->hurry_by <= work->now || due < load->hurry_by) {
        load->hurry_by = due;
        set_wanted_until(work, flight, load->wanted_until);
    }
}

/* While others wait, `wanted_until` stays: it is too late only after a cancel, and finding the
 * right time would take a pass over them all. */
void flight_leave(struct deferred_work *work, struct read *read) {
    struct flight *flight = read->flight;
    list_remove(&read->done.link);
    read->flight = NULL;
    if (flight && flight->is_loading && list_is_empty(&flight->waiters))
        set_wanted_until(work, flight, 0);
}

void flight_set_overdue(struct flight *flight) {
    flight->is_overdue = true;
}

static void pin_expired(struct flight *flight, const struct stored *entry) {
    covey_value *expired = entry && stored_validator(entry).size ? stored_share(entry) : NULL;
    if (expired && group_pin_expired(flight->group, entry_cost(expired)))
        flight->load.expired = expired;
    else
        covey_value_release(expired);
}

static void unpin_expired(struct flight *flight) {
    if (!flight->load.expired)
        return;
    group_unpin_expired(flight->group, entry_cost(flight->load.expired));
    covey_value_release(flight->load.expired);
    flight->load.expired = NULL;
}

static void begin_load(struct deferred_work *work, struct stripe *stripe, struct flight *flight) {
    load_init(&flight->load, flight->keyed.key, policy_of(stripe)->max_value);
    flight->is_loading = true;
    flight->load.arena = store_arena(flight->group->store);
    flight->load.asked = work->now;
    struct stored *entry = shard_find(stripe->shard, flight->keyed.hash, flight->keyed.key);
    flight->load.is_refresh = entry && !entry->must_revalidate;
    flight->load.wants_validator = policy_grace(policy_of(stripe)) > 0;
    pin_expired(flight, entry);
    LIST_EACH (at, &flight->waiters)
        flight_join(work, flight, waiter_at(at));
    list_append(&work->loads, &flight->load.link);
    count(stripe, COUNTER_LOADS);
}

/* Answers the waiters and frees the flight. It takes over the answer. */
static void finish(struct deferred_work *work, struct stripe *stripe, struct flight *flight,
                   struct answer answer) {
    detach(stripe, flight);
    waiters_finish(work, stripe, &flight->waiters, &answer);
    answer_release(&answer);
    release(flight);
}

struct flight *flight_find(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct keyed *found = keymap_find(&flights_of(stripe)->by_key, hash, key);
    return found ? OWNER_OF(found, struct flight, keyed) : NULL;
}

struct flight *flight_start(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                            covey_bytes key, struct route route) {
    struct flight *flight = group_allocate(stripe->group, size_of(key));
    if (!flight)
        return NULL;
    flight->keyed = (struct keyed){.hash = hash, .key = bytes_copy(flight->key, key)};
    flight->group = stripe->group;
    flight->is_overdue = ttl_set_has(&flights_of(stripe)->timeouts, hash, work->now);
    flight->keeps_nothing = route.keeps_nothing;
    flight->references = 1;
    flight->reprioritize.run = reprioritize;
    list_init(&flight->waiters);
    keymap_add(&flights_of(stripe)->by_key, &flight->keyed);
    list_append(&flights_of(stripe)->attached, &flight->link);
    if (route.peer == NO_PEER) {
        begin_load(work, stripe, flight);
    } else {
        flight->peek = (struct peer_read){.group = stripe->group,
                                          .key = flight->keyed.key,
                                          .hash = hash,
                                          .peer = route.peer,
                                          .peek = true,
                                          .sent = work->now,
                                          .deadline = work->now + PEEK_TIMEOUT};
        list_append(&work->peer_reads, &flight->peek.link);
    }
    return flight;
}

static void overtake(struct deferred_work *work, struct stripe *stripe, struct flight *flight) {
    detach(stripe, flight);
    LIST_EACH (at, &flight->waiters) {
        struct read *read = waiter_at(at);
        if (read->overtaken)
            read->overtaken(read, work);
    }
}

void flight_detach(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key) {
    struct keyed *found = keymap_find(&flights_of(stripe)->by_key, hash, key);
    if (found)
        overtake(work, stripe, OWNER_OF(found, struct flight, keyed));
}

/* A write may miss a flight that keeps nothing. So a reader joins one only after finding, since it
 * began, that there is still no owner to have answered such a write. */
struct flight *flight_to_join(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                              covey_bytes key, struct route route) {
    struct flight *flight = flight_find(stripe, hash, key);
    if (!flight || !flight->keeps_nothing || route.keeps_nothing)
        return flight;
    if (route.kind == ROUTE_HERE) /* to make way for one that is kept */
        overtake(work, stripe, flight);
    return NULL;
}

void flights_detach_unkept(struct deferred_work *work, struct stripe *stripe) {
    LIST_EACH (at, &flights_of(stripe)->attached) {
        struct flight *flight = OWNER_OF(at, struct flight, link);
        if (flight->keeps_nothing)
            overtake(work, stripe, flight);
    }
}

void flights_detach(struct deferred_work *work, struct stripe *stripe, bool only_foreign) {
    LIST_EACH (at, &flights_of(stripe)->attached) {
        struct flight *flight = OWNER_OF(at, struct flight, link);
        if (!only_foreign || route_of(stripe, flight->keyed.key, false).kind != ROUTE_HERE)
            overtake(work, stripe, flight);
    }
}

void flights_detach_started(struct deferred_work *work, struct stripe *stripe) {
    LIST_EACH (at, &flights_of(stripe)->attached) {
        struct flight *flight = OWNER_OF(at, struct flight, link);
        if (flight->is_loading && flight->load.started)
            overtake(work, stripe, flight);
    }
}

struct stripe *flight_resubmit(struct deferred_work *work, covey_load *load, struct list *orphans) {
    struct flight *flight = OWNER_OF(load, struct flight, load);
    struct stripe *stripe = stripe_lock(flight->group, flight->keyed.hash);
    if (flight->group->settings.has_source) {
        load->max_value = policy_of(stripe)->max_value;
        list_append(&work->loads, &load->link);
    } else {
        list_move(orphans, &flight->waiters);
        unpin_expired(flight);
        detach(stripe, flight);
        release(flight);
    }
    return stripe;
}

/* To a claim, a key that is not found means that it may now have a token. */
static void resume_claims(struct flight *flight, struct list *orphans) {
    LIST_EACH (at, &flight->waiters) {
        if (waiter_at(at)->hold) {
            waiter_at(at)->has_peeked = true;
            list_remove(at);
            list_append(orphans, at);
        }
    }
}

size_t flight_peeked(struct deferred_work *work, struct stripe *stripe, struct peer_read *peer_read,
                     const struct answer *answer, struct list *orphans) {
    struct flight *flight = OWNER_OF(peer_read, struct flight, peek);
    struct group *group = flight->group;
    uint64_t hash = flight->keyed.hash;
    bool usable = answer && !answer_failed(answer) && !answer->unfinished && is_attached(flight);
    size_t added = usable ? keep_peeked(work, stripe, hash, flight->keyed.key, answer) : 0;

    /* The key may also have come by a hand-off or a set since the flight began. */
    struct stored *entry = shard_find(stripe->shard, hash, flight->keyed.key);
    if (entry && work->now < stored_expires(entry)) {
        struct answer found;
        entries_answer(entry, work->now, &found);
        found.via = added ? VIA_PEER : VIA_CACHE;
        finish(work, stripe, flight, found);
    } else if (group->settings.has_source) {
        if (entry && is_attached(flight)) /* there is now a stale value, which they may take */
            list_move(orphans, &flight->waiters);
        begin_load(work, stripe, flight);
    } else {
        if (!group->open) /* the waiters are told so, and not that the key is missing */
            list_move(orphans, &flight->waiters);
        resume_claims(flight, orphans);
        finish(work, stripe, flight,
               (struct answer){.status = COVEY_NOT_FOUND, .expires = work->now});
    }
    return added;
}

static void back_off(struct stripe *stripe, uint64_t hash, covey_status failure, micros now) {
    ttl_set_add(&flights_of(stripe)->backoffs, hash, now + BACKOFF_AFTER_FAILURE);
    if (failure == COVEY_TIMEOUT)
        ttl_set_add(&flights_of(stripe)->timeouts, hash, now + OVERDUE_AFTER_TIMEOUT);
}

static void finish_load(struct deferred_work *work, struct flight *flight) {
    struct group *group = flight->group;
    uint64_t hash = flight->keyed.hash;
    size_t added = 0;
    unpin_expired(flight);
    struct stripe *stripe = stripe_lock(group, hash);
    struct answer answer = answer_of_load(work, stripe, &flight->load);
    ttl_set_remove(&flights_of(stripe)->timeouts, hash);
    /* too_large is an answer of sorts: the value has changed, so the old one is no fallback. */
    if (answer_failed(&answer) && answer.status != COVEY_TOO_LARGE) {
        if (is_attached(flight) && shard_find(stripe->shard, hash, flight->keyed.key))
            back_off(stripe, hash, answer.status, work->now);
        struct answer fallback;
        if (entries_fallback(work, stripe, hash, flight->keyed.key, &fallback)) {
            answer_release(&answer);
            answer = fallback;
        }
    } else if (is_attached(flight) && !flight->keeps_nothing) {
        added = keep_loaded(work, stripe, hash, flight->keyed.key, answer);
    }
    finish(work, stripe, flight, answer);
    stripe_unlock(stripe);
    if (added)
        entries_trim(work, group, added);
}

void flights_loaded(struct deferred_work *work, struct list *loads) {
    for (struct list *link; (link = list_take(loads));) {
        struct flight *flight = OWNER_OF(link, struct flight, load.link);
        LOG_TRACE(flight->group->context->host.log, "load %s %s: %s in %.1f ms",
                  flight->group->name, quote(flight->keyed.key).text,
                  covey_status_name(flight->load.status),
                  (double)(work->now - flight->load.asked) / MILLISECOND);
        finish_load(work, flight);
    }
}

void flights_submit(struct deferred_work *work) {
    while (!list_is_empty(&work->loads)) {
        struct group *group = OWNER_OF(work->loads.next, struct flight, load.link)->group;
        const struct cache_host *host = &group->context->host;
        struct list loads;
        list_init(&loads);
        LIST_EACH (at, &work->loads) {
            if (OWNER_OF(at, struct flight, load.link)->group == group) {
                list_remove(at);
                list_append(&loads, at);
            }
        }
        host->load(host->context, group, &loads);
        flights_loaded(work, &loads);
    }
}
