/* YAML text as a tree of bounded size and depth, with no cycles. It knows nothing of settings.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_DOCUMENT_H
#define COVEY_CONFIG_DOCUMENT_H

#include "base/status.h"
#include "config/memory.h"

#define DOCUMENT_MOST_BYTES MIB

enum item_kind {
    ITEM_NOTHING, /* left empty, null or ~ */
    ITEM_TEXT,
    ITEM_LIST,
    ITEM_MAP, /* its children are a key, which is never a list or a map, a value, a key... */
};

struct item {
    enum item_kind kind;
    unsigned line;
    const char *text; /* valid UTF-8; empty for a list or a map */
    struct item *first;
    struct item *next;
};

struct document {
    const struct item *root;
    struct config_memory *memory; /* the caller frees it, also after a failure */
};

/* A mistake gives COVEY_BAD_REQUEST and a message that starts with `file` and the line. */
covey_status document_read(struct document *document, covey_bytes yaml, const char *file,
                           covey_error *error);

#endif
