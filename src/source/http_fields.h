/* Reading a response's header fields, by RFC 9110. `fields` has a line for each, ended by "\n".
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_HTTP_FIELDS_H
#define COVEY_SOURCE_HTTP_FIELDS_H

#include "base/bytes.h"

/* Without the white space at either end. */
covey_bytes field_trim(covey_bytes text);

/* Finds the next line with that name, and moves `*fields` past it. */
bool field_next(covey_bytes *fields, const char *name, covey_bytes *value);

/* The value of the first such line; empty if there is none. */
covey_bytes field_first(covey_bytes fields, const char *name);

/* The members of a list, over all of its lines. Set the first two fields, and zero the rest. */
struct field_list {
    covey_bytes fields;
    const char *name;
    bool is_lenient;     /* a semicolon or a space parts members as a comma does */
    bool has_open_quote; /* so a member may have swallowed others */
    covey_bytes line;
};

/* Skips empty members. False after the last. */
bool field_list_next(struct field_list *list, covey_bytes *member);

/* False unless the text is all digits. A number past `most` counts as that. */
bool field_parse_number(covey_bytes text, int64_t most, int64_t *number);

/* The same for the first of a list, without its fraction. */
bool field_parse_seconds(covey_bytes text, int64_t most, int64_t *seconds);

/* Seconds since 1970, from any of HTTP's three formats. `now` settles a year of two digits. */
bool field_parse_date(covey_bytes text, int64_t now, int64_t *date);

#endif
