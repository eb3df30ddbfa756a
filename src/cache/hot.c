/* Hot copies: another node's key, kept here under a lease because it is asked for often.
 *
 * The lease is timed from when the fetch was sent, and the owner times it from when the fetch
 * arrived, so the copy always ends before the owner forgets it. A copy is never evicted: it ends
 * with its lease unless it has been used enough to be renewed. When the copies fill their eighth of
 * the group, the rate that a key needs goes up until they fit. */
#include "cache/hot.h"

#include "base/ttl_map.h"

enum { LEAST_THRESHOLD = 4, MOST_THRESHOLD = 4096, HOT_SHARE = 8, RATE_SLOTS = 128 };

/* How often one of another node's keys has been asked for lately. */
struct rate {
    uint16_t fingerprint;
    uint16_t count;
};

struct hot_stripe {
    STRIPE_ALIGNED struct ttl_map copies;
    micros rates_until;
    struct rate *rates; /* RATE_SLOTS of them; NULL until another node's key is asked for */
};

struct hot_copies {
    atomic_size_t bytes;
    atomic_size_t entries;
    atomic_uint threshold; /* the gets within one lease that earn a key a copy */
    atomic_bool full;      /* a copy has found no room since the last hot_adjust */
    struct hot_stripe stripes[];
};

struct copy {
    struct ttl_item item;
    struct answer answer;
    micros renew_at;
    unsigned hits; /* under this lease */
};

static struct hot_stripe *hot_of(const struct stripe *stripe) {
    return &stripe->group->hot->stripes[stripe->index];
}

struct hot_copies *hot_new(const struct group *group) {
    struct hot_copies *hot =
        allocate_aligned(sizeof *hot + stripe_count(group) * sizeof(struct hot_stripe));
    for (unsigned i = 0; hot && i < stripe_count(group); i++)
        ttl_map_init(&hot->stripes[i].copies);
    return hot;
}

void hot_destroy(struct hot_copies *hot, const struct group *group) {
    for (unsigned i = 0; hot && i < stripe_count(group); i++)
        free(hot->stripes[i].rates);
    free(hot);
}

static size_t cost_of(covey_bytes key, const struct answer *answer) {
    return allocation_cost(sizeof(struct copy) + key.size) +
           (answer->entry ? entry_cost(answer->entry) : 0);
}

static void charge(struct group *group, int64_t bytes, int64_t entries) {
    group->hot->bytes += (size_t)bytes;
    group->hot->entries += (size_t)entries;
    store_charge(group->store, bytes, entries);
}

static void drop(struct stripe *stripe, struct ttl_item *item) {
    struct copy *copy = (struct copy *)item;
    charge(stripe->group, -(int64_t)cost_of(item->keyed.key, &copy->answer), -1);
    answer_release(&copy->answer);
    ttl_map_remove(&hot_of(stripe)->copies, item);
}

/* Each slot follows the key that asks most (Misra and Gries): another key only wears its count
 * down. So a count is never too high, and no flood of one-off keys makes any of them look hot. */
void hot_count(struct stripe *stripe, uint64_t hash, micros now) {
    if (policy_of(stripe)->hot_lease == 0)
        return;
    struct hot_stripe *hot = hot_of(stripe);
    if (!hot->rates && !(hot->rates = calloc(RATE_SLOTS, sizeof *hot->rates)))
        return;
    if (now >= hot->rates_until) {
        memset(hot->rates, 0, RATE_SLOTS * sizeof *hot->rates);
        hot->rates_until = now + policy_of(stripe)->hot_lease;
    }
    struct rate *rate = &hot->rates[hash % RATE_SLOTS];
    if (rate->count == 0)
        rate->fingerprint = (uint16_t)(hash >> 32);
    if (rate->fingerprint != (uint16_t)(hash >> 32))
        rate->count--;
    else if (rate->count < UINT16_MAX)
        rate->count++;
}

bool hot_is_wanted(const struct stripe *stripe, uint64_t hash) {
    if (!hot_of(stripe)->rates)
        return false;
    const struct rate *rate = &hot_of(stripe)->rates[hash % RATE_SLOTS];
    return policy_of(stripe)->hot_lease > 0 && rate->fingerprint == (uint16_t)(hash >> 32) &&
           rate->count >= stripe->group->hot->threshold;
}

enum hot_result hot_answer(struct stripe *stripe, uint64_t hash, covey_bytes key, micros now,
                           struct answer *answer) {
    struct copy *copy = (struct copy *)ttl_map_find(&hot_of(stripe)->copies, hash, key);
    if (!copy || now >= copy->item.until)
        return HOT_MISS;
    count(stripe, COUNTER_HOT_HITS);
    *answer = answer_share(&copy->answer);
    if (++copy->hits < stripe->group->hot->threshold / 2 || now < copy->renew_at)
        return HOT_HIT;
    copy->renew_at = NEVER;
    return HOT_HIT_AND_RENEW;
}

static bool is_over(const struct group *group, const struct policy *policy, unsigned share) {
    return group->hot->bytes > policy->memory / share ||
           (policy->max_entries && group->hot->entries > policy->max_entries / share);
}

size_t hot_keep(struct stripe *stripe, uint64_t hash, covey_bytes key, const struct answer *answer,
                micros sent) {
    struct group *group = stripe->group;
    const struct policy *policy = policy_of(stripe);
    hot_drop(stripe, hash, key);
    size_t cost = cost_of(key, answer);
    if (cost > policy->memory / HOT_SHARE)
        return 0;

    charge(group, (int64_t)cost, 1);
    bool full = is_over(group, policy, HOT_SHARE);
    struct copy *copy =
        full ? NULL : (struct copy *)ttl_map_add(&hot_of(stripe)->copies, sizeof *copy, hash, key);
    if (!copy) {
        charge(group, -(int64_t)cost, -1);
        group->hot->full = true;
        return 0;
    }
    /* The owner may be yet to be reloaded with a shorter ttl. */
    micros lease = LESSER(LESSER(answer->lease, policy->hot_lease), policy->ttl);
    copy->answer = answer_share(answer);
    copy->answer.via = VIA_HOT;
    copy->item.until = LESSER(sent + lease, answer->expires);
    /* Renewing gains nothing once the lease reaches the value's own end. */
    copy->renew_at = sent + policy->hot_lease < answer->expires ? sent + lease / 2 : NEVER;
    return cost;
}

micros hot_copy_ends(const struct stripe *stripe, uint64_t hash, covey_bytes key,
                     const struct answer *answer) {
    const struct copy *copy = (struct copy *)ttl_map_find(&hot_of(stripe)->copies, hash, key);
    return copy && copy->answer.entry == answer->entry ? copy->item.until : 0;
}

void hot_drop(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct ttl_item *item = ttl_map_find(&hot_of(stripe)->copies, hash, key);
    if (item)
        drop(stripe, item);
}

void hot_expire(struct stripe *stripe, micros now) {
    for (struct ttl_item *item; (item = ttl_map_expired(&hot_of(stripe)->copies, now));)
        drop(stripe, item);
}

void hot_adjust(struct group *group, const struct policy *policy) {
    unsigned threshold = group->hot->threshold;
    if (atomic_exchange(&group->hot->full, false))
        threshold += threshold / 4;
    else if (!is_over(group, policy, 2 * HOT_SHARE))
        threshold -= threshold / 4;
    group->hot->threshold = LESSER(GREATER(threshold, LEAST_THRESHOLD), MOST_THRESHOLD);
}

void hot_report(const struct group *group, struct counters *counters) {
    counters->values[COUNTER_HOT_ENTRIES] = group->hot->entries;
    counters->values[COUNTER_HOT_BYTES] = group->hot->bytes;
}
