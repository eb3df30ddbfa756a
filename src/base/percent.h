/* Percent-encoding, as in URLs. Both calls append to the buffer. */
#ifndef COVEY_BASE_PERCENT_H
#define COVEY_BASE_PERCENT_H

#include "base/buffer.h"

/* Leaves only letters, digits and "-._~" as they are. */
void percent_encode(struct buffer *buffer, covey_bytes bytes);

/* A "+" stays a "+". False if a "%" is not followed by two hexadecimal digits. */
bool percent_decode(struct buffer *buffer, covey_bytes text);

#endif
