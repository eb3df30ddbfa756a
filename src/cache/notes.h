/* Short-lived facts about keys, found by key and let go in the order in which they were last
 * renewed. Not thread-safe. */
#ifndef COVEY_CACHE_NOTES_H
#define COVEY_CACHE_NOTES_H

#include "base/clock.h"
#include "base/keymap.h"
#include "base/list.h"

/* The first member of whatever is noted. */
struct note {
    struct keyed keyed;
    struct list link;
    micros until;
};

struct notes {
    struct keymap map;
    struct list order;
};

void notes_init(struct notes *notes);

/* Lapsed or not; NULL if there is none. */
static inline struct note *notes_find(const struct notes *notes, uint64_t hash, covey_bytes key) {
    return notes->map.count ? (struct note *)keymap_find(&notes->map, hash, key) : NULL;
}

/* A zeroed note of `size` bytes, with its own copy of the key. NULL when out of memory. */
struct note *notes_add(struct notes *notes, size_t size, uint64_t hash, covey_bytes key);

/* Makes the note last until `until` at least. */
void notes_renew(struct notes *notes, struct note *note, micros until);
void notes_remove(struct notes *notes, struct note *note);

/* The oldest note if it has lapsed, or NULL. At NEVER, all have. */
struct note *notes_lapsed(const struct notes *notes, micros now);

/* A bounded set of key hashes, each in it for a while. When it is full, every key counts as in it:
 * that is the safe side for both of its uses. */
struct marks {
    struct notes notes;
    micros all_until;
};

void marks_add(struct marks *marks, uint64_t hash, micros until);
bool marks_have(const struct marks *marks, uint64_t hash, micros now);
void marks_tidy(struct marks *marks, micros now);

#endif
