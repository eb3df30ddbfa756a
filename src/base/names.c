#include "base/names.h"

#include "base/bytes.h"

#include <stdlib.h>

struct covey_names {
    size_t count;
    char *items[];
};

size_t covey_names_count(const covey_names *names) {
    return names ? names->count : 0;
}

const char *covey_names_at(const covey_names *names, size_t index) {
    return index < covey_names_count(names) ? names->items[index] : NULL;
}

void covey_names_destroy(covey_names *names) {
    for (size_t i = 0; i < covey_names_count(names); i++)
        free(names->items[i]);
    free(names);
}

bool names_contain(const covey_names *names, covey_bytes name) {
    for (size_t i = 0; i < covey_names_count(names); i++) {
        if (bytes_are(name, names->items[i]))
            return true;
    }
    return false;
}

bool names_add(covey_names **names, covey_bytes name) {
    if (names_contain(*names, name))
        return true;
    size_t at = covey_names_count(*names);
    char *copy = bytes_duplicate(name);
    covey_names *grown = copy ? realloc(*names, sizeof *grown + (at + 1) * sizeof copy) : NULL;
    if (!grown) {
        free(copy);
        return false;
    }
    grown->count = at + 1;
    for (; at > 0 && strcmp(grown->items[at - 1], copy) > 0; at--)
        grown->items[at] = grown->items[at - 1];
    grown->items[at] = copy;
    *names = grown;
    return true;
}
