/* How near this process is to its limits. The answers may be out of date at once; they serve to
 * keep a reserve for code that cannot survive a failure, as libzmq cannot. */
#ifndef COVEY_BASE_RESOURCES_H
#define COVEY_BASE_RESOURCES_H

#include <stdbool.h>

/* The percentage in use, of `ulimit -v` or `-d`, whichever is higher; 0 with no limit. */
unsigned resources_address_space_used(void);
/* The same for `ulimit -n`, judging by the lowest descriptor that is free. */
unsigned resources_descriptors_used(void);

/* These try, and give back what they got. */
bool resources_can_open(unsigned descriptors);
bool resources_can_start(unsigned threads);

#endif
