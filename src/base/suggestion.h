/* "Did you mean": the valid name that is nearest to a wrong one. */
#ifndef COVEY_BASE_SUGGESTION_H
#define COVEY_BASE_SUGGESTION_H

#include "base/status.h"

/* Start with {.wrong = name}, and offer each valid name. The names are borrowed. */
struct suggestion {
    const char *wrong;
    const char *nearest; /* NULL while no name is close */
    size_t distance;
    char all[256]; /* "a, b, c", ending in "..." if they do not fit */
};

void suggestion_offer(struct suggestion *suggestion, const char *name);

/* Ends the message with `; did you mean "name"?`, if a name is close. `error` may be NULL. */
void suggestion_add_to(const struct suggestion *suggestion, covey_error *error);

#endif
