/* The option table: every setting's name, place, type, default and bounds. A new setting is a row
 * in options.c, a field in its struct and a row in docs/configuration.md.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_OPTIONS_H
#define COVEY_CONFIG_OPTIONS_H

#include "config/config.h"

#define SECTION_MOST_OPTIONS 32

enum option_type {
    OPTION_COUNT,      /* unsigned */
    OPTION_BIG_COUNT,  /* uint64_t */
    OPTION_SIZE,       /* uint64_t */
    OPTION_RATE,       /* uint64_t, bytes a second */
    OPTION_DURATION,   /* micros */
    OPTION_LIFETIME,   /* micros, or "never" */
    OPTION_PERCENTAGE, /* double, from 0 to 1 */
    OPTION_CHOICE,     /* an enum: the index in `choices` */
    OPTION_WORD,       /* const char *: one of `choices` */
    OPTION_TEXT,       /* const char *, like the next three */
    OPTION_PATH,       /* made absolute */
    OPTION_ADDRESS,    /* host:port */
    OPTION_ENDPOINT,   /* one to connect to, unless the option `listens` */
    OPTION_ENDPOINTS,  /* struct text_list, from one endpoint or a list */
    OPTION_PATHS,      /* the same, of paths */
    OPTION_URLS,       /* the same, of http:// or https:// URLs, which commas may also separate */
    OPTION_HEADERS,    /* struct text_list of "Name: value", from a map */
    OPTION_SECTION,    /* a struct, which `section` describes */
    OPTION_NODES,
    OPTION_GROUPS,
};

struct option {
    const char *name;
    enum option_type type;
    size_t offset;        /* in the struct of its section */
    const char *fallback; /* the default, as it would be written; NULL leaves the field zero */
    uint64_t least;
    uint64_t most;
    const char *help; /* completes "NAME is ..." */

    const char *const *choices; /* ends with NULL */
    const struct section *section;
    const char *kinds;    /* the kinds that take it, between spaces; NULL for all */
    const char *required; /* the kinds that need it; "*" for all */
    /* Optional check of a text value. Returns NULL if it is valid, or else what it must be. */
    const char *(*fault)(const char *text);
    bool zero_is_off; /* a duration may be 0, although `least` is more */
    bool listens;     /* the host may be * */
    bool secret;      /* no message shows the value */
    bool generic;     /* the name could be meant for another section, so no message points here */
};

/* A map of settings. They are applied in the table's order, whatever the order in the file. */
struct section {
    const char *name;  /* completes "a setting of ..." */
    const char *where; /* completes "it belongs ..." */
    const struct option *options;
    size_t count;
    /* Optional, for a section with several kinds, such as a source. Called once the rows without
     * `kinds` are applied. Returns the kind, or NULL to fail with `no_kind_message`. */
    const char *(*kind)(const void *settings);
    const char *no_kind_message;
    size_t line_at; /* the offset of a field for the line on which it is named, or 0 */
};

extern const struct section top_section, node_section, group_section, source_section;
extern const struct section *const all_sections[]; /* ends with NULL */

static inline bool option_is_list(const struct option *option) {
    return option->type == OPTION_ENDPOINTS || option->type == OPTION_PATHS ||
           option->type == OPTION_URLS;
}

/* NULL if the section has no such option. */
const struct option *option_find(const struct section *section, const char *name);

/* Whether `text` is that choice or another word for it, in any case. */
bool option_spells_choice(const char *text, const char *choice);

/* Explains that `name` is not in `section`, with the nearest name or the place where it belongs. */
void option_explain_unknown(const struct section *section, const char *name, covey_error *error);

/* Refuses an option that the section's `kind` does not take. */
covey_status option_check_kind(const struct option *option, const char *kind, covey_error *error);

bool option_is_required(const struct option *option, const char *kind);

#endif
