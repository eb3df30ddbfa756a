/* The driver for kinds that block: a thread, with its connection, for each batch that runs.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_RUNNERS_H
#define COVEY_SOURCE_RUNNERS_H

#include "source/driver.h"

extern const struct source_driver runners_driver;

#endif
