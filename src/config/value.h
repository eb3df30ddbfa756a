/* Turning the text of one setting into its field.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_VALUE_H
#define COVEY_CONFIG_VALUE_H

#include "config/memory.h"
#include "config/options.h"

#define MOST_LIST_ITEMS 256

struct value {
    const char *text;    /* with the environment filled in */
    const char *written; /* as the user wrote it: all that a message may show */
    const char *file;    /* relative paths start at its folder; NULL for the working directory */
    const char *name;    /* of a header */
};

/* Checks the value and stores it in `settings`, the struct of the option's section, with strings
 * copied into `memory`. A list gains one item. After a failure the field is as it was. */
covey_status value_store(const struct option *option, struct value value, void *settings,
                         struct config_memory **memory, covey_error *error);

/* Stores the defaults of a section and of the sections inside it. It allocates nothing. */
void value_store_defaults(const struct section *section, void *settings);

#endif
