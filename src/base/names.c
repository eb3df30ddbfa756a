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

static int compare(const void *wanted, const void *item) {
    const covey_bytes *name = wanted;
    const char *text = *(char *const *)item;
    size_t size = strlen(text);
    int order = name->size ? memcmp(name->data, text, LESSER(name->size, size)) : 0;
    return order ? order : (name->size > size) - (name->size < size);
}

bool names_contain(const covey_names *names, covey_bytes name) {
    return names && bsearch(&name, names->items, names->count, sizeof names->items[0], compare);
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
