/* A claim is a flight whose load runs in a client, which gets a token and brings the value back
 * with it.
 *
 * A token is good for as long as its record is here, and every write to the key removes those.
 * Otherwise:
 *   1. a client gets a token, and reads the old row;
 *   2. the application changes the row and deletes the key, and the delete is answered;
 *   3. the client fills the key with what it read.
 * So a token means nothing to another node, or to this one after a restart.
 *
 * At most one token holds a claim, and readers wait only while one does. A token whose hold has
 * lapsed stays good, within bounds, for its client may merely have been too busy to renew it. */
#include "cache/claim.h"

#include "base/keymap.h"
#include "cache/budget.h"
#include "cache/entries.h"
#include "cache/token.h"
#include "cache/unkept.h"
#include "cache/waiters.h"

/* docs/protocol.md states these. The oldest lapsed tokens go first. */
#define LAPSED_LIFETIME (3600 * SECOND)
#define MOST_LAPSED_BYTES (8 * MIB)

struct token {
    struct list link;   /* in its claim's `tokens` */
    struct list lapsed; /* in the stripe's; empty while it holds the claim */
    struct claim *claim;
    uint64_t number;
    micros lapsed_at;
};

struct claim {
    struct keyed keyed;
    struct list link;
    struct list tokens;   /* the newest first */
    struct token *holder; /* or NULL */
    struct timer hold;    /* while there is a holder */
    bool is_overdue;
    struct list waiters; /* in the order in which they came */
    char key[];
};

struct claims {
    STRIPE_ALIGNED struct keymap by_key;
    struct list all;
    struct timers holds;
    struct list lapsed; /* the oldest first */
    size_t lapsed_bytes;
};

static struct claims *claims_of(const struct stripe *stripe) {
    return &stripe->group->claims[stripe->index];
}

struct claims *claims_new(const struct group *group) {
    struct claims *claims = allocate_aligned(stripe_count(group) * sizeof *claims);
    for (unsigned i = 0; claims && i < stripe_count(group); i++) {
        list_init(&claims[i].all);
        list_init(&claims[i].lapsed);
    }
    return claims;
}

static size_t size_of(covey_bytes key) {
    return sizeof(struct claim) + key.size;
}

static struct claim *find(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct keyed *found = keymap_find(&claims_of(stripe)->by_key, hash, key);
    return found ? OWNER_OF(found, struct claim, keyed) : NULL;
}

bool claim_exists(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    return find(stripe, hash, key) != NULL;
}

static struct claim *add(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct claim *claim = group_allocate(stripe->group, size_of(key));
    if (!claim)
        return NULL;
    claim->keyed = (struct keyed){.hash = hash, .key = bytes_copy(claim->key, key)};
    list_init(&claim->tokens);
    list_init(&claim->waiters);
    keymap_add(&claims_of(stripe)->by_key, &claim->keyed);
    list_append(&claims_of(stripe)->all, &claim->link);
    return claim;
}

static void forget_if_unused(struct stripe *stripe, struct claim *claim) {
    if (!list_is_empty(&claim->tokens))
        return;
    keymap_remove(&claims_of(stripe)->by_key, &claim->keyed);
    list_remove(&claim->link);
    group_free(stripe->group, claim, size_of(claim->keyed.key));
}

/* Each is charged for its claim as well, which errs on the safe side. */
static size_t lapsed_cost(const struct token *token) {
    return sizeof *token + size_of(token->claim->keyed.key);
}

/* Takes the token out of the holds or the lapsed tokens, whichever it is in. */
static void unlist(struct stripe *stripe, struct token *token) {
    struct claims *claims = claims_of(stripe);
    if (token->claim->holder == token) {
        token->claim->holder = NULL;
        timers_remove(&claims->holds, &token->claim->hold);
        stripe->counters.values[COUNTER_CLAIMS_HELD]--;
    } else {
        claims->lapsed_bytes -= lapsed_cost(token);
        list_remove(&token->lapsed);
    }
}

static void hold(struct stripe *stripe, struct token *token, micros until) {
    token->claim->holder = token;
    timers_add(&claims_of(stripe)->holds, &token->claim->hold, until);
    count(stripe, COUNTER_CLAIMS_HELD);
    context_wake_by(stripe->group->context, until);
}

static void void_token(struct stripe *stripe, struct token *token) {
    unlist(stripe, token);
    list_remove(&token->link);
    group_free(stripe->group, token, sizeof *token);
}

static void void_tokens(struct stripe *stripe, struct claim *claim) {
    LIST_EACH (at, &claim->tokens)
        void_token(stripe, OWNER_OF(at, struct token, link));
}

/* A new token that holds the claim, or 0 if there is no room. The numbers start at random, so one
 * from another node or an earlier process matches nothing here. */
static uint64_t grant(struct stripe *stripe, struct claim *claim, micros until) {
    struct cache_context *context = stripe->group->context;
    struct token *token = group_allocate(stripe->group, sizeof *token);
    if (!token)
        return 0;
    token->claim = claim;
    token->number = context->first_version + context->tokens_given++;
    list_init(&token->lapsed);
    list_append(claim->tokens.next, &token->link);
    claim->is_overdue = false;
    hold(stripe, token, until);
    count(stripe, COUNTER_CLAIMS);
    return token->number;
}

/* False if the read is to wait for the holder. `claim` is NULL if there was no room for one. */
static bool answer_claim(struct deferred_work *work, struct stripe *stripe, struct claim *claim,
                         const struct read *read, struct answer *answer) {
    const struct policy *policy = policy_of(stripe);
    struct stored *entry = entries_find(work, stripe, read->hash, read->key);
    bool is_fresh = entry_is_within(entry, 0, work->now);
    bool serves = entry_is_within(entry, policy->stale_while_revalidate, work->now);
    bool covers = entry_is_within(entry, policy->stale_if_error, work->now);
    bool is_held = claim && claim->holder;
    if (is_held && !serves && !(covers && claim->is_overdue))
        return false;
    if (serves || covers) {
        entries_answer(entry, work->now, answer);
        if (answer_failed(answer))
            return true;
    }
    bool grants = claim && !is_held && !is_fresh && !read->must_not_wait;
    uint64_t token = grants ? grant(stripe, claim, work->now + read->hold) : 0;
    if (serves || covers) {
        shard_touch(stripe->shard, entry);
        answer->is_fallback = token && !serves;
        if (!is_fresh && !answer->is_fallback)
            count(stripe, serves ? COUNTER_STALE_HITS : COUNTER_STALE_ERRORS);
    } else if (token) {
        *answer = (struct answer){.status = COVEY_NOT_FOUND, .expires = work->now};
    } else {
        *answer = waiter_refusal(stripe, read);
    }
    answer->token = token;
    return true;
}

struct list *claim_ask(struct deferred_work *work, struct stripe *stripe, const struct read *read,
                       struct answer *answer) {
    if (unkept_answer(stripe, read, work->now, answer))
        return NULL;
    struct claim *claim = find(stripe, read->hash, read->key);
    if (!claim)
        claim = add(stripe, read->hash, read->key);
    if (!answer_claim(work, stripe, claim, read, answer))
        return &claim->waiters;
    if (claim)
        forget_if_unused(stripe, claim);
    return NULL;
}

/* Answers the waiters in turn, until one holds the claim. It may free the claim. */
static void pass_on(struct deferred_work *work, struct stripe *stripe, struct claim *claim) {
    struct answer answer;
    LIST_EACH (at, &claim->waiters) {
        if (!answer_claim(work, stripe, claim, waiter_at(at), &answer))
            break;
        waiter_finish(work, stripe, waiter_at(at), answer);
    }
    forget_if_unused(stripe, claim);
}

void claim_set_overdue(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct claim *claim = find(stripe, hash, key);
    if (claim)
        claim->is_overdue = true;
}

static void void_claim(struct deferred_work *work, struct stripe *stripe, struct claim *claim) {
    stripe->counters.values[COUNTER_CLAIMS_VOIDED] += claim->holder != NULL;
    void_tokens(stripe, claim);
    pass_on(work, stripe, claim);
}

void claim_void(struct deferred_work *work, struct stripe *stripe, uint64_t hash, covey_bytes key) {
    struct claim *claim = find(stripe, hash, key);
    if (claim)
        void_claim(work, stripe, claim);
}

void claims_void(struct deferred_work *work, struct stripe *stripe) {
    LIST_EACH (at, &claims_of(stripe)->all)
        void_claim(work, stripe, OWNER_OF(at, struct claim, link));
}

void claims_abandon(struct deferred_work *work, struct stripe *stripe, bool only_foreign) {
    LIST_EACH (at, &claims_of(stripe)->all) {
        struct claim *claim = OWNER_OF(at, struct claim, link);
        if (only_foreign && route_of(stripe, claim->keyed.key, false).kind == ROUTE_HERE)
            continue;
        LIST_EACH (waiter, &claim->waiters) {
            if (waiter_at(waiter)->from_peer)
                waiter_finish(work, stripe, waiter_at(waiter), answer_ask_again());
        }
        list_move(waiters_held(stripe), &claim->waiters);
        void_claim(work, stripe, claim);
    }
}

void claims_clear(struct stripe *stripe) {
    LIST_EACH (at, &claims_of(stripe)->all) {
        void_tokens(stripe, OWNER_OF(at, struct claim, link));
        forget_if_unused(stripe, OWNER_OF(at, struct claim, link));
    }
}

static void lapse(struct deferred_work *work, struct stripe *stripe, struct claim *claim) {
    struct token *token = claim->holder;
    unlist(stripe, token);
    token->lapsed_at = work->now;
    list_append(&claims_of(stripe)->lapsed, &token->lapsed);
    claims_of(stripe)->lapsed_bytes += lapsed_cost(token);
    count(stripe, COUNTER_CLAIMS_LAPSED);
    pass_on(work, stripe, claim);
}

void claims_expire(struct deferred_work *work, struct stripe *stripe) {
    struct claims *claims = claims_of(stripe);
    for (struct timer *timer; (timer = timers_due(&claims->holds, work->now));)
        lapse(work, stripe, OWNER_OF(timer, struct claim, hold));
    LIST_EACH (at, &claims->lapsed) {
        struct token *token = OWNER_OF(at, struct token, lapsed);
        struct claim *claim = token->claim;
        if (claims->lapsed_bytes <= MOST_LAPSED_BYTES / stripe_count(stripe->group) &&
            work->now < token->lapsed_at + LAPSED_LIFETIME)
            break;
        void_token(stripe, token);
        forget_if_unused(stripe, claim);
    }
}

micros claims_next_lapse(const struct stripe *stripe) {
    return timers_next(&claims_of(stripe)->holds);
}

/* Locks the key's stripe, and finds the token's record there, or NULL. */
static struct token *lock_token(struct group *group, covey_bytes key, uint64_t number,
                                struct stripe **stripe) {
    uint64_t hash = store_hash(group->store, key);
    *stripe = stripe_lock(group, hash);
    struct claim *claim = find(*stripe, hash, key);
    if (!claim)
        return NULL;
    LIST_EACH (at, &claim->tokens) {
        if (OWNER_OF(at, struct token, link)->number == number)
            return OWNER_OF(at, struct token, link);
    }
    return NULL;
}

enum token_result cache_renew(struct deferred_work *work, struct group *group, covey_bytes key,
                              uint64_t number, micros duration) {
    struct stripe *stripe;
    struct token *token = lock_token(group, key, number, &stripe);
    bool holds = token && (token->claim->holder == token || !token->claim->holder);
    if (holds) {
        unlist(stripe, token);
        hold(stripe, token, work->now + duration);
    }
    stripe_unlock(stripe);
    return holds ? TOKEN_USED : token ? TOKEN_IN_VAIN : TOKEN_UNKNOWN;
}

static bool has_waiting_peer(struct claim *claim) {
    LIST_EACH (at, &claim->waiters) {
        if (waiter_at(at)->from_peer)
            return true;
    }
    return false;
}

/* True if it has stored the entry. A value that a hand-off has brought meanwhile stays. */
static bool fill(struct deferred_work *work, struct stripe *stripe, struct claim *claim,
                 covey_value *entry, micros ttl) {
    uint64_t hash = claim->keyed.hash;
    bool kept = false;
    if (!entry_is_within(shard_find(stripe->shard, hash, claim->keyed.key), 0, work->now)) {
        entries_set_lifetime(stripe, entry, work->now, ttl);
        kept = entries_allow(policy_of(stripe), entry) &&
               shard_insert(stripe->shard, hash, entry, false);
        if (!kept) /* the value has changed, so a stale one is of no more use */
            shard_remove(stripe->shard, hash, claim->keyed.key);
        if (!kept && has_waiting_peer(claim))
            unkept_add(stripe, hash, entry, work->now);
        struct answer answer = {.entry = entry,
                                .expires = kept ? entry->lifetime.expires : work->now};
        waiters_finish(work, stripe, &claim->waiters, &answer);
    }
    stripe->counters.values[COUNTER_FILLS] += kept;
    void_tokens(stripe, claim);
    pass_on(work, stripe, claim);
    return kept;
}

enum token_result cache_fill(struct deferred_work *work, struct group *group, covey_value *entry,
                             uint64_t number, micros ttl) {
    struct stripe *stripe;
    struct token *token = lock_token(group, entry_key(entry), number, &stripe);
    enum token_result result = !token                                         ? TOKEN_UNKNOWN
                               : fill(work, stripe, token->claim, entry, ttl) ? TOKEN_USED
                                                                              : TOKEN_IN_VAIN;
    stripe_unlock(stripe);
    if (result == TOKEN_USED)
        entries_trim_later(work, group, entry_cost(entry));
    return result;
}

enum token_result cache_release(struct deferred_work *work, struct group *group, covey_bytes key,
                                uint64_t number) {
    struct stripe *stripe;
    struct token *token = lock_token(group, key, number, &stripe);
    enum token_result result = token ? TOKEN_USED : TOKEN_UNKNOWN;
    if (token) {
        struct claim *claim = token->claim;
        void_token(stripe, token);
        count(stripe, COUNTER_CLAIMS_RELEASED);
        pass_on(work, stripe, claim);
    }
    stripe_unlock(stripe);
    return result;
}
