/* The result of a read. */
#ifndef COVEY_CACHE_ANSWER_H
#define COVEY_CACHE_ANSWER_H

#include "base/status.h"
#include "store/entry.h"

enum via { VIA_CACHE, VIA_HOT, VIA_PEER, VIA_SOURCE };

struct answer {
    covey_status status;
    enum via via;
    /* A reference. It holds the value, or for a failure the message, which many waiters share. */
    covey_value *entry;
    micros expires;
    bool stale;
    bool has_group_ttl; /* this and the next are as in a lifetime */
    bool must_revalidate;

    /* For a claim: */
    bool is_fallback; /* the value is only for when the computation fails */
    uint64_t token;   /* 0 unless the reader is to compute the value */

    /* Between peers: */
    bool unfinished;           /* the read's deadline came first, so asking again makes sense */
    bool overtaken;            /* no answer yet, but a write has made it too old for new readers */
    bool same;                 /* the answer that the read's version came with still stands */
    micros lease;              /* how long the peer, or a client with a lease, may keep a copy */
    uint64_t version;          /* changes with every write to the key; never 0 */
    const struct giver *giver; /* borrowed; of a peek, as for cache_accept */
};

const char *via_name(enum via via);

PRINTF_LIKE(2, 3) struct answer answer_failure(covey_status status, const char *format, ...);

static inline struct answer answer_from_error(const covey_error *error) {
    return answer_failure(error->status, "%s", error->message);
}

/* For a peer, which is to route its request again, or for a client that would not wait. */
static inline struct answer answer_ask_again(void) {
    return (struct answer){.status = COVEY_UNAVAILABLE, .unfinished = true};
}

static inline bool answer_failed(const struct answer *answer) {
    return answer->status != COVEY_OK && answer->status != COVEY_NOT_FOUND;
}

/* A failure's message. It is valid UTF-8 and lasts as long as the answer. */
covey_bytes answer_message(const struct answer *answer);

static inline size_t answer_value_size(const struct answer *answer) {
    return answer->status == COVEY_OK && answer->entry ? answer->entry->value_size : 0;
}

/* The lifetime with which the answer would be stored. */
static inline struct lifetime answer_lifetime(const struct answer *answer) {
    return (struct lifetime){answer->expires, answer->status == COVEY_NOT_FOUND,
                             answer->has_group_ttl, answer->must_revalidate};
}

/* A copy with its own reference. */
static inline struct answer answer_share(const struct answer *answer) {
    entry_retain(answer->entry);
    return *answer;
}

static inline void answer_release(struct answer *answer) {
    covey_value_release(answer->entry);
    answer->entry = NULL;
}

#endif
