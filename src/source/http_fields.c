#include "source/http_fields.h"

#include <strings.h>
#include <time.h>

static bool is_space(char c) {
    return c == ' ' || c == '\t' || c == '\r' || c == '\n';
}

static bool is_digit(char c) {
    return c >= '0' && c <= '9';
}

/* Returns the first `size` bytes, and leaves what follows the separator after them. */
static covey_bytes take(covey_bytes *text, size_t size) {
    covey_bytes head = bytes_of(text->data, size);
    size_t used = LESSER(size + 1, text->size);
    *text = bytes_of((const char *)text->data + used, text->size - used);
    return head;
}

static covey_bytes take_until(covey_bytes *text, char separator) {
    const char *found = memchr(text->data, separator, text->size);
    return take(text, found ? (size_t)(found - (const char *)text->data) : text->size);
}

covey_bytes field_trim(covey_bytes text) {
    const char *at = text.data;
    size_t size = text.size;
    for (; size > 0 && is_space(*at); size--)
        at++;
    while (size > 0 && is_space(at[size - 1]))
        size--;
    return bytes_of(at, size);
}

bool field_next(covey_bytes *fields, const char *name, covey_bytes *value) {
    while (fields->size > 0) {
        covey_bytes line = take_until(fields, '\n');
        if (bytes_are_ignoring_case(field_trim(take_until(&line, ':')), name)) {
            *value = field_trim(line);
            return true;
        }
    }
    return false;
}

covey_bytes field_first(covey_bytes fields, const char *name) {
    covey_bytes value = covey_text("");
    field_next(&fields, name, &value);
    return value;
}

/* Whether the space at `at` parts two members, and is not beside the = of one. */
static bool parts_words(covey_bytes line, size_t at) {
    const char *text = line.data;
    covey_bytes before = field_trim(bytes_of(text, at));
    covey_bytes after = field_trim(bytes_of(text + at, line.size - at));
    return before.size > 0 && after.size > 0 && *(const char *)after.data != '=' &&
           !strchr("=:", ((const char *)before.data)[before.size - 1]);
}

static bool ends_member(const struct field_list *list, size_t at) {
    const char *text = list->line.data;
    bool starts_space = is_space(text[at]) && at > 0 && !is_space(text[at - 1]);
    return text[at] == ',' ||
           (list->is_lenient && (text[at] == ';' || (starts_space && parts_words(list->line, at))));
}

static size_t member_size(struct field_list *list) {
    const char *text = list->line.data;
    bool is_quoted = false;
    size_t size = 0;
    for (; size < list->line.size; size++) {
        char c = text[size];
        if (c == '"')
            is_quoted = !is_quoted;
        else if (is_quoted && c == '\\' && size + 1 < list->line.size)
            size++;
        else if (!is_quoted && ends_member(list, size))
            break;
    }
    list->has_open_quote |= is_quoted;
    return size;
}

bool field_list_next(struct field_list *list, covey_bytes *member) {
    while (list->line.size > 0 || field_next(&list->fields, list->name, &list->line)) {
        *member = field_trim(take(&list->line, member_size(list)));
        if (member->size > 0)
            return true;
    }
    return false;
}

bool field_parse_number(covey_bytes text, int64_t most, int64_t *number) {
    const char *digits = text.data;
    int64_t sum = 0;
    for (size_t i = 0; i < text.size; i++) {
        if (!is_digit(digits[i]))
            return false;
        sum = sum > most / 10 ? most : LESSER(sum * 10 + (digits[i] - '0'), most);
    }
    if (text.size > 0)
        *number = sum;
    return text.size > 0;
}

bool field_parse_seconds(covey_bytes text, int64_t most, int64_t *seconds) {
    covey_bytes first = take_until(&text, ',');
    return field_parse_number(take_until(&first, '.'), most, seconds);
}

/* What follows the day's name and a space. In a format, D, Y, h, m and s are digits, _ is a digit
 * of the day or a space, and b is the month's name. strptime would depend on the locale, and
 * curl_getdate takes much that is no date. */
static const char *const date_formats[] = {
    "DD bbb YYYY hh:mm:ss GMT",
    "DD-bbb-YY hh:mm:ss GMT",
    "bbb _D hh:mm:ss YYYY",
};

/* Where a digit of the format goes, or NULL. */
static int *date_part(struct tm *date, char letter) {
    switch (letter) {
    case 'D':
    case '_':
        return &date->tm_mday;
    case 'Y':
        return &date->tm_year;
    case 'h':
        return &date->tm_hour;
    case 'm':
        return &date->tm_min;
    case 's':
        return &date->tm_sec;
    default:
        return NULL;
    }
}

/* Leaves the year as it is written. */
static bool match_date(covey_bytes bytes, const char *format, struct tm *date) {
    static const char months[] = "janfebmaraprmayjunjulaugsepoctnovdec";
    const char *text = bytes.data;
    if (bytes.size != strlen(format))
        return false;
    *date = (struct tm){0};
    for (size_t i = 0; i < bytes.size; i++) {
        int *part = date_part(date, format[i]);
        if (part && is_digit(text[i]))
            *part = *part * 10 + (text[i] - '0');
        else if (part ? format[i] != '_' || text[i] != ' '
                      : format[i] != 'b' && strncasecmp(text + i, format + i, 1) != 0)
            return false;
    }
    for (const char *name = months; *name; name += 3, date->tm_mon++) {
        if (strncasecmp(text + strcspn(format, "b"), name, 3) == 0)
            return true;
    }
    return false;
}

/* The latest year with those last digits that is at most 50 years ahead. */
static int full_year(int last_digits, int64_t now) {
    struct tm today = {0};
    gmtime_r(&(time_t){now}, &today);
    int latest = 1900 + today.tm_year + 50;
    return latest - (latest - last_digits) % 100;
}

bool field_parse_date(covey_bytes text, int64_t now, int64_t *date) {
    take_until(&text, ' ');
    for (size_t i = 0; i < COUNT_OF(date_formats); i++) {
        struct tm parts;
        if (!match_date(text, date_formats[i], &parts))
            continue;
        if (!strstr(date_formats[i], "YYYY"))
            parts.tm_year = full_year(parts.tm_year, now);
        struct tm day = {
            .tm_year = parts.tm_year - 1900, .tm_mon = parts.tm_mon, .tm_mday = parts.tm_mday};
        int64_t midnight = timegm(&day); /* it moves a day that the month does not have */
        if (day.tm_mday != parts.tm_mday || parts.tm_hour > 23 || parts.tm_min > 59 ||
            parts.tm_sec > 60)
            return false;
        *date = midnight + ((int64_t)parts.tm_hour * 60 + parts.tm_min) * 60 + parts.tm_sec;
        return true;
    }
    return false;
}
