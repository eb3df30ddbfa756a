#include "cache/keep.h"

#include "cache/entries.h"

struct answer answer_of_load(struct deferred_work *work, struct stripe *stripe, covey_load *load) {
    if (load->entry && stripe->group->open) /* a reload may have lowered the limit */
        load_check_size(load, load->entry->value_size, policy_of(stripe)->max_value);
    struct answer answer = {.status = load->status, .entry = entry_retain(load->entry)};
    micros negative_ttl = policy_of(stripe)->negative_ttl;
    if (load->status == COVEY_OK) {
        answer.stale = load->stale;
        answer.must_revalidate = load->must_revalidate;
        answer.has_group_ttl = load->ttl == TTL_OF_GROUP;
        answer.expires = load->stale ? work->now : entries_expiry(stripe, work->now, load->ttl);
    } else if (load->status == COVEY_NOT_FOUND) {
        micros ttl = load->ttl == TTL_OF_GROUP ? negative_ttl : LESSER(load->ttl, negative_ttl);
        answer.expires = entries_expiry(stripe, work->now, ttl);
    } else {
        answer =
            answer_failure(load->status, "%s", load->message ? load->message : "out of memory");
        count(stripe, COUNTER_LOAD_ERRORS);
    }
    answer.via = VIA_SOURCE;
    answer.expires = LESSER(answer.expires, micros_after(work->now, load->longest_ttl));
    histogram_add(&stripe->counters.load_times, work->now - load->asked);
    load_clear(load);
    return answer;
}

/* The entry that would store an answer, with a new reference; NULL when out of memory. */
static covey_value *entry_for(const struct answer *answer, covey_bytes key) {
    bool absent = answer->status == COVEY_NOT_FOUND;
    covey_value *entry = absent ? entry_new(key, covey_text("")) : entry_retain(answer->entry);
    if (entry)
        entry->lifetime = answer_lifetime(answer);
    return entry;
}

size_t keep_loaded(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key, struct answer answer) {
    const struct stored *old = answer.stale ? entries_find(work, stripe, hash, key) : NULL;
    if (old)
        answer.expires = LESSER(stored_expires(old), work->now);
    bool can_be_served = old || work->now < answer.expires;
    bool can_be_revalidated = answer.status == COVEY_OK && answer.entry->validator_size > 0;
    answer.must_revalidate |= !can_be_served;
    bool wanted = !answer_failed(&answer) && (can_be_served || can_be_revalidated) &&
                  entries_can_keep(policy_of(stripe), key.size, answer_value_size(&answer));
    covey_value *entry = wanted ? entry_for(&answer, key) : NULL;
    if (!entry) {
        shard_remove(stripe->shard, hash, key);
        return 0;
    }
    size_t added = entry_cost(entry);
    shard_insert(stripe->shard, hash, entry, false);
    covey_value_release(entry);
    return added;
}

size_t keep_peeked(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key, const struct answer *answer) {
    covey_value *entry = entry_for(answer, key);
    size_t added = entry && entries_take_over(work, stripe, hash, entry, true, answer->giver)
                       ? entry_cost(entry)
                       : 0;
    covey_value_release(entry);
    return added;
}
