/* Base64, with the standard alphabet and padding. Both calls append to the buffer. */
#ifndef COVEY_BASE_BASE64_H
#define COVEY_BASE_BASE64_H

#include "base/buffer.h"

void base64_encode(struct buffer *buffer, covey_bytes bytes);

/* False if the text has a character that is not base64. */
bool base64_decode(struct buffer *buffer, covey_bytes text);

#endif
