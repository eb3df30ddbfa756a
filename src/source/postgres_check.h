/* Trying a postgres source's settings on its server.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_POSTGRES_CHECK_H
#define COVEY_SOURCE_POSTGRES_CHECK_H

#include "source/kind.h"

/* A source_kind's `check`. */
covey_status postgres_check(const struct source_check *check, covey_error *error);

#endif
