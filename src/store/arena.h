/* A store's memory: its pages, its tables and its large entries. The arena takes it from the
 * system and gives it back, so resident size does not depend on the host's malloc. Blocks lie end
 * to end at their own size, and never move.
 *
 * Thread-safe. Its lock is taken after any other. */
#ifndef COVEY_STORE_ARENA_H
#define COVEY_STORE_ARENA_H

#include <stdbool.h>
#include <stddef.h>

/* The most that a block takes beyond its size. */
enum { BLOCK_OVERHEAD = 112 };

struct arena;

/* NULL when out of memory. */
struct arena *arena_new(void);
/* Blocks that are still in use stay valid, and the arena ends with the last of them. Takes NULL. */
void arena_close(struct arena *arena);

/* Aligned as by malloc, and not zeroed. NULL when out of memory. */
void *arena_allocate(struct arena *arena, size_t size);
/* Frees what lies beyond the block's first `size` bytes, if that is worth it. */
void arena_shrink(void *block, size_t size);
/* Any thread may call it at any time. It takes no lock while the arena is open. Takes NULL. */
void arena_free(void *block);

/* Freed memory stays resident, for reuse, until this gives it back to the system. It does so for
 * about `most` bytes, and stops once only `keep` are left. True if more than `keep` are left. */
bool arena_purge(struct arena *arena, size_t keep, size_t most);

/* The bytes of its own records, and the free ones that cannot be given back because they share a
 * system page with a block. */
size_t arena_overhead(const struct arena *arena);

#endif
