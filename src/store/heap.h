/* Where a shard keeps its entries: end to end, each at its own size, in pages from the arena. An
 * entry that is freed leaves a hole, which later ones fill. Holes that stay empty are won back by
 * moving the entries out of a page. It needs the shard's lock.
 *
 * Private to src/store. */
#ifndef COVEY_STORE_HEAP_H
#define COVEY_STORE_HEAP_H

#include "store/stored.h"

/* A heap_ref is a page's number and then an offset in HEAP_UNITs. That allows 32,767 pages of
 * 256 KiB. Some are smaller, and they have holes, so a heap is sure to hold only this much. */
enum { OFFSET_BITS = 17 };
#define HEAP_CAPACITY ((uint64_t)6 << 30)

enum { HEAP_BINS = 97 };

struct page {
    char *start;    /* NULL if the number is unused */
    uint32_t end;   /* of its entries and holes; if it is unused, the next unused number */
    uint32_t holes; /* in bytes */
};

/* Only heap.c writes these fields. */
struct heap {
    struct page *pages; /* by number, from 1 */
    uint32_t page_count;
    uint32_t page_capacity;
    uint32_t unused;    /* a number, or 0 */
    uint32_t open;      /* the page that has room after its end, or 0 */
    uint32_t open_size; /* the most that its end can be */
    size_t live;        /* bytes in entries */
    size_t holes;       /* bytes in holes */
    struct arena *arena;
    uint64_t filled_bins[(HEAP_BINS + 63) / 64];
    heap_ref *bins; /* NULL until a page has room for two entries, and so can have a hole */
};

static inline struct stored *heap_at(const struct heap *heap, heap_ref ref) {
    size_t offset = (size_t)(ref & ((1U << OFFSET_BITS) - 1)) * HEAP_UNIT;
    return (struct stored *)(heap->pages[ref >> OFFSET_BITS].start + offset);
}

/* NULL when out of memory. */
struct heap *heap_new(struct arena *arena);
/* Frees one page, and releases the large entries that it refers to. After that, the heap is of use
 * only for more such calls. False once it has freed the heap itself. */
bool heap_destroy_step(struct heap *heap);

/* Room for an entry of that stored_size, with the heap's own fields set. 0 when out of memory. */
heap_ref heap_allocate(struct heap *heap, size_t size);
void heap_free(struct heap *heap, heap_ref ref);

/* Is told of an entry that now lies at `to`, and must bring every link to it up to date. */
struct heap_mover {
    void (*moved)(void *context, heap_ref from, heap_ref to);
    void *context;
};

/* Frees the page that has the largest share of holes, by moving its entries. There must be a hole.
 * Returns the work done, as a number of entries that it would take as long to move. */
size_t heap_compact(struct heap *heap, const struct heap_mover *mover);

/* Gives back the room that a heap which has shrunk keeps for new entries. */
void heap_shrink(struct heap *heap);

#endif
