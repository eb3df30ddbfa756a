/* How near this process is to its limits. The answers may be out of date at once; they serve to
 * keep a reserve for code that cannot survive a failure, as libzmq cannot. */
#ifndef COVEY_BASE_RESOURCES_H
#define COVEY_BASE_RESOURCES_H

#include <stdbool.h>
#include <stddef.h>

/* The bytes left under `ulimit -v` and `-d`, less a reserve of a tenth, or 128 MiB if that is less.
 * SIZE_MAX with no limit. */
size_t resources_spare_memory(void);
/* How many descriptors under `ulimit -n` the gateway's connections may take. That leaves some for
 * sources. */
size_t resources_gateway_descriptors(void);
/* The descriptors that sources may still take, judging by the lowest one that is free. */
size_t resources_spare_descriptors(void);

/* These try, and give back what they got. */
bool resources_can_open(unsigned descriptors);
bool resources_can_start(unsigned threads);

#endif
