/* The four protocols that the load generator speaks, each as directly as it can, so that the client
 * costs every server about the same. */
#ifndef COVEY_TESTS_BENCH_DIALECTS_H
#define COVEY_TESTS_BENCH_DIALECTS_H

#include "base/buffer.h"

enum { KEY_SIZE = 16 }; /* of every key that is read */

struct dialect {
    const char *name;
    bool (*greet)(int socket); /* may be NULL */
    /* `keys` are `count` keys, one after another. */
    void (*put_get)(struct buffer *out, const char *keys, size_t count);
    /* May be NULL. `ttl` is in seconds, or 0. Covey takes its group's instead. */
    void (*put_set)(struct buffer *out, covey_bytes key, covey_bytes value, unsigned ttl);
    /* The size of the reply at the start of `in`, or 0 if it is not all there. */
    size_t (*measure)(covey_bytes in);
};

/* NULL if there is none of that name. */
const struct dialect *dialect_find(const char *name);

#endif
