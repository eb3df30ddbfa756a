/* ${NAME} in a value.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_ENVIRONMENT_H
#define COVEY_CONFIG_ENVIRONMENT_H

#include "base/buffer.h"

/* Appends `text` to `out`, NUL-terminated, with each ${NAME} replaced by that variable and each
 * $${ by ${. What a variable holds is not searched again, and never appears in a message. The
 * variables' sizes are taken off `*allowance`, and going past it is refused. */
covey_status environment_expand(const char *text, struct buffer *out, size_t *allowance,
                                covey_error *error);

#endif
