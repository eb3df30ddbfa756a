/* The `check` of the MySQL source.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_MYSQL_CHECK_H
#define COVEY_SOURCE_MYSQL_CHECK_H

#include "source/kind.h"

covey_status my_check(const struct source_check *check, covey_error *error);

#endif
