/* The read path, top to bottom.
 *
 * Whatever is in a stripe (an entry, a flight, a hot copy) is reached by every write to its key
 * before that write is answered. So a read may use what it finds without asking who the owner is,
 * and needs a route only to start something new.
 *
 * A waiting read is in the stripe's deadlines and in exactly one list of waiters. */
#include "cache/group.h"

static uint64_t version_of(struct stripe *stripe, uint64_t hash) {
    return stripe->group->cache->first_version + *writes_to(stripe, hash);
}

static bool is_within(const covey_value *entry, micros window, micros now) {
    return entry && !entry->absent && now < entry_expires(entry) + window;
}

/* A fresh entry, or for a client a hot copy. */
static bool answer_from_memory(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                               covey_bytes key, bool from_peer, struct answer *answer) {
    covey_value *entry = shard_find(stripe->shard, hash, key);
    if (entry && work->now < entry_expires(entry)) {
        shard_touch(stripe->shard, entry);
        *answer = entries_answer(entry, work->now);
    } else if (from_peer || !hot_answer(work, stripe, hash, key, answer)) {
        return false;
    }
    count(stripe, from_peer ? COUNTER_PEER_HITS : COUNTER_HITS);
    return true;
}

/* An expired value, while a refresh runs or while the source is being left in peace. */
static bool answer_stale(struct deferred_work *work, struct stripe *stripe, const struct read *read,
                         struct answer *answer) {
    const struct policy *policy = policy_of(stripe);
    covey_value *entry = entries_find(work, stripe, read->hash, read->key);
    bool backoff = entry && ttl_set_has(&stripe->backoff, read->hash, work->now);
    if (is_within(entry, policy->stale_while_revalidate, work->now)) {
        if (!backoff && !group_is_full(stripe->group) &&
            !flight_waiters(stripe, read->hash, read->key))
            flight_start(work, stripe, read->hash, read->key, NO_PEER);
        count(stripe, COUNTER_STALE_HITS);
    } else if (backoff && is_within(entry, policy->stale_if_error, work->now)) {
        count(stripe, COUNTER_STALE_ERRORS);
    } else {
        return false;
    }
    shard_touch(stripe->shard, entry);
    count(stripe, read->from_peer ? COUNTER_PEER_HITS : COUNTER_HITS);
    *answer = entries_answer(entry, work->now);
    return true;
}

/* What can be said at once of a key that is this node's and is not fresh in memory. */
static bool answer_here(struct deferred_work *work, struct stripe *stripe, const struct read *read,
                        peer_id previous, struct answer *answer) {
    if (read->version == version_of(stripe, read->hash)) {
        *answer = (struct answer){.same = true};
        return true;
    }
    if (answer_stale(work, stripe, read, answer))
        return true;
    *answer = (struct answer){.status = COVEY_NOT_FOUND, .expires = work->now};
    return !stripe->group->settings.has_source && previous == NO_PEER;
}

/* The list that the read should wait in; NULL if there is no room for a new flight or fetch. */
static struct list *queue_for(struct deferred_work *work, struct stripe *stripe,
                              const struct read *read, struct route route) {
    struct list *waiters = flight_waiters(stripe, read->hash, read->key);
    if (waiters) {
        count(stripe, COUNTER_COALESCED);
        return waiters;
    }
    switch (route.kind) {
    case ROUTE_HERE:
        return flight_start(work, stripe, read->hash, read->key, route.peer);
    case ROUTE_PEER:
        return fetch_join(work, stripe, read->hash, read->key);
    default:
        return &stripe->held;
    }
}

/* A peer's client is not told no_group, for its own node has the group. */
static struct answer group_is_gone(const struct read *read) {
    return answer_failure(read->from_peer ? COVEY_UNAVAILABLE : COVEY_NO_GROUP,
                          "group %s has been removed%s", read->group->name,
                          read->from_peer ? " from the owner" : "");
}

/* Returns true with the answer, or false once the read is in a list of waiters. */
static bool answer_or_queue(struct deferred_work *work, struct stripe *stripe, struct read *read,
                            struct answer *answer) {
    /* Taken now, so that a write during the wait shows as a difference. */
    read->answer.version = version_of(stripe, read->hash);
    if (answer_from_memory(work, stripe, read->hash, read->key, read->from_peer, answer)) {
        if (read->peer != NO_PEER)
            answer->lease =
                lease_grant(stripe, read->hash, read->key, read->peer, work->now, answer->expires);
        return true;
    }
    if (stripe->group->cache->stopping) {
        *answer = answer_failure(COVEY_UNAVAILABLE, "the node is stopping");
        answer->unfinished = true;
        return true;
    }
    if (!stripe->group->open) {
        *answer = group_is_gone(read);
        return true;
    }
    struct route route = route_of(stripe, read->key, read->from_peer);
    work->foreign |= route.foreign;
    if (route.kind == ROUTE_HERE && answer_here(work, stripe, read, route.peer, answer))
        return true;
    struct list *waiters = read->must_not_wait ? NULL : queue_for(work, stripe, read, route);
    if (waiters) {
        list_append(waiters, &read->done.link);
        return false;
    }
    if (read->must_not_wait || group_is_full(stripe->group))
        *answer = answer_failure(COVEY_OVERLOADED, TOO_MANY_WAITING, stripe->group->name);
    else
        *answer = (struct answer){.status = COVEY_OVERLOADED}; /* out of memory */
    count(stripe, COUNTER_OVERLOADS);
    return true;
}

static void deliver(struct deferred_work *work, struct read *read, struct answer answer) {
    answer.version = read->answer.version;
    read->answer = answer;
    work_defer(work, &read->done);
}

void cache_prefetch(struct group *group, const covey_bytes *keys, size_t count) {
    store_prefetch(group->store, keys, count);
}

bool cache_hit(struct deferred_work *work, struct group *group, covey_bytes key,
               struct answer *answer) {
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    bool hit = answer_from_memory(work, stripe, hash, key, false, answer);
    if (hit)
        count(stripe, COUNTER_GETS);
    stripe_unlock(stripe);
    return hit;
}

void cache_read(struct deferred_work *work, struct read *read) {
    read->hash = store_hash(read->group->store, read->key);
    struct stripe *stripe = stripe_lock(read->group, read->hash);
    count(stripe, read->from_peer ? COUNTER_PEER_REQUESTS : COUNTER_GETS);
    struct answer answer;
    bool answered = answer_or_queue(work, stripe, read, &answer);
    if (answered) {
        deliver(work, read, answer);
    } else {
        timers_add(&stripe->deadlines, &read->deadline, read->deadline.due);
        cache_wake_by(work->cache, read->deadline.due);
    }
    stripe_unlock(stripe);
    if (answered && answer.lease) /* the record of it counts against the budget */
        entries_trim(work, read->group, 0);
}

void read_finish(struct deferred_work *work, struct stripe *stripe, struct read *read,
                 struct answer answer) {
    list_remove(&read->done.link);
    timers_remove(&stripe->deadlines, &read->deadline);
    deliver(work, read, answer);
}

void reads_finish(struct deferred_work *work, struct stripe *stripe, struct list *reads,
                  const struct answer *answer) {
    LIST_EACH (at, reads) {
        if (answer->stale && answer->via != VIA_PEER)
            count(stripe, COUNTER_STALE_ERRORS);
        read_finish(work, stripe, OWNER_OF(at, struct read, done.link), answer_share(answer));
    }
}

void reads_place(struct deferred_work *work, struct stripe *stripe, struct list *reads) {
    struct list moving; /* a read may well come back to the list that it left */
    list_init(&moving);
    list_move(&moving, reads);
    for (struct list *link; (link = list_take(&moving));) {
        struct read *read = OWNER_OF(link, struct read, done.link);
        struct answer answer;
        read->peer = NO_PEER; /* no lease: nothing here could make room for its record */
        if (answer_or_queue(work, stripe, read, &answer))
            read_finish(work, stripe, read, answer);
    }
}

bool read_fallback(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key, struct answer *answer) {
    covey_value *entry = entries_find(work, stripe, hash, key);
    if (!is_within(entry, policy_of(stripe)->stale_if_error, work->now))
        return false;
    *answer = entries_answer(entry, work->now);
    return true;
}

void reads_expire(struct deferred_work *work, struct stripe *stripe, micros due) {
    if (!timers_due(&stripe->deadlines, due))
        return;
    struct answer late = due == NEVER
                             ? answer_failure(COVEY_UNAVAILABLE, "the node is stopping")
                             : answer_failure(COVEY_TIMEOUT, "the key was not loaded in time");
    late.unfinished = true;
    for (struct timer *timer; (timer = timers_due(&stripe->deadlines, due));) {
        struct read *read = OWNER_OF(timer, struct read, deadline);
        struct answer answer;
        /* To this reader, a source that hangs has failed. */
        if (read_fallback(work, stripe, read->hash, read->key, &answer)) {
            stripe->counters.values[COUNTER_STALE_ERRORS] += answer.stale;
        } else {
            stripe->counters.values[COUNTER_TIMEOUTS] += !read->from_peer;
            answer = answer_share(&late);
        }
        read_finish(work, stripe, read, answer);
    }
    answer_release(&late);
}
