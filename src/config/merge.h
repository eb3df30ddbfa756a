/* YAML's merge key, <<.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_MERGE_H
#define COVEY_CONFIG_MERGE_H

#include "config/document.h"

/* The value of each key is the item after it. */
struct key_list {
    const struct item **keys;
    size_t count;
};

/* Lists the map's own keys, and then those of the maps that it merges. The first map to have a name
 * wins. A name that one map repeats is listed twice, for the caller to refuse. The list lasts as
 * long as the document. After a mistake, `*line` says where it is. */
covey_status merge_keys(struct document *document, const struct item *map, struct key_list *list,
                        unsigned *line, covey_error *error);

#endif
