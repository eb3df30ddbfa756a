/* Fetching a key from its owner, with at most one fetch of it that new readers wait behind.
 *
 * A reader shares only a fetch that has not been sent. Otherwise:
 *   1. the owner answers a fetch, and the answer is slow to arrive;
 *   2. a write to the key is answered, through another node;
 *   3. a new reader joins the fetch and gets the old value.
 * Readers who come later share the next fetch. That one carries the first answer's stamp, and if no
 * write has come between, the owner says "the same" and does not load again what it did not keep:
 * a not-found, an error, a value too large.
 *
 * When the owner says that a write has overtaken the load, the fetch is detached as the flight was:
 * it still answers its waiters, and the latecomers go ahead without it. */
#include "cache/group.h"

#define SHORTEST_WAIT (50 * MILLISECOND)

struct fetch {
    struct keyed keyed;
    struct peer_read peer_read;
    struct list waiters;
    struct list latecomers;
    struct answer earlier; /* its stamp is 0 if there is none */
    bool sent;
    bool renews;  /* it is for a hot copy, and goes out even with no waiters */
    bool spoiled; /* the key was recalled since it was sent, so its lease is void */
    bool detached;
    uint64_t recalls;
    char key[];
};

static size_t size_of(covey_bytes key) {
    return sizeof(struct fetch) + key.size;
}

static struct fetch *find(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct keyed *found = keymap_find(&stripe->fetches, hash, key);
    return found ? OWNER_OF(found, struct fetch, keyed) : NULL;
}

static struct fetch *start(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                           covey_bytes key) {
    struct fetch *fetch = group_allocate_anyway(stripe->group, size_of(key));
    if (!fetch)
        return NULL;
    fetch->keyed = (struct keyed){.hash = hash, .key = bytes_copy(fetch->key, key)};
    fetch->peer_read = (struct peer_read){.group = stripe->group, .key = fetch->keyed.key};
    list_init(&fetch->waiters);
    list_init(&fetch->latecomers);
    keymap_add(&stripe->fetches, &fetch->keyed);
    list_append(&work->fetches, &fetch->peer_read.link);
    return fetch;
}

static void forget_earlier(struct fetch *fetch) {
    group_unpin(fetch->peer_read.group, answer_value_size(&fetch->earlier));
    answer_release(&fetch->earlier);
    fetch->earlier = (struct answer){0};
}

/* No recall can find it any more, so it is spoiled. */
static void detach(struct stripe *stripe, struct fetch *fetch) {
    if (!fetch->detached)
        keymap_remove(&stripe->fetches, &fetch->keyed);
    fetch->detached = fetch->spoiled = true;
}

/* Frees the fetch and finds its readers another way. */
static void dissolve(struct deferred_work *work, struct stripe *stripe, struct fetch *fetch) {
    detach(stripe, fetch);
    list_move(&fetch->waiters, &fetch->latecomers);
    reads_place(work, stripe, &fetch->waiters);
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
        fetch = start(work, stripe, hash, key);
    if (!fetch)
        return NULL;
    return fetch->sent ? &fetch->latecomers : &fetch->waiters;
}

void fetch_renew(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                 covey_bytes key) {
    if (group_is_full(stripe->group) || find(stripe, hash, key))
        return;
    struct fetch *fetch = start(work, stripe, hash, key);
    if (fetch)
        fetch->renews = true;
}

void fetch_spoil(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct fetch *fetch = find(stripe, hash, key);
    if (fetch)
        fetch->spoiled = true;
}

/* The owner is given a little less time than the first waiter has, so that a stale value can still
 * cover for a source that hangs. If the time runs out the fetch is made again for the others, and
 * joins the same load. */
static micros deadline_of(const struct fetch *fetch, micros now) {
    if (list_is_empty(&fetch->waiters))
        return now + SECOND;
    micros left = OWNER_OF(fetch->waiters.next, struct read, done.link)->deadline.due - now;
    return now + GREATER(left - left / 10, SHORTEST_WAIT);
}

static void send_or_dissolve(struct deferred_work *work, struct stripe *stripe,
                             struct fetch *fetch) {
    struct route route = route_of(stripe, fetch->keyed.key, false);
    if (route.kind != ROUTE_PEER || (list_is_empty(&fetch->waiters) && !fetch->renews)) {
        dissolve(work, stripe, fetch);
        return;
    }
    fetch->sent = true;
    fetch->spoiled = false;
    fetch->recalls = stripe->recalls;
    fetch->peer_read.peer = route.peer;
    fetch->peer_read.wants_lease =
        route.may_lease && (fetch->renews || hot_is_wanted(stripe, fetch->keyed.hash));
    fetch->peer_read.version = fetch->earlier.version;
    fetch->peer_read.sent = work->now;
    fetch->peer_read.deadline = deadline_of(fetch, work->now);
    list_append(&work->peer_reads, &fetch->peer_read.link);
    count(stripe, COUNTER_PEER_FETCHES);
}

void fetches_send(struct deferred_work *work) {
    for (struct list *link; (link = list_take(&work->fetches));) {
        struct fetch *fetch = OWNER_OF(link, struct fetch, peer_read.link);
        struct stripe *stripe = stripe_lock(fetch->peer_read.group, fetch->keyed.hash);
        send_or_dissolve(work, stripe, fetch);
        stripe_unlock(stripe);
    }
}

/* Answers the waiters, and sees to the latecomers. Returns the bytes added as a hot copy. */
static size_t conclude(struct deferred_work *work, struct stripe *stripe, struct fetch *fetch,
                       const struct answer *answer) {
    histogram_add(&stripe->counters.fetch_times, work->now - fetch->peer_read.sent);
    reads_finish(work, stripe, &fetch->waiters, answer->same ? &fetch->earlier : answer);

    bool leased = fetch->peer_read.wants_lease && answer->lease > 0 && !answer_failed(answer) &&
                  !answer->same && !fetch->spoiled && fetch->recalls == stripe->recalls;
    size_t added = leased ? hot_keep(stripe, fetch->keyed.hash, fetch->keyed.key, answer,
                                     fetch->peer_read.sent)
                          : 0;
    /* An answer is confirmed once at most, or steady demand would keep a not-found for ever. */
    if (added || answer->same || list_is_empty(&fetch->latecomers)) {
        dissolve(work, stripe, fetch);
        return added;
    }
    forget_earlier(fetch);
    /* The owner confirms that there was no write, not that the value still has time left. */
    bool has_expired = answer->expires > fetch->peer_read.sent && answer->expires <= work->now;
    if (!has_expired && group_pin(stripe->group, answer_value_size(answer)))
        fetch->earlier = answer_share(answer);
    fetch->sent = fetch->renews = false;
    list_move(&fetch->waiters, &fetch->latecomers);
    list_append(&work->fetches, &fetch->peer_read.link);
    return 0;
}

void fetch_answered(struct deferred_work *work, struct peer_read *peer_read,
                    const struct answer *answer) {
    struct fetch *fetch = OWNER_OF(peer_read, struct fetch, peer_read);
    struct group *group = peer_read->group;
    size_t added = 0;
    struct stripe *stripe = stripe_lock(group, fetch->keyed.hash);
    if (!answer || answer->status == COVEY_UNAVAILABLE)
        count(stripe, COUNTER_PEER_ERRORS);
    if (answer && answer->overtaken) {
        detach(stripe, fetch);
        reads_place(work, stripe, &fetch->latecomers);
    } else if (!answer || answer->unfinished || (answer->same && !peer_read->version)) {
        dissolve(work, stripe, fetch);
    } else {
        added = conclude(work, stripe, fetch, answer);
    }
    stripe_unlock(stripe);
    if (added)
        entries_trim(work, group, added);
}
