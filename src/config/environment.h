/* ${NAME} and ${NAME:-default} in a value.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_ENVIRONMENT_H
#define COVEY_CONFIG_ENVIRONMENT_H

#include "base/buffer.h"

/* Both are NUL-terminated. A zeroed expansion is empty. */
struct expansion {
    struct buffer text;
    struct buffer shown; /* for messages: as it was written, less the defaults */
};

/* Replaces each ${NAME} by that variable and each $${ by ${. As in a shell, a default stands in
 * for a variable that is unset or empty, and may hold variables itself. What a variable holds is
 * not searched again. Neither that nor a default appears in a message. The variables' sizes are
 * taken off `*allowance`, and going past it is refused. Free `out` also after a failure. */
covey_status environment_expand(const char *text, struct expansion *out, size_t *allowance,
                                covey_error *error);

void expansion_free(struct expansion *expansion);

#endif
