/* A page is a run of entries and holes, and then an end mark: a header of which only the first byte
 * exists. No two holes are next to each other, and no page is all hole. A hole has its size at both
 * ends, and whatever follows it says so, so a freed entry finds its neighbours at once.
 *
 * A hole that is large enough for an entry is in the bin for its size. */
#include "store/heap.h"

#include "store/arena.h"
#include "store/free_space.h"

#include <stdlib.h>

enum {
    END_MARK = HEAP_UNIT,
    LARGEST_PAGE = (HEAP_UNIT << OFFSET_BITS) - END_MARK,
    LEAST_PAGE = 256,
    /* A new page is this part of the heap, so that a small heap has little room to spare. */
    PAGE_SHARE = 8,
    MOST_PAGES = 1 << (32 - OFFSET_BITS),
    LEAST_ENTRY = 20,
    BIN_BITS = 3,
    HOLES_COMPARED = 4,
    BYTES_AS_ONE_MOVE = 256,
};

/* The start of a hole. One below LEAST_ENTRY has only the first two bytes. */
struct __attribute__((packed)) hole {
    uint8_t is_hole : 1; /* as in an entry */
    uint8_t : 7;
    uint8_t small_size; /* 0 unless it is below LEAST_ENTRY */
    uint32_t size;
    heap_ref next;
    heap_ref previous;
};

/* The end of a hole. One below LEAST_ENTRY has only the last byte. */
struct __attribute__((packed)) hole_end {
    uint32_t size;
    uint8_t small_size;
};

static heap_ref ref_of(uint32_t number, size_t offset) {
    return number << OFFSET_BITS | (uint32_t)(offset / HEAP_UNIT);
}

static heap_ref ref_after(heap_ref ref, size_t size) {
    return ref + (uint32_t)(size / HEAP_UNIT);
}

static struct page *page_of(const struct heap *heap, heap_ref ref) {
    return &heap->pages[ref >> OFFSET_BITS];
}

static struct hole *hole_at(const struct heap *heap, heap_ref ref) {
    return (struct hole *)heap_at(heap, ref);
}

static size_t hole_size(const struct hole *hole) {
    return hole->small_size ? hole->small_size : hole->size;
}

/* Of an entry or a hole. */
static size_t size_at(const struct heap *heap, heap_ref ref) {
    const struct stored *stored = heap_at(heap, ref);
    return stored->is_hole ? hole_size(hole_at(heap, ref)) : stored_size(stored);
}

static struct hole_end *hole_end_before(const struct heap *heap, heap_ref ref) {
    return (struct hole_end *)heap_at(heap, ref) - 1;
}

static unsigned bin_of(size_t size) {
    return LESSER(size_bin(size, BIN_BITS), HEAP_BINS - 1);
}

/* Makes a hole of bytes that are not poisoned at either end. */
static void add_hole(struct heap *heap, heap_ref ref, size_t size) {
    struct hole *hole = hole_at(heap, ref);
    struct hole_end *end = hole_end_before(heap, ref_after(ref, size));
    hole->is_hole = true;
    hole->small_size = end->small_size = size < LEAST_ENTRY ? (uint8_t)size : 0;
    heap_at(heap, ref_after(ref, size))->follows_hole = true;
    page_of(heap, ref)->holes += (uint32_t)size;
    heap->holes += size;
    if (size < LEAST_ENTRY)
        return;
    unsigned bin = bin_of(size);
    hole->size = end->size = (uint32_t)size;
    hole->next = heap->bins[bin];
    hole->previous = 0;
    if (hole->next)
        hole_at(heap, hole->next)->previous = ref;
    heap->bins[bin] = ref;
    heap->filled_bins[bin / 64] |= (uint64_t)1 << bin % 64;
    POISON(hole + 1, size - sizeof *hole - sizeof *end);
}

/* Returns its size. Its bytes are then the caller's, though they still look like a hole. */
static size_t remove_hole(struct heap *heap, heap_ref ref) {
    struct hole *hole = hole_at(heap, ref);
    size_t size = hole_size(hole);
    page_of(heap, ref)->holes -= (uint32_t)size;
    heap->holes -= size;
    if (size < LEAST_ENTRY)
        return size;
    unsigned bin = bin_of(size);
    if (hole->next)
        hole_at(heap, hole->next)->previous = hole->previous;
    if (hole->previous)
        hole_at(heap, hole->previous)->next = hole->next;
    else if (!(heap->bins[bin] = hole->next))
        heap->filled_bins[bin / 64] &= ~((uint64_t)1 << bin % 64);
    UNPOISON(hole, size);
    return size;
}

/* One that fits from the size's own bin, or else the first of the next bin that has any; or 0. */
static heap_ref find_hole(const struct heap *heap, size_t size) {
    if (!heap->bins)
        return 0;
    unsigned bin = bin_of(size);
    heap_ref ref = heap->bins[bin];
    for (int seen = 0; ref && seen < HOLES_COMPARED; seen++, ref = hole_at(heap, ref)->next) {
        if (hole_at(heap, ref)->size >= size)
            return ref;
    }
    for (bin++; bin < HEAP_BINS; bin = (bin | 63) + 1) {
        uint64_t filled = heap->filled_bins[bin / 64] >> bin % 64;
        if (filled)
            return heap->bins[bin + (unsigned)__builtin_ctzll(filled)];
    }
    return 0;
}

struct heap *heap_new(struct arena *arena) {
    struct heap *heap = malloc(sizeof *heap);
    if (heap)
        *heap = (struct heap){.page_count = 1, .arena = arena};
    return heap;
}

/* Sees that there is an unused number. */
static bool reserve_number(struct heap *heap) {
    if (heap->unused)
        return true;
    if (heap->page_count >= heap->page_capacity) {
        uint32_t capacity = GREATER(2 * heap->page_capacity, 4);
        struct page *pages =
            capacity <= MOST_PAGES ? realloc(heap->pages, capacity * sizeof *pages) : NULL;
        if (!pages)
            return false;
        heap->pages = pages;
        heap->page_capacity = capacity;
    }
    heap->pages[heap->page_count] = (struct page){0};
    heap->unused = heap->page_count++;
    return true;
}

static void set_end(struct heap *heap, uint32_t number, size_t end) {
    struct page *page = &heap->pages[number];
    page->end = (uint32_t)end;
    UNPOISON(page->start + end, END_MARK);
    memset(page->start + end, 0, END_MARK);
}

static void shrink_page(struct page *page) {
    arena_shrink(page->start, page->end + END_MARK);
}

static void close_page(struct heap *heap) {
    if (heap->open)
        shrink_page(&heap->pages[heap->open]);
    heap->open = 0;
}

/* Pages of one size can take each other's place in the arena. But unless the entry is a tiny part
 * of the page, it matters more that entries of its size leave nothing over. */
static size_t page_size_for(const struct heap *heap, size_t entry) {
    size_t size = LESSER(GREATER(heap->live / PAGE_SHARE, LEAST_PAGE), LARGEST_PAGE);
    return entry <= size / 256 ? size : GREATER(size / entry, 1) * entry;
}

static bool open_page(struct heap *heap, size_t entry) {
    size_t size = page_size_for(heap, entry);
    if (size > entry && !heap->bins && !(heap->bins = calloc(HEAP_BINS, sizeof *heap->bins)))
        return false;
    close_page(heap);
    char *start = reserve_number(heap) ? arena_allocate(heap->arena, size + END_MARK) : NULL;
    if (!start)
        return false;
    POISON(start, size + END_MARK);
    heap->open = heap->unused;
    heap->open_size = (uint32_t)size;
    heap->unused = heap->pages[heap->open].end;
    heap->pages[heap->open].start = start;
    set_end(heap, heap->open, 0);
    return true;
}

static void free_page(struct heap *heap, uint32_t number) {
    arena_free(heap->pages[number].start);
    heap->pages[number] = (struct page){.end = heap->unused};
    heap->unused = number;
    if (heap->open == number)
        heap->open = 0;
}

/* The entry takes the place of the end mark, and so knows whether it follows a hole. */
static heap_ref append(struct heap *heap, size_t size) {
    if ((!heap->open || heap->pages[heap->open].end + size > heap->open_size) &&
        !open_page(heap, size))
        return 0;
    heap_ref ref = ref_of(heap->open, heap->pages[heap->open].end);
    UNPOISON(heap_at(heap, ref), size);
    set_end(heap, heap->open, heap->pages[heap->open].end + size);
    return ref;
}

static void fill_hole(struct heap *heap, heap_ref ref, size_t size) {
    size_t left = remove_hole(heap, ref) - size;
    heap_at(heap, ref)->is_hole = heap_at(heap, ref)->follows_hole = false;
    if (left)
        add_hole(heap, ref_after(ref, size), left);
    else
        heap_at(heap, ref_after(ref, size))->follows_hole = false;
}

heap_ref heap_allocate(struct heap *heap, size_t size) {
    heap_ref ref = find_hole(heap, size);
    if (ref)
        fill_hole(heap, ref, size);
    else
        ref = append(heap, size);
    heap->live += ref ? size : 0;
    return ref;
}

void heap_free(struct heap *heap, heap_ref ref) {
    size_t size = stored_size(heap_at(heap, ref));
    heap->live -= size;
    if (heap_at(heap, ref_after(ref, size))->is_hole)
        size += remove_hole(heap, ref_after(ref, size));
    if (heap_at(heap, ref)->follows_hole) {
        const struct hole_end *end = hole_end_before(heap, ref);
        ref -= (end->small_size ? end->small_size : end->size) / HEAP_UNIT;
        size += remove_hole(heap, ref);
    }
    if (size == page_of(heap, ref)->end)
        free_page(heap, ref >> OFFSET_BITS);
    else
        add_hole(heap, ref, size);
}

/* Goes over a page's entries and holes. `size` is read before the body, which may overwrite one. */
#define FOR_EACH_IN_PAGE(ref, size, heap, number)                                                  \
    for (heap_ref ref = ref_of(number, 0), ref##_end = ref_of(number, (heap)->pages[number].end),  \
                  size;                                                                            \
         (ref) < ref##_end && ((size) = (uint32_t)size_at(heap, ref));                             \
         (ref) = ref_after(ref, size))

bool heap_destroy_step(struct heap *heap) {
    while (heap->page_count > 1) {
        uint32_t number = --heap->page_count;
        if (!heap->pages[number].start)
            continue;
        FOR_EACH_IN_PAGE(ref, size, heap, number) {
            if (!heap_at(heap, ref)->is_hole)
                covey_value_release(stored_reference(heap_at(heap, ref)));
        }
        arena_free(heap->pages[number].start);
        return true;
    }
    free(heap->bins);
    free(heap->pages);
    free(heap);
    return false;
}

static uint32_t emptiest_page(const struct heap *heap) {
    uint32_t best = 0;
    uint64_t holes = 0;
    uint64_t end = 1;
    for (uint32_t number = 1; number < heap->page_count; number++) {
        const struct page *page = &heap->pages[number];
        if (page->holes * end > holes * page->end) {
            best = number;
            holes = page->holes;
            end = page->end;
        }
    }
    return best;
}

/* An entry for which there is no memory slides down in its own page, at `*kept`. */
static void move_entry(struct heap *heap, heap_ref from, size_t size, size_t *kept,
                       const struct heap_mover *mover) {
    heap_ref to = heap_allocate(heap, size);
    bool follows_hole = to && heap_at(heap, to)->follows_hole;
    if (to) {
        heap->live -= size;
    } else {
        to = ref_of(from >> OFFSET_BITS, *kept);
        *kept += size;
    }
    memmove(heap_at(heap, to), heap_at(heap, from), size);
    heap_at(heap, to)->follows_hole = follows_hole;
    mover->moved(mover->context, from, to);
}

size_t heap_compact(struct heap *heap, const struct heap_mover *mover) {
    uint32_t number = emptiest_page(heap);
    size_t work = 1 + heap->page_count / BYTES_AS_ONE_MOVE;
    size_t kept = 0;
    if (number == heap->open)
        heap->open = 0;
    FOR_EACH_IN_PAGE(ref, size, heap, number) {
        if (heap_at(heap, ref)->is_hole)
            remove_hole(heap, ref);
    }
    FOR_EACH_IN_PAGE(ref, size, heap, number) {
        if (!heap_at(heap, ref)->is_hole) {
            move_entry(heap, ref, size, &kept, mover);
            work += 1 + size / BYTES_AS_ONE_MOVE;
        }
    }
    if (kept == 0) {
        free_page(heap, number);
    } else {
        set_end(heap, number, kept);
        shrink_page(&heap->pages[number]);
    }
    return work;
}

void heap_shrink(struct heap *heap) {
    if (heap->open && heap->open_size - heap->pages[heap->open].end > heap->live + LEAST_PAGE)
        close_page(heap);
}
