/* Hot copies: another node's key, kept here under a lease because it is asked for often.
 *
 * The lease is timed from when the fetch was sent, and the owner times it from when the fetch
 * arrived, so the copy always ends before the owner forgets it. A copy is never evicted: it ends
 * with its lease unless it has been used enough to be renewed. When the copies fill their eighth of
 * the group, the rate that a key needs goes up until they fit. */
#include "cache/group.h"

enum { LEAST_THRESHOLD = 4, MOST_THRESHOLD = 4096, HOT_SHARE = 8 };

struct copy {
    struct ttl_item item;
    struct answer answer;
    micros renew_at;
    unsigned hits; /* under this lease */
};

static size_t cost_of(covey_bytes key, const struct answer *answer) {
    return allocation_cost(sizeof(struct copy) + key.size) +
           (answer->entry ? entry_cost(answer->entry) : 0);
}

static void charge(struct group *group, int64_t bytes, int64_t entries) {
    group->hot_bytes += (size_t)bytes;
    group->hot_entries += (size_t)entries;
    store_charge(group->store, bytes, entries);
}

static void drop(struct stripe *stripe, struct ttl_item *item) {
    struct copy *copy = (struct copy *)item;
    charge(stripe->group, -(int64_t)cost_of(item->keyed.key, &copy->answer), -1);
    answer_release(&copy->answer);
    ttl_map_remove(&stripe->copies, item);
}

/* Each slot follows the key that asks most (Misra and Gries): another key only wears its count
 * down. So a count is never too high, and no flood of one-off keys makes any of them look hot. */
void hot_count(struct stripe *stripe, uint64_t hash, micros now) {
    if (policy_of(stripe)->hot_lease == 0)
        return;
    if (now >= stripe->rates_until) {
        memset(stripe->rates, 0, sizeof stripe->rates);
        stripe->rates_until = now + policy_of(stripe)->hot_lease;
    }
    struct rate *rate = &stripe->rates[hash % RATE_SLOTS];
    if (rate->count == 0)
        rate->fingerprint = (uint16_t)(hash >> 32);
    if (rate->fingerprint != (uint16_t)(hash >> 32))
        rate->count--;
    else if (rate->count < UINT16_MAX)
        rate->count++;
}

bool hot_is_wanted(const struct stripe *stripe, uint64_t hash) {
    const struct rate *rate = &stripe->rates[hash % RATE_SLOTS];
    return policy_of(stripe)->hot_lease > 0 && rate->fingerprint == (uint16_t)(hash >> 32) &&
           rate->count >= stripe->group->hot_threshold;
}

bool hot_answer(struct deferred_work *work, struct stripe *stripe, uint64_t hash, covey_bytes key,
                struct answer *answer) {
    struct copy *copy = (struct copy *)ttl_map_find(&stripe->copies, hash, key);
    if (!copy || work->now >= copy->item.until)
        return false;
    if (++copy->hits >= stripe->group->hot_threshold / 2 && work->now >= copy->renew_at) {
        copy->renew_at = NEVER;
        fetch_renew(work, stripe, hash, key);
    }
    count(stripe, COUNTER_HOT_HITS);
    *answer = answer_share(&copy->answer);
    return true;
}

static bool is_over(const struct group *group, const struct policy *policy, unsigned share) {
    return group->hot_bytes > policy->memory / share ||
           (policy->max_entries && group->hot_entries > policy->max_entries / share);
}

size_t hot_keep(struct stripe *stripe, uint64_t hash, covey_bytes key, const struct answer *answer,
                micros sent) {
    struct group *group = stripe->group;
    const struct policy *policy = policy_of(stripe);
    struct ttl_item *old = ttl_map_find(&stripe->copies, hash, key);
    if (old)
        drop(stripe, old);
    size_t cost = cost_of(key, answer);
    if (cost > policy->memory / HOT_SHARE)
        return 0;

    charge(group, (int64_t)cost, 1);
    bool full = is_over(group, policy, HOT_SHARE);
    struct copy *copy =
        full ? NULL : (struct copy *)ttl_map_add(&stripe->copies, sizeof *copy, hash, key);
    if (!copy) {
        charge(group, -(int64_t)cost, -1);
        group->hot_full = true;
        return 0;
    }
    micros lease = LESSER(answer->lease, policy->hot_lease);
    copy->answer = answer_share(answer);
    copy->answer.via = VIA_HOT;
    copy->item.until = LESSER(sent + lease, answer->expires);
    /* Renewing gains nothing once the lease reaches the value's own end. */
    copy->renew_at = sent + policy->hot_lease < answer->expires ? sent + lease / 2 : NEVER;
    return cost;
}

void hot_recall(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct ttl_item *item = ttl_map_find(&stripe->copies, hash, key);
    if (item)
        drop(stripe, item);
    fetch_spoil(stripe, hash, key);
}

void hot_recall_all(struct stripe *stripe) {
    hot_tidy(stripe, NEVER);
    stripe->recalls++;
}

void hot_tidy(struct stripe *stripe, micros now) {
    for (struct ttl_item *item; (item = ttl_map_expired(&stripe->copies, now));)
        drop(stripe, item);
}

void hot_adjust(struct group *group, const struct policy *policy) {
    unsigned threshold = group->hot_threshold;
    if (atomic_exchange(&group->hot_full, false))
        threshold += threshold / 4;
    else if (!is_over(group, policy, 2 * HOT_SHARE))
        threshold -= threshold / 4;
    group->hot_threshold = LESSER(GREATER(threshold, LEAST_THRESHOLD), MOST_THRESHOLD);
}
