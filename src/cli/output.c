/* Messages, exit codes and the output that several commands have in common. */
#include "cli/cli.h"

#include "wire/json.h"
#include "wire/reader.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

void put_visible(struct buffer *text, covey_bytes bytes, bool keep_layout) {
    const uint8_t *data = bytes.data;
    for (size_t at = 0; at < bytes.size;) {
        size_t width = utf8_width(bytes_of(data + at, bytes.size - at));
        bool layout = data[at] == '\n' || data[at] == '\t';
        bool control = width == 2 ? data[at] == 0xC2 && data[at + 1] < 0xA0
                                  : data[at] < 0x20 || data[at] == 0x7F;
        if (width == 0 || (control && !(layout && keep_layout))) {
            buffer_print(text, "\\x%02x", data[at++]);
        } else {
            buffer_append(text, data + at, width);
            at += width;
        }
    }
}

covey_bytes field_text(const msgpack_object *map, const char *name) {
    covey_bytes bytes = covey_text("?");
    read_bytes(read_field(map, name), &bytes);
    return bytes;
}

void put_field(struct buffer *text, const msgpack_object *map, const char *name) {
    put_visible(text, field_text(map, name), false);
}

void put_time_span(struct buffer *text, uint64_t ms) {
    uint64_t seconds = ms / 1000;
    uint64_t minutes = seconds / 60;
    uint64_t hours = minutes / 60;
    if (seconds == 0)
        buffer_print(text, "%" PRIu64 "ms", ms);
    else if (minutes == 0)
        buffer_print(text, "%" PRIu64 ".%" PRIu64 "s", seconds, ms % 1000 / 100);
    else if (hours == 0)
        buffer_print(text, "%" PRIu64 "m %" PRIu64 "s", minutes, seconds % 60);
    else if (hours < 24)
        buffer_print(text, "%" PRIu64 "h %" PRIu64 "m", hours, minutes % 60);
    else
        buffer_print(text, "%" PRIu64 "d %" PRIu64 "h", hours / 24, hours % 24);
}

void print_error(const char *format, ...) {
    char message[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    struct buffer text = {0};
    put_visible(&text, covey_text(message), false);
    buffer_append(&text, "", 1);
    fprintf(stderr, "covey: %s\n", text.failed ? "out of memory" : text.data);
    buffer_free(&text);
}

enum exit_code exit_code_for(covey_status status) {
    switch (status) {
    case COVEY_OK:
        return EXIT_DONE;
    case COVEY_NOT_FOUND:
        return EXIT_NOT_FOUND;
    case COVEY_BAD_REQUEST:
        return EXIT_USAGE;
    default:
        return EXIT_FAILED;
    }
}

enum exit_code print_text(struct buffer *text) {
    bool failed = text->failed;
    if (failed)
        print_error("out of memory");
    else if (text->size)
        fwrite(text->data, 1, text->size, stdout); /* main checks the stream */
    buffer_free(text);
    return failed ? EXIT_FAILED : EXIT_DONE;
}

enum exit_code print_json(const msgpack_object *object) {
    struct buffer json = {0};
    json_put_msgpack(&json, object);
    buffer_print(&json, "\n");
    return print_text(&json);
}

void print_json_failure(const struct invocation *invocation, const covey_error *error) {
    if (!invocation->flags[FLAG_JSON])
        return;
    struct buffer json = {0};
    buffer_print(&json, "{\"status\":\"%s\",\"message\":", covey_status_name(error->status));
    json_put_string(&json, covey_text(error->message));
    bool unknown = invocation->client && covey_client_outcome_unknown(invocation->client);
    buffer_print(&json, "%s}\n", unknown ? ",\"outcome_unknown\":true" : "");
    print_text(&json);
}

enum exit_code report_failure(const struct invocation *invocation, const covey_error *error) {
    print_json_failure(invocation, error); /* first, as it asks the client about its last call */
    covey_error explained = *error;
    suggest_group(invocation, &explained);
    if (invocation->client)
        print_error("%s: %s", covey_status_name(error->status), explained.message);
    else
        print_error("%s", explained.message);
    return exit_code_for(error->status);
}

enum exit_code report_no_memory(const struct invocation *invocation) {
    return report_failure(invocation, &(covey_error){COVEY_OVERLOADED, "out of memory"});
}

enum exit_code report_write(const struct invocation *invocation, covey_status status,
                            covey_names *unreached, const covey_error *error) {
    struct buffer json = {0};
    for (size_t i = 0; i < covey_names_count(unreached); i++)
        print_error("warning: node %s was unreached, and may serve old data until contact returns",
                    covey_names_at(unreached, i));
    if (status == COVEY_OK && invocation->flags[FLAG_JSON]) {
        json_put_written(&json, unreached);
        buffer_print(&json, "\n");
    }
    covey_names_destroy(unreached);
    return status == COVEY_OK ? print_text(&json) : report_failure(invocation, error);
}
