/* What the arena and the heaps have in common. Private to src/store. */
#ifndef COVEY_STORE_FREE_SPACE_H
#define COVEY_STORE_FREE_SPACE_H

#include <stddef.h>

#if defined(__SANITIZE_ADDRESS__)
#define HAS_ADDRESS_SANITIZER
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define HAS_ADDRESS_SANITIZER
#endif
#endif

/* Under AddressSanitizer, a use of poisoned memory is reported. */
#ifdef HAS_ADDRESS_SANITIZER
#include <sanitizer/asan_interface.h>
#define POISON(start, size) ASAN_POISON_MEMORY_REGION(start, size)
#define UNPOISON(start, size) ASAN_UNPOISON_MEMORY_REGION(start, size)
#else
#define POISON(start, size) ((void)(start), (void)(size))
#define UNPOISON(start, size) ((void)(start), (void)(size))
#endif

/* Free space is kept in bins by its size. There are `1 << bits` bins to each doubling, and bin 0 is
 * for the least size that is allowed, which is also `1 << bits`. */
static inline unsigned size_bin(size_t size, unsigned bits) {
    unsigned shift = 63 - (unsigned)__builtin_clzll(size) - bits;
    return (shift << bits) + (unsigned)(size >> shift) - (1U << bits);
}

static inline size_t round_up(size_t size, size_t power_of_two) {
    return (size + power_of_two - 1) & ~(power_of_two - 1);
}

#endif
