/* The keys that a command is given: as operands, or one on each line of a file.
 *
 * Private to src/cli. */
#ifndef COVEY_CLI_KEYS_H
#define COVEY_CLI_KEYS_H

#include "cli/cli.h"

#include "base/bounds.h"

#include <stdio.h>

/* Each request has the whole timeout, and a slow source should be able to load this many in it. */
enum { KEYS_IN_REQUEST = 1000 };

struct key_line {
    char text[LIMIT_KEY];
};

/* Reads the next line that is not empty. It ends at LF, CRLF, CR or the end of the file, and the
 * first may start with a byte-order mark. `key` points into `line`. Gives COVEY_NOT_FOUND when
 * there is no more, and COVEY_BAD_REQUEST, with a message that follows "key 7 ", if it cannot be a
 * key. */
covey_status key_read_line(FILE *file, bool is_first, struct key_line *line, covey_bytes *key,
                           covey_error *error);

struct keys {
    covey_bytes *items;
    size_t count;
    struct buffer bytes; /* of all the keys, end to end */
};

/* The operands after the group, with the lines of standard input in place of a "-". There is at
 * least one. Free them also after a failure. */
covey_status keys_collect(const struct invocation *invocation, struct keys *keys,
                          covey_error *error);
void keys_free(struct keys *keys);

/* Says in the message that only the first `done` keys were `verb`, unless none were. */
void keys_note_progress(const struct keys *keys, size_t done, const char *verb, covey_error *error);

#endif
