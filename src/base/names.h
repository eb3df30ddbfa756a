/* Building a covey_names. Not thread-safe. */
#ifndef COVEY_BASE_NAMES_H
#define COVEY_BASE_NAMES_H

#include <covey/types.h>
#include <stdbool.h>

/* Adds a copy of `name`, in sorted order, unless it is there. False when out of memory. */
bool names_add(covey_names **names, covey_bytes name);
bool names_contain(const covey_names *names, covey_bytes name);

#endif
