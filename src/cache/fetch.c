/* Fetching a key from its owner, with at most one fetch of it that new readers wait behind.
 *
 * A reader shares only a fetch that has not been sent. Otherwise:
 *   1. the owner answers a fetch, and the answer is slow to arrive;
 *   2. a write to the key is answered, through another node;
 *   3. a new reader joins the fetch and gets the old value.
 * Readers who come later share the next fetch. That one carries the first answer's version, and if
 * no write has come between, the owner says "the same" and does not load again what it did not
 * keep: a not-found, an error, a value too large.
 *
 * When the owner says that a write has overtaken the load, the fetch is detached as the flight was:
 * it still answers its waiters, and the latecomers go ahead without it.
 *
 * A claim goes in a fetch of its own, detached from the start, since no two can share a token. If
 * the key is hot, an ordinary fetch brings a copy for the next claims. */
#include "cache/fetch.h"

#include "base/keymap.h"
#include "cache/budget.h"
#include "cache/hot.h"
#include "cache/waiters.h"

/* A waiter with less time than this is past helping, and the owner gets WAIT_FOR_THE_REST. */
#define LEAST_TIME_LEFT (5 * MILLISECOND)
#define WAIT_FOR_THE_REST (50 * MILLISECOND)

struct fetch {
    struct keyed keyed;
    struct peer_read peer_read;
    struct list waiters;
    struct list latecomers;
    struct answer earlier; /* its version is 0 if there is none */
    bool sent;
    bool renews;   /* it is for a hot copy, and goes out even with no waiters */
    bool recalled; /* the key was recalled since it was sent, so its lease is void */
    bool detached;
    uint64_t recalls; /* the stripe's, when it was sent */
    char key[];
};

struct fetches {
    STRIPE_ALIGNED struct keymap by_key;
    uint64_t recalls; /* counts the recalls of all copies */
};

static struct fetches *fetches_of(const struct stripe *stripe) {
    return &stripe->group->fetches[stripe->index];
}

struct fetches *fetches_new(const struct group *group) {
    return allocate_aligned(stripe_count(group) * sizeof(struct fetches));
}

static size_t size_of(covey_bytes key) {
    return sizeof(struct fetch) + key.size;
}

static struct fetch *find(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct keyed *found = keymap_find(&fetches_of(stripe)->by_key, hash, key);
    return found ? OWNER_OF(found, struct fetch, keyed) : NULL;
}

static struct fetch *start(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                           covey_bytes key, micros hold) {
    struct fetch *fetch = group_allocate(stripe->group, size_of(key));
    if (!fetch)
        return NULL;
    fetch->keyed = (struct keyed){.hash = hash, .key = bytes_copy(fetch->key, key)};
    fetch->peer_read =
        (struct peer_read){.group = stripe->group, .key = fetch->keyed.key, .hash = hash};
    list_init(&fetch->waiters);
    list_init(&fetch->latecomers);
    fetch->peer_read.hold = hold;
    fetch->detached = hold != 0;
    if (!fetch->detached)
        keymap_add(&fetches_of(stripe)->by_key, &fetch->keyed);
    list_append(&work->fetches, &fetch->peer_read.link);
    return fetch;
}

static void forget_earlier(struct fetch *fetch) {
    group_unpin_arrived(fetch->peer_read.group, answer_value_size(&fetch->earlier));
    answer_release(&fetch->earlier);
    fetch->earlier = (struct answer){0};
}

/* No recall can find it any more, so it must not bring a hot copy. */
static void detach(struct stripe *stripe, struct fetch *fetch) {
    if (!fetch->detached)
        keymap_remove(&fetches_of(stripe)->by_key, &fetch->keyed);
    fetch->detached = fetch->recalled = true;
}

static void discard(struct stripe *stripe, struct fetch *fetch, struct list *orphans) {
    detach(stripe, fetch);
    list_move(orphans, &fetch->waiters);
    list_move(orphans, &fetch->latecomers);
    forget_earlier(fetch);
    group_free(stripe->group, fetch, size_of(fetch->keyed.key));
}

struct list *fetch_join(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                        covey_bytes key) {
    hot_count(stripe, hash, work->now);
    struct fetch *fetch = find(stripe, hash, key);
    if (fetch)
        count(stripe, COUNTER_COALESCED);
    else
        fetch = start(work, stripe, hash, key, 0);
    if (!fetch)
        return NULL;
    return fetch->sent ? &fetch->latecomers : &fetch->waiters;
}

struct list *fetch_claim(struct deferred_work *work, struct stripe *stripe,
                         const struct read *read) {
    struct fetch *fetch = start(work, stripe, read->hash, read->key, read->hold);
    if (!fetch)
        return NULL;
    fetch->peer_read.is_repeat = read->is_repeat;
    hot_count(stripe, read->hash, work->now);
    if (hot_is_wanted(stripe, read->hash))
        fetch_renew(work, stripe, read->hash, read->key);
    return &fetch->waiters;
}

bool fetch_is_awaited(struct peer_read *peer_read) {
    return !list_is_empty(&OWNER_OF(peer_read, struct fetch, peer_read)->waiters);
}

void fetch_renew(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                 covey_bytes key) {
    if (group_is_full(stripe->group) || find(stripe, hash, key))
        return;
    struct fetch *fetch = start(work, stripe, hash, key, 0);
    if (fetch)
        fetch->renews = true;
}

void fetch_recall(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    hot_drop(stripe, hash, key);
    struct fetch *fetch = find(stripe, hash, key);
    if (fetch)
        fetch->recalled = true;
}

void fetches_recall_all(struct stripe *stripe) {
    hot_expire(stripe, NEVER);
    fetches_of(stripe)->recalls++;
}

/* The owner is given a little less time than the first waiter has, so that a stale value can still
 * cover for a source that hangs. If the time runs out the fetch is made again for the others, and
 * joins the same load. */
static micros deadline_of(const struct fetch *fetch, micros now) {
    if (list_is_empty(&fetch->waiters))
        return now + SECOND;
    micros left = waiter_at(fetch->waiters.next)->deadline.due - now;
    if (left <= LEAST_TIME_LEFT)
        return now + WAIT_FOR_THE_REST;
    return now + left - GREATER(left / 10, LEAST_TIME_LEFT / 2);
}

void fetch_send(struct deferred_work *work, struct stripe *stripe, struct peer_read *peer_read,
                struct list *orphans) {
    struct fetch *fetch = OWNER_OF(peer_read, struct fetch, peer_read);
    struct route route = route_of(stripe, fetch->keyed.key, false);
    if (route.kind != ROUTE_PEER || (list_is_empty(&fetch->waiters) && !fetch->renews)) {
        discard(stripe, fetch, orphans);
        return;
    }
    fetch->sent = true;
    fetch->recalled = false;
    fetch->recalls = fetches_of(stripe)->recalls;
    fetch->peer_read.peer = route.peer;
    fetch->peer_read.wants_lease = route.may_lease && !fetch->detached &&
                                   (fetch->renews || hot_is_wanted(stripe, fetch->keyed.hash));
    fetch->peer_read.version = fetch->earlier.version;
    fetch->peer_read.sent = work->now;
    fetch->peer_read.deadline = deadline_of(fetch, work->now);
    list_append(&work->peer_reads, &fetch->peer_read.link);
    count(stripe, COUNTER_PEER_FETCHES);
}

/* Answers the waiters, and sees to the latecomers. Returns the bytes added as a hot copy. */
static size_t take_answer(struct deferred_work *work, struct stripe *stripe, struct fetch *fetch,
                          const struct answer *answer, struct list *orphans) {
    histogram_add(&stripe->counters.fetch_times, work->now - fetch->peer_read.sent);
    waiters_finish(work, stripe, &fetch->waiters, answer->same ? &fetch->earlier : answer);

    bool leased = fetch->peer_read.wants_lease && answer->lease > 0 && !answer_failed(answer) &&
                  !answer->same && !fetch->recalled &&
                  fetch->recalls == fetches_of(stripe)->recalls;
    size_t added = leased ? hot_keep(stripe, fetch->keyed.hash, fetch->keyed.key, answer,
                                     fetch->peer_read.sent)
                          : 0;
    /* An answer is confirmed once at most, or steady demand would keep a not-found for ever. */
    if (added || answer->same || list_is_empty(&fetch->latecomers)) {
        discard(stripe, fetch, orphans);
        return added;
    }
    forget_earlier(fetch);
    /* The owner confirms that there was no write, not that the value still has time left. */
    bool has_expired =
        answer->stale || (answer->expires > fetch->peer_read.sent && answer->expires <= work->now);
    if (!has_expired && group_pin_arrived(stripe->group, answer_value_size(answer), 0))
        fetch->earlier = answer_share(answer);
    fetch->sent = fetch->renews = false;
    list_move(&fetch->waiters, &fetch->latecomers);
    list_append(&work->fetches, &fetch->peer_read.link);
    return 0;
}

size_t fetch_answered(struct deferred_work *work, struct stripe *stripe,
                      struct peer_read *peer_read, const struct answer *answer,
                      struct list *orphans) {
    struct fetch *fetch = OWNER_OF(peer_read, struct fetch, peer_read);
    if (!answer || answer->status == COVEY_UNAVAILABLE || answer->status == COVEY_NO_GROUP)
        count(stripe, COUNTER_PEER_ERRORS);
    if (answer && answer->status == COVEY_NO_GROUP) {
        LIST_EACH (at, &fetch->waiters)
            waiter_at(at)->owner_lacks_group = true;
        discard(stripe, fetch, orphans);
        return 0;
    }
    if (answer && answer->overtaken) {
        detach(stripe, fetch);
        list_move(orphans, &fetch->latecomers);
        return 0;
    }
    if (!answer || answer->unfinished || (answer->same && !peer_read->version)) {
        if (answer && peer_read->hold && fetch_is_awaited(peer_read))
            waiter_at(fetch->waiters.next)->is_repeat = true;
        discard(stripe, fetch, orphans);
        return 0;
    }
    return take_answer(work, stripe, fetch, answer, orphans);
}
