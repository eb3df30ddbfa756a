/* The read path, top to bottom.
 *
 * Whatever is in a stripe (an entry, a flight, a claim, a hot copy) is reached by every write to
 * its key before that write is answered. So a read may use what it finds without asking who the
 * owner is, and needs a route only to start something new. The exception is a flight that keeps
 * nothing: see flight_to_join. */
#include "cache/read.h"

#include "cache/budget.h"
#include "cache/claim.h"
#include "cache/entries.h"
#include "cache/fetch.h"
#include "cache/flight.h"
#include "cache/hot.h"
#include "cache/lease.h"
#include "cache/load.h"
#include "cache/versions.h"
#include "cache/waiters.h"

#include <stdio.h>

static bool answer_from_copy(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                             covey_bytes key, struct answer *answer) {
    enum hot_result result = hot_answer(stripe, hash, key, work->now, answer);
    if (result == HOT_HIT_AND_RENEW)
        fetch_renew(work, stripe, hash, key);
    return result != HOT_MISS;
}

/* A fresh entry, or for a client a hot copy. */
static bool answer_from_memory(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                               covey_bytes key, bool from_peer, struct answer *answer) {
    struct stored *entry = shard_find(stripe->shard, hash, key);
    if (entry && work->now < stored_expires(entry)) {
        shard_touch(stripe->shard, entry);
        entries_answer(entry, work->now, answer);
    } else if (from_peer || !answer_from_copy(work, stripe, hash, key, answer)) {
        return false;
    }
    count(stripe, from_peer ? COUNTER_PEER_HITS : COUNTER_HITS);
    return true;
}

/* An expired value: within stale_while_revalidate, or within stale_if_error if the refresh has
 * just failed or is overdue. */
static bool answer_stale(struct deferred_work *work, struct stripe *stripe, const struct read *read,
                         struct answer *answer) {
    const struct policy *policy = policy_of(stripe);
    struct stored *entry = entries_find(work, stripe, read->hash, read->key);
    bool backoff = entry && flight_is_backing_off(stripe, read->hash, work->now);
    if (entry_is_within(entry, policy->stale_while_revalidate, work->now)) {
        count(stripe, COUNTER_STALE_HITS);
    } else if (entry_is_within(entry, policy->stale_if_error, work->now) &&
               (backoff || flight_is_overdue(stripe, read->hash, read->key, work->now))) {
        count(stripe, COUNTER_STALE_ERRORS);
    } else {
        return false;
    }
    if (!backoff && !group_is_full(stripe->group) && !flight_find(stripe, read->hash, read->key))
        flight_start(work, stripe, read->hash, read->key, (struct route){.kind = ROUTE_HERE});
    shard_touch(stripe->shard, entry);
    count(stripe, read->from_peer ? COUNTER_PEER_HITS : COUNTER_HITS);
    entries_answer(entry, work->now, answer);
    return true;
}

/* What can be said at once of a key that is this node's and is not fresh in memory. */
static bool answer_here(struct deferred_work *work, struct stripe *stripe, const struct read *read,
                        peer_id previous, struct answer *answer) {
    if (read->version == version_of(stripe, read->hash)) {
        *answer = (struct answer){.same = true};
        return true;
    }
    if (stripe->group->settings.has_source)
        return answer_stale(work, stripe, read, answer);
    *answer = (struct answer){.status = COVEY_NOT_FOUND, .expires = work->now};
    return previous == NO_PEER;
}

/* Without a source, nothing that a get does would ever replace a stale value. */
static bool takes_stale(const struct stripe *stripe, const struct read *read) {
    return stripe->group->settings.has_source || read->hold;
}

/* How long the read waits for a load: less than it might, if there is a stale value to take. */
static micros deadline_for_load(const struct stripe *stripe, const struct read *read, micros now) {
    const struct policy *policy = policy_of(stripe);
    if (policy->stale_wait == 0 || now + policy->stale_wait >= read->last_deadline ||
        !takes_stale(stripe, read))
        return read->last_deadline;
    const struct stored *entry = shard_find(stripe->shard, read->hash, read->key);
    return entry_is_within(entry, policy->stale_if_error, now) ? now + policy->stale_wait
                                                               : read->last_deadline;
}

/* Puts the read in the list that it should wait in. False if there is no room for a new flight or
 * fetch. */
static bool queue(struct deferred_work *work, struct stripe *stripe, struct read *read,
                  struct route route) {
    struct flight *flight = flight_to_join(work, stripe, read->hash, read->key, route);
    if (flight)
        count(stripe, COUNTER_COALESCED);
    else if (route.kind == ROUTE_HERE)
        flight = flight_start(work, stripe, read->hash, read->key, route);
    if (flight) {
        waiter_set_deadline(stripe, read, deadline_for_load(stripe, read, work->now));
        flight_join(work, flight, read);
        return true;
    }
    struct list *waiters = NULL;
    if (route.kind == ROUTE_HOLD)
        waiters = waiters_held(stripe);
    else if (route.kind == ROUTE_PEER && is_claim(stripe, read))
        waiters = fetch_claim(work, stripe, read);
    else if (route.kind == ROUTE_PEER)
        waiters = fetch_join(work, stripe, read->hash, read->key);
    if (waiters)
        list_append(waiters, &read->done.link);
    return waiters != NULL;
}

/* For a key that this node knows nothing of, it asks the previous owner before giving a token. */
static bool peeks_first(struct stripe *stripe, const struct read *read, struct route route) {
    return route.peer != NO_PEER && !read->has_peeked &&
           !claim_exists(stripe, read->hash, read->key) &&
           !shard_find(stripe->shard, read->hash, read->key);
}

/* Returns true with the answer, or false once the read waits for the holder of the claim. */
static bool claim_here(struct deferred_work *work, struct stripe *stripe, struct read *read,
                       struct route route, struct answer *answer) {
    if (route.is_parting) { /* the peer is about to learn of the new owner */
        *answer = answer_ask_again();
        return true;
    }
    if (route.keeps_nothing) { /* a write could miss the token */
        *answer = read->owner_lacks_group
                      ? answer_failure(COVEY_UNAVAILABLE, "the key's owner has no group %s",
                                       stripe->group->name)
                      : answer_failure(COVEY_UNAVAILABLE, "the node has no member list yet");
        return true;
    }
    struct list *waiters = claim_ask(work, stripe, read, answer);
    if (!waiters)
        return true;
    if (read->must_not_wait) {
        *answer = waiter_refusal(stripe, read);
        return true;
    }
    count(stripe, COUNTER_COALESCED);
    waiter_set_deadline(stripe, read, deadline_for_load(stripe, read, work->now));
    list_append(waiters, &read->done.link);
    return false;
}

/* A peer is to ask again. It is then refused as a whole, and loads the key itself. */
static struct answer group_is_gone(const struct read *read) {
    struct answer answer =
        answer_failure(COVEY_NO_GROUP, "group %s has been removed", read->group->name);
    answer.unfinished = read->from_peer;
    return answer;
}

/* An owner that lacks the group may gain it at any time, and write without telling this node. */
static struct route route_for(const struct stripe *stripe, const struct read *read) {
    struct route route = route_of(stripe, read->key, read->from_peer);
    return route.kind == ROUTE_PEER && read->owner_lacks_group
               ? (struct route){ROUTE_HERE, .keeps_nothing = true}
               : route;
}

/* Returns true with the answer, or false once the read is in a list of waiters. */
static bool answer_or_queue(struct deferred_work *work, struct stripe *stripe, struct read *read,
                            struct answer *answer) {
    /* Taken now, so that a write during the wait shows as a difference. */
    read->answer.version = version_of(stripe, read->hash);
    if (answer_from_memory(work, stripe, read->hash, read->key, read->from_peer, answer)) {
        if (read->peer != NO_PEER && !answer_failed(answer))
            answer->lease =
                lease_grant(stripe, read->hash, read->key, read->peer, work->now, answer->expires);
        return true;
    }
    if (stripe->group->context->stopping) {
        *answer = answer_failure(COVEY_UNAVAILABLE, "the node is stopping");
        answer->unfinished = true;
        return true;
    }
    if (!stripe->group->open) {
        *answer = group_is_gone(read);
        return true;
    }
    struct route route = route_for(stripe, read);
    work->foreign |= route.foreign;
    if (route.kind == ROUTE_HERE && is_claim(stripe, read) && !peeks_first(stripe, read, route))
        return claim_here(work, stripe, read, route, answer);
    if (route.kind == ROUTE_HERE && answer_here(work, stripe, read, route.peer, answer))
        return true;
    if (!read->must_not_wait && queue(work, stripe, read, route))
        return false;
    *answer = waiter_refusal(stripe, read);
    return true;
}

uint64_t cache_hash(const struct group *group, covey_bytes key) {
    return store_hash(group->store, key);
}

void cache_prefetch(struct group *group, const uint64_t *hashes, size_t count, uint32_t writes) {
    store_prefetch(group->store, hashes, count, writes);
}

/* Most hits change nothing in the stripe, and so need not lock it. */
static bool hit_without_lock(struct shard *shard, covey_bytes key, uint64_t hash, micros now,
                             struct answer *answer) {
    struct read_slot *slot = shard_begin_read(shard);
    if (!slot)
        return false;
    const struct stored *entry = shard_find(shard, hash, key);
    bool hit = entry && now < stored_expires(entry) && !shard_needs_touch(shard, entry);
    if (hit)
        entries_answer(entry, now, answer);
    shard_end_read(slot, hit);
    return hit;
}

bool cache_hit(struct deferred_work *work, struct group *group, covey_bytes key, uint64_t hash,
               struct answer *answer) {
    if (hit_without_lock(store_shard_of(group->store, hash), key, hash, work->now, answer))
        return true;
    struct stripe *stripe = stripe_lock(group, hash);
    bool hit = answer_from_memory(work, stripe, hash, key, false, answer);
    if (hit)
        count(stripe, COUNTER_GETS);
    stripe_unlock(stripe);
    return hit;
}

bool cache_answer_at_once(struct deferred_work *work, struct group *group, covey_bytes key,
                          struct answer *answer) {
    const struct read read = {.group = group, .key = key, .hash = store_hash(group->store, key)};
    struct stripe *stripe = stripe_lock(group, read.hash);
    bool answered = answer_from_memory(work, stripe, read.hash, key, false, answer);
    if (!answered && !group->settings.has_source && group->open && !group->context->stopping) {
        struct route route = route_of(stripe, key, false);
        answered = route.kind == ROUTE_HERE && answer_here(work, stripe, &read, route.peer, answer);
    }
    stripe->counters.values[COUNTER_GETS] += answered;
    stripe_unlock(stripe);
    return answered;
}

void cache_read(struct deferred_work *work, struct read *read) {
    read->hash = store_hash(read->group->store, read->key);
    read->last_deadline = read->deadline.due;
    read->flight = NULL;
    read->owner_lacks_group = read->has_peeked = false;
    struct stripe *stripe = stripe_lock(read->group, read->hash);
    count(stripe, read->from_peer ? COUNTER_PEER_REQUESTS : COUNTER_GETS);
    struct answer answer;
    bool answered = answer_or_queue(work, stripe, read, &answer);
    if (answered)
        waiter_finish(work, stripe, read, answer);
    else
        waiter_add(stripe, read);
    stripe_unlock(stripe);
    if (answered && answer.lease) /* the record of it counts against the budget */
        entries_trim(work, read->group, 0);
}

/* Answers each waiting read from memory, or moves it to the list that it should now wait in. */
static void place_again(struct deferred_work *work, struct stripe *stripe, struct list *orphans) {
    for (struct list *link; (link = list_take(orphans));) {
        struct read *read = waiter_at(link);
        struct answer answer;
        read->peer = NO_PEER; /* no lease: nothing here could make room for its record */
        read->flight = NULL;
        waiter_set_deadline(stripe, read, read->last_deadline);
        if (answer_or_queue(work, stripe, read, &answer))
            waiter_finish(work, stripe, read, answer);
    }
}

void reads_send_fetches(struct deferred_work *work) {
    struct list orphans;
    list_init(&orphans);
    for (struct list *link; (link = list_take(&work->fetches));) {
        struct peer_read *peer_read = OWNER_OF(link, struct peer_read, link);
        struct stripe *stripe = stripe_lock(peer_read->group, peer_read->hash);
        fetch_send(work, stripe, peer_read, &orphans);
        place_again(work, stripe, &orphans);
        stripe_unlock(stripe);
    }
}

bool cache_answered(struct deferred_work *work, struct peer_read *peer_read,
                    const struct answer *answer) {
    struct list orphans;
    list_init(&orphans);
    struct stripe *stripe = stripe_lock(peer_read->group, peer_read->hash);
    bool is_awaited = peer_read->peek || fetch_is_awaited(peer_read);
    size_t added = peer_read->peek ? flight_peeked(work, stripe, peer_read, answer, &orphans)
                                   : fetch_answered(work, stripe, peer_read, answer, &orphans);
    place_again(work, stripe, &orphans);
    stripe_unlock(stripe);
    if (added)
        entries_trim(work, stripe->group, added);
    return is_awaited;
}

void cache_resubmit(struct deferred_work *work, struct list *loads) {
    struct list orphans;
    list_init(&orphans);
    for (struct list *link; (link = list_take(loads));) {
        struct stripe *stripe = flight_resubmit(work, OWNER_OF(link, covey_load, link), &orphans);
        place_again(work, stripe, &orphans);
        stripe_unlock(stripe);
    }
}

void reads_resume(struct deferred_work *work, struct stripe *stripe) {
    struct list held; /* a read may well be held again */
    list_init(&held);
    list_move(&held, waiters_held(stripe));
    place_again(work, stripe, &held);
}

/* To a reader whose time is up, a source that hangs has failed. False if nothing can cover that. */
static bool fall_back(struct deferred_work *work, struct stripe *stripe, struct read *read) {
    struct answer answer;
    if (!takes_stale(stripe, read) ||
        !entries_fallback(work, stripe, read->hash, read->key, &answer))
        return false;
    if (answer.stale && read->flight)
        flight_set_overdue(read->flight);
    else if (answer.stale)
        claim_set_overdue(stripe, read->hash, read->key);
    stripe->counters.values[COUNTER_STALE_ERRORS] += answer.stale;
    flight_leave(work, read);
    waiter_finish(work, stripe, read, answer);
    return true;
}

static struct answer not_filled_in_time(void) {
    struct answer answer = answer_failure(COVEY_TIMEOUT, "the key was not filled in time");
    answer.unfinished = true;
    return answer;
}

void reads_expire(struct deferred_work *work, struct stripe *stripe, micros due) {
    if (!waiters_overdue(stripe, due))
        return;
    struct answer late = due == NEVER
                             ? answer_failure(COVEY_UNAVAILABLE, "the node is stopping")
                             : answer_failure(COVEY_TIMEOUT, "the key was not loaded in time");
    late.unfinished = true;
    for (struct read *read; (read = waiters_overdue(stripe, due));) {
        if (fall_back(work, stripe, read))
            continue;
        if (due < read->last_deadline) { /* the stale value has gone during stale_wait */
            waiter_set_deadline(stripe, read, read->last_deadline);
            if (read->flight)
                flight_join(work, read->flight, read);
            continue;
        }
        /* A computation may take longer than any one claim waits, and the client asks again. */
        bool is_routine = is_claim(stripe, read) && due != NEVER;
        stripe->counters.values[COUNTER_TIMEOUTS] += !read->from_peer && !is_routine;
        flight_leave(work, read);
        waiter_finish(work, stripe, read, is_routine ? not_filled_in_time() : answer_share(&late));
    }
    answer_release(&late);
}

void cache_cancel(struct deferred_work *work, struct read *read, const struct answer *failure) {
    struct stripe *stripe = stripe_lock(read->group, read->hash);
    if (read->is_waiting) {
        stripe->counters.values[COUNTER_OVERLOADS] += failure->status == COVEY_OVERLOADED;
        flight_leave(work, read);
        waiter_finish(work, stripe, read, answer_share(failure));
    }
    stripe_unlock(stripe);
}

struct node_name cache_owner(struct group *group, covey_bytes key) {
    const struct cache_peers *peers = &group->context->peers;
    struct node_name name;
    struct stripe *stripe = stripe_lock(group, store_hash(group->store, key));
    snprintf(name.text, sizeof name.text, "%s", peers->owner(peers->context, key));
    stripe_unlock(stripe);
    return name;
}
