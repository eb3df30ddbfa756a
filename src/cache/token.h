/* What the holder of a claim's token can do with it, on the node that gave it. */
#ifndef COVEY_CACHE_TOKEN_H
#define COVEY_CACHE_TOKEN_H

#include "cache/answer.h"
#include "cache/peers.h"

enum token_result {
    TOKEN_UNKNOWN, /* it is void, or another node's */
    TOKEN_IN_VAIN, /* another token holds the claim, or the value could not be kept */
    TOKEN_USED,
};

/* Holds the claim for `duration` from now. A token that has lapsed can, unless another does. */
enum token_result cache_renew(struct deferred_work *work, struct group *group, covey_bytes key,
                              uint64_t number, micros duration);

/* Gives the value to the waiters, keeps it if it fits, and voids all of the key's tokens. It
 * borrows the entry, and takes TTL_OF_GROUP for `ttl`. */
enum token_result cache_fill(struct deferred_work *work, struct group *group, covey_value *entry,
                             uint64_t number, micros ttl);

/* Voids the token. If it held the claim, one waiter gets a new one. */
enum token_result cache_release(struct deferred_work *work, struct group *group, covey_bytes key,
                                uint64_t number);

#endif
