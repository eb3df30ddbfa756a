#include "cache/load.h"

#include "store/entry.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void load_init(covey_load *load, covey_bytes key, size_t max_value) {
    *load = (covey_load){.key = key,
                         .max_value = max_value,
                         .status = COVEY_NOT_FOUND,
                         .ttl = TTL_OF_GROUP,
                         .longest_ttl = NEVER};
    list_init(&load->link);
}

void load_clear(covey_load *load) {
    covey_value_release(load->entry);
    free(load->message);
    load->entry = NULL;
    load->message = NULL;
    load->status = COVEY_NOT_FOUND;
}

void load_fail(covey_load *load, covey_status status, const char *format, ...) {
    covey_error error;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error.message, sizeof error.message, format, arguments);
    va_end(arguments);
    error_format(&error, status, "%s", error.message); /* makes it valid UTF-8 */
    load_clear(load);
    load->status = status;
    load->message = strdup(error.message);
}

void covey_load_fail(covey_load *load, const char *message) {
    load_fail(load, COVEY_SOURCE_ERROR, "%s", message ? message : "the getter failed");
}

bool load_check_size(covey_load *load, size_t size, size_t max_value) {
    if (size > max_value)
        load_fail(load, COVEY_TOO_LARGE, "the value has %zu bytes, and max_value is %zu", size,
                  max_value);
    return size <= max_value;
}

void load_give_with_validator(covey_load *load, covey_bytes value, covey_bytes validator) {
    if (!load_check_size(load, value.size, load->max_value))
        return;
    load_clear(load);
    load->entry = entry_new_in(load->arena, load->key, value,
                               load->wants_validator ? validator : bytes_of(NULL, 0));
    load->status = load->entry ? COVEY_OK : COVEY_OVERLOADED;
}

void covey_load_give(covey_load *load, covey_bytes value) {
    load_give_with_validator(load, value, bytes_of(NULL, 0));
}

void covey_load_set_ttl(covey_load *load, uint64_t ttl_ms) {
    load->ttl = micros_from_ms(ttl_ms);
}
