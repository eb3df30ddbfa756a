#include "source/http_response.h"

#include "source/http_fields.h"
#include "source/http_inflate.h"

#include <time.h>

#define LONGEST_FIELDS (256 * KIB)
/* The body of a failure is read this far, so that its connection can be used again. */
#define LONGEST_ERROR_BODY (64 * KIB)
#define LONGEST_DECLARED (INT64_MAX / 16)

/* From "HTTP/1.1 200 OK" or "HTTP/2 200". libcurl has checked the line. */
static int code_of(covey_bytes line) {
    const char *space = memchr(line.data, ' ', line.size);
    size_t before = space ? (size_t)(space - (const char *)line.data) : line.size;
    covey_bytes rest = field_trim(bytes_of((const char *)line.data + before, line.size - before));
    int64_t code = -1;
    field_parse_number(bytes_of(rest.data, LESSER(rest.size, 3)), 999, &code);
    return (int)code;
}

static bool ends_fields(covey_bytes line) {
    return bytes_are(line, "\r\n") || bytes_are(line, "\n");
}

static void add_field(struct buffer *fields, covey_bytes line) {
    char first = *(const char *)line.data;
    if ((first == ' ' || first == '\t') && fields->size > 0)
        fields->data[fields->size - 1] = ' '; /* it continues the line before */
    line = field_trim(line);
    buffer_append(fields, line.data, line.size);
    buffer_append(fields, "\n", 1);
}

bool response_add_line(struct http_response *response, covey_bytes line) {
    if (response->has_fields || line.size == 0) /* a trailer says nothing of caching */
        return true;
    if (response->code == 0) {
        response->code = code_of(line);
    } else if (!ends_fields(line)) {
        add_field(&response->fields, line);
    } else if (response->code / 100 == 1) {
        response->code = 0;
        response->fields.size = 0;
    } else {
        response->has_fields = true;
    }
    return !response->fields.failed && response->fields.size <= LONGEST_FIELDS;
}

static size_t longest_body(const struct http_response *response) {
    return response_is_value(response) ? response->max_value : LONGEST_ERROR_BODY;
}

static bool is_transfer_coding(covey_bytes name) {
    return !bytes_are_ignoring_case(name, "chunked") && !bytes_are_ignoring_case(name, "identity");
}

/* Those that IANA lists, and other compressions in use. Servers put words such as "UTF-8", "none"
 * and "aws-chunked" on a plain body. */
static bool is_content_coding(covey_bytes name) {
    static const char *const codings[] = {
        "gzip", "x-gzip", "deflate",   "br",           "zstd",  "compress", "x-compress", "dcb",
        "dcz",  "exi",    "aes128gcm", "pack200-gzip", "bzip2", "lz4",      "snappy",     "xz"};
    bool found = false;
    for (size_t i = 0; i < COUNT_OF(codings); i++)
        found |= bytes_are_ignoring_case(name, codings[i]);
    return found;
}

/* How many of the field's members pass the test. The last of them goes in `*coding`. */
static size_t find_codings(const struct http_response *response, const char *name,
                           bool (*is_coding)(covey_bytes name), covey_bytes *coding) {
    struct field_list list = {.fields = response_fields(response), .name = name};
    size_t count = 0;
    for (covey_bytes member; field_list_next(&list, &member);) {
        if (is_coding(member)) {
            *coding = member;
            count++;
        }
    }
    return count;
}

static size_t find_content_codings(const struct http_response *response, covey_bytes *coding) {
    return find_codings(response, "content-encoding", is_content_coding, coding);
}

/* Bytes that do not compress grow a little when they are encoded. */
static bool could_fit(const struct http_response *response, size_t size) {
    size_t most = longest_body(response);
    covey_bytes coding;
    return size <= most ||
           (size <= most + most / 4 + 4 * KIB && find_content_codings(response, &coding) > 0);
}

/* A redirect's body is read and dropped, since libcurl tells where it leads only at its end. */
static bool keeps_no_body(const struct http_response *response) {
    return response->code == 204 || response->code / 100 == 3;
}

bool response_add_body(struct http_response *response, covey_bytes part) {
    if (keeps_no_body(response))
        return true;
    int64_t declared = 0;
    if (response->body.size == 0 && response_is_value(response))
        field_parse_number(field_first(response_fields(response), "content-length"), INT32_MAX,
                           &declared);
    response->is_too_large =
        !could_fit(response, GREATER(response->body.size + part.size, (size_t)declared));
    if (!response->is_too_large)
        buffer_append(&response->body, part.data, part.size);
    return !response->is_too_large && !response->body.failed;
}

/* libcurl goes by the last Content-Length, and does without one that it cannot read. */
static covey_status check_framing(const struct http_response *response, covey_error *error) {
    covey_bytes member;
    if (find_codings(response, "transfer-encoding", is_transfer_coding, &member) > 0)
        return FAIL(error, COVEY_SOURCE_ERROR, "cannot decode the Transfer-Encoding %s",
                    quote(member).text);
    struct field_list list = {.fields = response_fields(response), .name = "transfer-encoding"};
    while (field_list_next(&list, &member)) {
        if (bytes_are_ignoring_case(member, "chunked"))
            return COVEY_OK;
    }
    list = (struct field_list){.fields = response_fields(response), .name = "content-length"};
    for (int64_t declared; field_list_next(&list, &member);) {
        if (!field_parse_number(member, LONGEST_DECLARED, &declared) ||
            declared != (int64_t)response->body.size)
            return FAIL(error, COVEY_SOURCE_ERROR,
                        "the body has %zu bytes, and its Content-Length is %s", response->body.size,
                        quote(member).text);
    }
    return COVEY_OK;
}

static covey_status decode(struct http_response *response, covey_error *error) {
    covey_bytes coding;
    size_t count = find_content_codings(response, &coding);
    bool is_empty = response->body.size == 0 &&
                    bytes_are(field_first(response_fields(response), "content-length"), "0");
    if (count == 0 || is_empty)
        return COVEY_OK;
    if (count > 1)
        return FAIL(error, COVEY_SOURCE_ERROR, "cannot decode more than one Content-Encoding");
    bool is_gzip =
        bytes_are_ignoring_case(coding, "gzip") || bytes_are_ignoring_case(coding, "x-gzip");
    if (!is_gzip && !bytes_are_ignoring_case(coding, "deflate"))
        return FAIL(error, COVEY_SOURCE_ERROR,
                    "cannot decode the Content-Encoding %s, only gzip and deflate",
                    quote(coding).text);
    struct buffer decoded = {0};
    covey_status status = http_inflate(buffer_bytes(&response->body), is_gzip,
                                       longest_body(response), &decoded, error);
    buffer_free(&response->body);
    response->body = decoded;
    response->is_too_large = status == COVEY_OK && decoded.size > longest_body(response);
    return status;
}

void response_stamp(struct http_response *response) {
    struct timespec wall;
    clock_gettime(CLOCK_REALTIME, &wall);
    response->wall_time = wall.tv_sec * SECOND + wall.tv_nsec / 1000;
    response->received_at = clock_now();
}

covey_status response_finish(struct http_response *response, covey_error *error) {
    if (response->fields.failed || response->body.failed)
        return FAIL_MEMORY(error);
    if (response->fields.size > LONGEST_FIELDS)
        return FAIL(error, COVEY_SOURCE_ERROR, "the response has more than %zu bytes of headers",
                    LONGEST_FIELDS);
    if (!response->has_fields)
        return FAIL(error, COVEY_SOURCE_ERROR, "the response was cut off in its headers");
    if (keeps_no_body(response))
        return COVEY_OK;
    covey_status status = response->is_too_large ? COVEY_OK : check_framing(response, error);
    if (status != COVEY_OK)
        return status;
    if (response_is_value(response))
        return response->is_too_large ? COVEY_OK : decode(response, error);
    /* Any other body only goes in a message, which can do without it. */
    if (decode(response, NULL) != COVEY_OK)
        buffer_free(&response->body);
    return COVEY_OK;
}

int64_t response_date(const struct http_response *response) {
    int64_t date = response->wall_time / SECOND;
    field_parse_date(field_first(response_fields(response), "date"), date, &date);
    return date;
}

void response_free(struct http_response *response) {
    buffer_free(&response->fields);
    buffer_free(&response->body);
}
