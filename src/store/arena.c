/* Each mapping is divided into extents, which are used, dirty (free and still resident) or clean
 * (free, with every whole system page in it given back). A block goes into the dirty extent that
 * fits best, or failing that the clean one. Free neighbours in the same state are always merged.
 *
 * An extent's record is allocated apart, so that a clean extent needs none of its own memory. */
#include "store/arena.h"

#include "base/bytes.h"
#include "base/list.h"
#include "store/free_space.h"

#include <pthread.h>
#include <stdalign.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
    ALIGNMENT = alignof(max_align_t),
    PREFIX = ALIGNMENT, /* before each block: a pointer to its extent */
    BIN_BITS = 2,
    BINS = 80, /* the last one has everything from 56 MiB up */
    EXTENTS_COMPARED = 16,
    LEAST_SHRINK = KIB,
    LEAST_MAPPING = 256 * KIB,
    MOST_MAPPING = 64 * MIB,
    PURGED_AT_ONCE = 2 * MIB,
};

enum state { DIRTY, CLEAN, USED };

struct extent {
    struct list link;      /* in a bin, or in `used` */
    struct extent *before; /* its neighbours in the mapping */
    struct extent *after;
    struct extent *next_freed;
    struct arena *arena;
    char *start;
    size_t size;
    enum state state;
};

struct arena {
    pthread_mutex_t lock;
    size_t page_size;
    size_t mapped;
    atomic_size_t dirty; /* this and the next are written under the lock */
    atomic_size_t overhead;
    atomic_bool is_closed;
    atomic_size_t references;       /* one for each block, and one until it is closed */
    _Atomic(struct extent *) freed; /* by arena_free; these still count as used */
    struct list used;               /* only so that a leak checker can find them */
    struct list bins[USED][BINS];
};

struct arena *arena_new(void) {
    struct arena *arena = calloc(1, sizeof *arena);
    if (!arena)
        return NULL;
    pthread_mutex_init(&arena->lock, NULL);
    arena->page_size = (size_t)sysconf(_SC_PAGESIZE);
    arena->references = 1;
    list_init(&arena->used);
    for (unsigned bin = 0; bin < BINS; bin++) {
        list_init(&arena->bins[DIRTY][bin]);
        list_init(&arena->bins[CLEAN][bin]);
    }
    return arena;
}

static unsigned bin_of(size_t size) {
    return LESSER(size_bin(GREATER(size / ALIGNMENT, 1 << BIN_BITS), BIN_BITS), BINS - 1);
}

/* The size of the whole system pages in the extent, and where they start. */
static size_t whole_pages(const struct extent *extent, char **start) {
    size_t page_size = extent->arena->page_size;
    size_t before = -(uintptr_t)extent->start % page_size;
    *start = extent->start + before;
    return before < extent->size ? (extent->size - before) / page_size * page_size : 0;
}

/* `sign` is 1 or -1. */
static void account(const struct extent *extent, size_t sign) {
    char *start;
    if (extent->state == DIRTY)
        extent->arena->dirty += sign * extent->size;
    else if (extent->state == CLEAN)
        extent->arena->overhead += sign * (extent->size - whole_pages(extent, &start));
}

static void set_state(struct extent *extent, enum state state) {
    struct arena *arena = extent->arena;
    account(extent, (size_t)-1);
    list_remove(&extent->link);
    extent->state = state;
    list_append(state == USED ? &arena->used : &arena->bins[state][bin_of(extent->size)],
                &extent->link);
    account(extent, 1);
}

/* A used extent, with no neighbours yet. */
static struct extent *extent_new(struct arena *arena, void *start, size_t size) {
    struct extent *extent = malloc(sizeof *extent);
    if (extent) {
        *extent = (struct extent){.arena = arena, .start = start, .size = size, .state = USED};
        list_append(&arena->used, &extent->link);
        arena->overhead += sizeof *extent + PREFIX;
    }
    return extent;
}

/* It must be a used one. */
static void extent_destroy(struct extent *extent) {
    extent->arena->overhead -= sizeof *extent + PREFIX;
    list_remove(&extent->link);
    free(extent);
}

/* Cuts a used extent down to `size`, and returns the rest as another. NULL if that is empty or
 * memory has run out. */
static struct extent *split(struct extent *extent, size_t size) {
    struct extent *rest = size < extent->size
                              ? extent_new(extent->arena, extent->start + size, extent->size - size)
                              : NULL;
    if (!rest)
        return NULL;
    rest->before = extent;
    rest->after = extent->after;
    if (rest->after)
        rest->after->before = rest;
    extent->after = rest;
    extent->size = size;
    return rest;
}

static struct extent *join_with_next(struct extent *extent) {
    struct extent *next = extent->after;
    set_state(extent, USED);
    set_state(next, USED);
    extent->size += next->size;
    extent->after = next->after;
    if (next->after)
        next->after->before = extent;
    extent_destroy(next);
    return extent;
}

/* A clean extent of less than a system page is as resident as a dirty one. */
static bool can_join(const struct extent *neighbour, enum state state) {
    return neighbour &&
           (neighbour->state == state ||
            (neighbour->state == CLEAN && neighbour->size < neighbour->arena->page_size));
}

/* A used extent takes in its neighbours that are in that state, and stays used. */
static struct extent *merge(struct extent *extent, enum state state) {
    while (can_join(extent->after, state))
        join_with_next(extent);
    while (can_join(extent->before, state))
        extent = join_with_next(extent->before);
    return extent;
}

static void set_free(struct extent *extent, enum state state) {
    if (extent)
        set_state(merge(extent, state), state);
}

static void collect_freed(struct arena *arena) {
    struct extent *extent = arena->freed ? atomic_exchange(&arena->freed, NULL) : NULL;
    for (struct extent *next; extent; extent = next) {
        next = extent->next_freed;
        set_free(extent, DIRTY);
    }
}

static struct extent *best_fit(struct list *bins, size_t size) {
    struct extent *best = NULL;
    for (unsigned bin = bin_of(size); bin < BINS && !best; bin++) {
        struct list *at = bins[bin].next;
        for (int seen = 0; at != &bins[bin] && seen < EXTENTS_COMPARED; seen++, at = at->next) {
            struct extent *extent = OWNER_OF(at, struct extent, link);
            if (extent->size >= size && (!best || extent->size < best->size))
                best = extent;
        }
    }
    return best;
}

/* Mappings grow with the arena, so that a small one takes little address space and a large one
 * stays far below the system's limit on their number. */
static struct extent *map(struct arena *arena, size_t least) {
    size_t size = GREATER(LESSER(GREATER(arena->mapped, LEAST_MAPPING), MOST_MAPPING), least);
    size = round_up(size, arena->page_size);
    char *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    struct extent *extent = extent_new(arena, start, size);
    if (!extent) {
        munmap(start, size);
        return NULL;
    }
    madvise(start, size, MADV_NOHUGEPAGE); /* a huge page would bring purged memory back */
    POISON(start, size);
    arena->mapped += size;
    set_state(extent, CLEAN);
    return extent;
}

static struct extent *take(struct arena *arena, size_t size) {
    struct extent *extent = best_fit(arena->bins[DIRTY], size);
    if (!extent)
        extent = best_fit(arena->bins[CLEAN], size);
    if (!extent)
        extent = map(arena, size);
    if (!extent)
        return NULL;
    enum state state = extent->state;
    set_state(extent, USED);
    set_free(split(extent, size), state);
    if (extent->size == size)
        return extent;
    set_free(extent, DIRTY); /* so that a new mapping is purged, and so unmapped */
    return NULL;
}

void *arena_allocate(struct arena *arena, size_t size) {
    pthread_mutex_lock(&arena->lock);
    collect_freed(arena);
    struct extent *extent = take(arena, round_up(PREFIX + size, ALIGNMENT));
    pthread_mutex_unlock(&arena->lock);
    if (!extent)
        return NULL;
    arena->references++;
    UNPOISON(extent->start, PREFIX + size);
    *(struct extent **)(void *)extent->start = extent;
    return extent->start + PREFIX;
}

static struct extent *extent_of(void *block) {
    return *(struct extent **)(void *)((char *)block - PREFIX);
}

void arena_shrink(void *block, size_t size) {
    struct extent *extent = extent_of(block);
    POISON((char *)block + size, extent->size - PREFIX - size);
    size = round_up(PREFIX + size, ALIGNMENT);
    if (extent->size - size < LEAST_SHRINK)
        return;
    pthread_mutex_lock(&extent->arena->lock);
    set_free(split(extent, size), DIRTY);
    pthread_mutex_unlock(&extent->arena->lock);
}

/* The smallest, which is the least likely to be of use. */
static struct extent *next_to_purge(struct arena *arena) {
    for (struct list *bin = arena->bins[DIRTY]; bin < arena->bins[DIRTY] + BINS; bin++) {
        if (!list_is_empty(bin))
            return OWNER_OF(bin->next, struct extent, link);
    }
    return NULL;
}

/* The system call is made without the lock, while the extent passes for a used one. It takes in its
 * clean neighbours first, for the pages that it shares with them. Returns the bytes purged. */
static size_t purge(struct arena *arena, struct extent *extent, size_t most) {
    set_state(extent, USED);
    set_free(split(extent, round_up(LESSER(most, PURGED_AT_ONCE), ALIGNMENT)), DIRTY);
    size_t purged = extent->size;
    extent = merge(extent, CLEAN);
    bool is_whole_mapping = !extent->before && !extent->after;
    char *start;
    size_t size = whole_pages(extent, &start);

    pthread_mutex_unlock(&arena->lock);
    if (is_whole_mapping)
        UNPOISON(start, size);
    bool is_unmapped = is_whole_mapping && munmap(start, size) == 0;
    if (!is_unmapped && size > 0)
        madvise(start, size, MADV_DONTNEED);
    pthread_mutex_lock(&arena->lock);

    if (is_unmapped) {
        arena->mapped -= size;
        extent_destroy(extent);
        return purged;
    }
    /* Two threads may have purged the last two parts of a mapping. It is to be unmapped next. */
    extent = merge(extent, CLEAN);
    set_state(extent, is_whole_mapping || extent->before || extent->after ? CLEAN : DIRTY);
    return purged;
}

bool arena_purge(struct arena *arena, size_t keep, size_t most) {
    if (!arena->freed && (most == 0 || arena->dirty <= keep))
        return arena->dirty > keep;
    pthread_mutex_lock(&arena->lock);
    collect_freed(arena);
    for (size_t purged = 0; arena->dirty > keep && purged < most;)
        purged += purge(arena, next_to_purge(arena), most) + arena->page_size;
    pthread_mutex_unlock(&arena->lock);
    return arena->dirty > keep;
}

size_t arena_overhead(const struct arena *arena) {
    return atomic_load_explicit(&arena->overhead, memory_order_relaxed);
}

static void release(struct arena *arena) {
    if (--arena->references > 0)
        return;
    arena_purge(arena, 0, SIZE_MAX);
    pthread_mutex_destroy(&arena->lock);
    free(arena);
}

void arena_free(void *block) {
    if (!block)
        return;
    struct extent *extent = extent_of(block);
    struct arena *arena = extent->arena;
    POISON(extent->start, extent->size);
    extent->next_freed = arena->freed;
    while (!atomic_compare_exchange_weak(&arena->freed, &extent->next_freed, extent))
        continue;
    if (arena->is_closed) /* so nobody else will */
        arena_purge(arena, 0, SIZE_MAX);
    release(arena);
}

void arena_close(struct arena *arena) {
    if (!arena)
        return;
    arena->is_closed = true;
    arena_purge(arena, 0, SIZE_MAX);
    release(arena);
}
