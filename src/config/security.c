#include "config/security.h"

#include <string.h>

const char *role_name(enum role role) {
    static const char *const names[ROLE_COUNT] = {"none", "read", "write", "peer"};
    return names[role];
}

int grant_compare(const void *a, const void *b) {
    return strcmp(((const struct grant *)a)->key.text, ((const struct grant *)b)->key.text);
}
