#include "cache/notes.h"

#include <stdlib.h>

enum { MOST_MARKS = 2048 };

static const covey_bytes no_key = {0};

void notes_init(struct notes *notes) {
    notes->map = (struct keymap){0};
    list_init(&notes->order);
}

struct note *notes_add(struct notes *notes, size_t size, uint64_t hash, covey_bytes key) {
    struct note *note = calloc(1, size + key.size);
    if (!note)
        return NULL;
    note->keyed = (struct keyed){.hash = hash, .key = bytes_copy((char *)note + size, key)};
    keymap_add(&notes->map, &note->keyed);
    list_append(&notes->order, &note->link);
    return note;
}

void notes_renew(struct notes *notes, struct note *note, micros until) {
    note->until = GREATER(note->until, until);
    list_remove(&note->link);
    list_append(&notes->order, &note->link);
}

void notes_remove(struct notes *notes, struct note *note) {
    keymap_remove(&notes->map, &note->keyed);
    list_remove(&note->link);
    free(note);
}

struct note *notes_lapsed(const struct notes *notes, micros now) {
    if (list_is_empty(&notes->order))
        return NULL;
    struct note *oldest = OWNER_OF(notes->order.next, struct note, link);
    return oldest->until <= now ? oldest : NULL;
}

void marks_add(struct marks *marks, uint64_t hash, micros until) {
    struct note *note = notes_find(&marks->notes, hash, no_key);
    if (!note && marks->notes.map.count < MOST_MARKS)
        note = notes_add(&marks->notes, sizeof *note, hash, no_key);
    if (note)
        notes_renew(&marks->notes, note, until);
    else
        marks->all_until = GREATER(marks->all_until, until);
}

bool marks_have(const struct marks *marks, uint64_t hash, micros now) {
    const struct note *note = notes_find(&marks->notes, hash, no_key);
    return now < marks->all_until || (note && now < note->until);
}

void marks_tidy(struct marks *marks, micros now) {
    for (struct note *note; (note = notes_lapsed(&marks->notes, now));) {
        /* A thread that read the clock earlier and then stalled must still find the mark. */
        marks->all_until = GREATER(marks->all_until, note->until);
        notes_remove(&marks->notes, note);
    }
}
