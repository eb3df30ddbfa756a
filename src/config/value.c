#include "config/value.h"

#include "base/buffer.h"
#include "base/suggestion.h"
#include "base/units.h"
#include "config/message.h"
#include "wire/endpoint.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#define SCHEME_SIZE (sizeof "tcp://" - 1)
#define HEADER_NAME_BYTES "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."

struct assignment {
    const struct option *option;
    struct value value;
    void *field;
    struct config_memory **memory;
    covey_error *error;
};

/* A URL with a password can be put under any setting by mistake. */
static bool may_show(const struct assignment *to) {
    const char *written = to->value.written;
    return !to->option->secret && !strchr(written, '@') && !strcasestr(written, "password");
}

static covey_status expect(const struct assignment *to, const char *expected) {
    if (!may_show(to))
        return REFUSE(to->error, "%s must be %s", to->option->name, expected);
    bool filled_in = strcmp(to->value.text, to->value.written) != 0;
    return REFUSE(to->error, "%s must be %s, not %s%s", to->option->name, expected,
                  filled_in ? "the value of " : "", quote(covey_text(to->value.written)).text);
}

static bool in_bounds(const struct option *option, uint64_t number) {
    return number >= option->least && number <= option->most;
}

static covey_status store_count(const struct assignment *to) {
    uint64_t count;
    if (!units_read_count(to->value.text, &count) || !in_bounds(to->option, count)) {
        char expected[80];
        snprintf(expected, sizeof expected, "a whole number from %" PRIu64 " to %" PRIu64,
                 to->option->least, to->option->most);
        return expect(to, expected);
    }
    if (to->option->type == OPTION_COUNT)
        *(unsigned *)to->field = (unsigned)count;
    else
        *(uint64_t *)to->field = count;
    return COVEY_OK;
}

static covey_status store_size(const struct assignment *to) {
    uint64_t size;
    bool is_rate = to->option->type == OPTION_RATE;
    if (!(is_rate ? units_read_rate : units_read_size)(to->value.text, &size))
        return expect(to, "a size such as 512KiB, 64MB or 1.5GiB");
    if (!in_bounds(to->option, size)) {
        char expected[80];
        snprintf(expected, sizeof expected, "from %s to %s",
                 units_write_size(to->option->least).text, units_write_size(to->option->most).text);
        return expect(to, expected);
    }
    *(uint64_t *)to->field = size;
    return COVEY_OK;
}

static covey_status store_duration(const struct assignment *to) {
    bool endless = to->option->type == OPTION_LIFETIME;
    const char *or_never = endless ? ", or never" : "";
    char expected[96];
    micros duration = NEVER;
    if (!endless || strcasecmp(to->value.text, "never") != 0) {
        if (!units_read_duration(to->value.text, &duration)) {
            snprintf(expected, sizeof expected,
                     "a number with a unit (ms, s, m, h, d or w), such as 90s or 1h30m%s",
                     or_never);
            return expect(to, expected);
        }
        bool is_off = to->option->zero_is_off && duration == 0;
        if (!is_off && !in_bounds(to->option, (uint64_t)duration)) {
            snprintf(expected, sizeof expected, "%sfrom %s to %s%s",
                     to->option->zero_is_off ? "0, or " : "",
                     units_write_duration((micros)to->option->least).text,
                     units_write_duration((micros)to->option->most).text, or_never);
            return expect(to, expected);
        }
    }
    *(micros *)to->field = duration;
    return COVEY_OK;
}

static covey_status store_percentage(const struct assignment *to) {
    double share;
    if (!units_read_percentage(to->value.text, &share) || share * 100 > (double)to->option->most)
        return expect(to, "a percentage from 0% to 100%");
    *(double *)to->field = share;
    return COVEY_OK;
}

static covey_status store_choice(const struct assignment *to) {
    struct suggestion choices = {.wrong = to->value.text};
    for (unsigned i = 0; to->option->choices[i]; i++) {
        const char *choice = to->option->choices[i];
        if (option_spells_choice(to->value.text, choice)) {
            if (to->option->type == OPTION_WORD)
                *(const char **)to->field = choice;
            else
                *(unsigned *)to->field = i;
            return COVEY_OK;
        }
        suggestion_offer(&choices, choice);
    }
    char expected[sizeof "one of " + sizeof choices.all];
    snprintf(expected, sizeof expected, "one of %s", choices.all);
    return expect(to, expected);
}

static covey_status print_absolute(const struct assignment *to, const char *path,
                                   struct buffer *out) {
    if (path[0] == '/') {
        buffer_print(out, "%s", path);
        return COVEY_OK;
    }
    /* The folder is resolved and the file is not: a link to a config counts from where it is. */
    const char *file = to->value.file ? to->value.file : "";
    const char *slash = strrchr(file, '/');
    char folder[PATH_MAX];
    char absolute[PATH_MAX];
    snprintf(folder, sizeof folder, "%.*s.", slash ? (int)(slash - file) + 1 : 0, file);
    if (!realpath(folder, absolute)) {
        if (errno == ENOMEM)
            return FAIL_MEMORY(to->error);
        return REFUSE(to->error, "cannot find the folder that %s starts from: %s", to->option->name,
                      strerror(errno));
    }
    while (strncmp(path, "./", 2) == 0)
        path += 2;
    buffer_print(out, "%s/%s", absolute[1] ? absolute : "", path);
    return COVEY_OK;
}

static covey_status print_endpoint(const struct assignment *to, struct buffer *out) {
    struct endpoint endpoint;
    const char *text = endpoint.text;
    covey_status status = endpoint_read(to->value.text, to->option->listens, &endpoint, to->error);
    if (status && (!may_show(to) || strcmp(to->value.text, to->value.written) != 0))
        return expect(to, "like tcp://127.0.0.1:7001 or ipc://covey.sock");
    if (status)
        return status;
    if (strncmp(text, "ipc://", SCHEME_SIZE) != 0 || text[SCHEME_SIZE] == '@') {
        buffer_print(out, "%s", text);
        return COVEY_OK;
    }
    buffer_print(out, "ipc://");
    status = print_absolute(to, text + SCHEME_SIZE, out);
    if (!status && !out->failed && endpoint_check(out->data, true, NULL))
        return expect(to, "a path short enough for a socket once its folder is put in front");
    return status;
}

static bool is_address(const char *text, bool to_listen) {
    struct endpoint endpoint;
    return !strstr(text, "://") && !endpoint_read(text, to_listen, &endpoint, NULL);
}

static bool starts_url(const char *text) {
    return strncmp(text, "http://", 7) == 0 || strncmp(text, "https://", 8) == 0;
}

static bool is_url(const char *text) {
    struct address address;
    return starts_url(text) && !strpbrk(text, " \t\r\n") && !url_split(text, &address);
}

static covey_status print_header(const struct assignment *to, struct buffer *out) {
    const char *name = to->value.name;
    const char *text = to->value.text;
    if (!name || !name[0] || name[strspn(name, HEADER_NAME_BYTES)])
        return REFUSE(to->error, "a header's name has only letters, digits and -_.");
    for (const uint8_t *at = (const uint8_t *)text; *at; at++) {
        if (*at < ' ' && *at != '\t')
            return REFUSE(to->error, "the header %s has a line break or another control character",
                          name);
    }
    buffer_print(out, "%s: %s", name, text);
    return COVEY_OK;
}

static covey_status print_text(const struct assignment *to, struct buffer *out) {
    const char *text = to->value.text;
    enum option_type type = to->option->type;
    if (!text[0] && type == OPTION_HEADERS)
        return REFUSE(to->error, "the header %s is empty", quote(covey_text(to->value.name)).text);
    if (!text[0])
        return expect(to, to->option->help);
    if (type == OPTION_HEADERS)
        return print_header(to, out);
    if (to->option->fault && to->option->fault(text))
        return expect(to, to->option->fault(text));
    if (type == OPTION_PATH || type == OPTION_PATHS)
        return print_absolute(to, text, out);
    if (type == OPTION_ENDPOINT || type == OPTION_ENDPOINTS)
        return print_endpoint(to, out);
    if (type == OPTION_ADDRESS && !is_address(text, to->option->listens))
        return expect(to, "a host and a port, such as localhost:8001");
    if (type == OPTION_URLS && !is_url(text))
        return expect(to, "a URL such as http://127.0.0.1:2379 or https://[::1]:2379");
    buffer_print(out, "%s", text);
    return COVEY_OK;
}

static covey_status append(const struct assignment *to, const char *text) {
    struct text_list *list = to->field;
    for (size_t i = 0; i < list->count; i++) {
        if (strcmp(list->items[i], text) == 0)
            return REFUSE(to->error, "%s lists the same value twice", to->option->name);
    }
    const char **items = config_grow(to->memory, list->items, list->count, sizeof *items);
    if (!items)
        return FAIL_MEMORY(to->error);
    items[list->count++] = text;
    list->items = items;
    return COVEY_OK;
}

static covey_status store_text(const struct assignment *to) {
    struct buffer text = {0};
    covey_status status = print_text(to, &text);
    const char *copy = status || text.failed ? NULL : config_copy(to->memory, buffer_bytes(&text));
    buffer_free(&text);
    if (!copy)
        return status ? status : FAIL_MEMORY(to->error);
    if (option_is_list(to->option) || to->option->type == OPTION_HEADERS)
        return append(to, copy);
    *(const char **)to->field = copy;
    return COVEY_OK;
}

/* Commas may separate them, as in etcd's own flags: an environment variable cannot hold a list. */
static covey_status store_urls(const struct assignment *to) {
    char *urls = config_copy(to->memory, covey_text(to->value.text));
    struct text_list before = *(struct text_list *)to->field;
    struct assignment one = *to;
    covey_status status = urls ? COVEY_OK : FAIL_MEMORY(to->error);
    for (char *next = urls; next && !status;) {
        one.value.text = next;
        char *comma = strchr(next, ',');
        while (comma && !starts_url(comma + 1 + strspn(comma + 1, " ")))
            comma = strchr(comma + 1, ',');
        next = comma ? comma + 1 + strspn(comma + 1, " ") : NULL;
        if (comma)
            *comma = '\0';
        status = ((struct text_list *)to->field)->count < MOST_LIST_ITEMS
                     ? store_text(&one)
                     : REFUSE(to->error, "%s cannot list more than %d values", to->option->name,
                              MOST_LIST_ITEMS);
    }
    if (status)
        *(struct text_list *)to->field = before;
    return status;
}

covey_status value_store(const struct option *option, struct value value, void *settings,
                         struct config_memory **memory, covey_error *error) {
    struct assignment to = {option, value, (char *)settings + option->offset, memory, error};
    switch (option->type) {
    case OPTION_COUNT:
    case OPTION_BIG_COUNT:
        return store_count(&to);
    case OPTION_SIZE:
    case OPTION_RATE:
        return store_size(&to);
    case OPTION_DURATION:
    case OPTION_LIFETIME:
        return store_duration(&to);
    case OPTION_PERCENTAGE:
        return store_percentage(&to);
    case OPTION_CHOICE:
    case OPTION_WORD:
        return store_choice(&to);
    case OPTION_TEXT:
    case OPTION_PATH:
    case OPTION_ADDRESS:
    case OPTION_ENDPOINT:
    case OPTION_ENDPOINTS:
    case OPTION_PATHS:
    case OPTION_HEADERS:
        return store_text(&to);
    case OPTION_URLS:
        return store_urls(&to);
    case OPTION_SECTION:
    case OPTION_NODES:
    case OPTION_GROUPS:
        break;
    }
    return REFUSE(error, "%s takes settings of its own, not a single value", option->name);
}

void value_store_defaults(const struct section *section, void *settings) {
    for (size_t i = 0; i < section->count; i++) {
        const struct option *option = &section->options[i];
        void *field = (char *)settings + option->offset;
        struct value value = {.text = option->fallback, .written = option->fallback};
        if (option->section)
            value_store_defaults(option->section, field);
        else if (option->fallback && option->type == OPTION_TEXT)
            *(const char **)field = option->fallback;
        else if (option->fallback)
            value_store(option, value, settings, NULL, NULL);
    }
}
