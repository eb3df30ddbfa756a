#include "source/http_inflate.h"

#define ZLIB_CONST
#include <zlib.h>

#define STEP (64 * KIB)

/* How inflateInit2 is told what wraps the stream. */
enum { AS_ZLIB = MAX_WBITS, AS_GZIP = MAX_WBITS + 16, AS_BARE = -MAX_WBITS };

/* "deflate" means zlib's format (RFC 1950), but some servers leave its header out. */
static bool has_zlib_header(covey_bytes body) {
    const uint8_t *data = body.data;
    return body.size >= 2 && (data[0] & 0x0f) == Z_DEFLATED && (data[0] << 8 | data[1]) % 31 == 0;
}

/* Returns zlib's last result, which is Z_OK only if it has passed `most`. */
static int run(z_stream *stream, bool is_gzip, size_t most, struct buffer *decoded) {
    int result = Z_OK;
    while (result == Z_OK && decoded->size <= most) {
        size_t room = LESSER(STEP, most + 1 - decoded->size);
        if (!buffer_reserve(decoded, room))
            return Z_MEM_ERROR;
        stream->next_out = (Bytef *)decoded->data + decoded->size;
        stream->avail_out = (uInt)room;
        result = inflate(stream, Z_NO_FLUSH);
        decoded->size += room - stream->avail_out;
        if (result == Z_STREAM_END && stream->avail_in > 0) /* gzip may have several members */
            result = is_gzip ? inflateReset(stream) : Z_DATA_ERROR;
    }
    return result;
}

covey_status http_inflate(covey_bytes body, bool is_gzip, size_t most, struct buffer *decoded,
                          covey_error *error) {
    z_stream stream = {.next_in = body.data, .avail_in = (uInt)body.size};
    int format = is_gzip ? AS_GZIP : has_zlib_header(body) ? AS_ZLIB : AS_BARE;
    if (inflateInit2(&stream, format) != Z_OK)
        return FAIL_MEMORY(error);
    int result = run(&stream, is_gzip, most, decoded);
    inflateEnd(&stream);
    if (result == Z_OK || result == Z_STREAM_END)
        return COVEY_OK;
    if (result == Z_MEM_ERROR)
        return FAIL_MEMORY(error);
    return FAIL(error, COVEY_SOURCE_ERROR, "the body's %s stream is %s",
                is_gzip ? "gzip" : "deflate", result == Z_BUF_ERROR ? "cut off" : "damaged");
}
