/* Decoding a body in gzip or deflate, through zlib.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_HTTP_INFLATE_H
#define COVEY_SOURCE_HTTP_INFLATE_H

#include "base/buffer.h"

/* Fills `decoded`, which the caller frees in any case. It stops, with COVEY_OK, as soon as that has
 * more than `most` bytes. Fails on a stream that is damaged or cut off. */
covey_status http_inflate(covey_bytes body, bool is_gzip, size_t most, struct buffer *decoded,
                          covey_error *error);

#endif
