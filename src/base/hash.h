/* XXH3-64, compiled inline: keys are short, and a call would cost as much as the hash. */
#ifndef COVEY_BASE_HASH_H
#define COVEY_BASE_HASH_H

#include <covey/types.h>

#ifndef __clang_analyzer__ /* it cannot follow xxHash's own checks */
#define XXH_INLINE_ALL
#endif
#include <xxhash.h>

static inline uint64_t hash_bytes(covey_bytes bytes, uint64_t seed) {
    return XXH3_64bits_withSeed(bytes.data, bytes.size, seed);
}

#endif
