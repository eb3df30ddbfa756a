/* Makes allocations fail. A program called test_alloc_fault* is linked so that every call of malloc
 * and its like from Covey and the tests comes here. Calls inside shared libraries do not. */
#ifndef COVEY_TESTS_ALLOC_FAULT_H
#define COVEY_TESTS_ALLOC_FAULT_H

#include "unit/check.h"

#include "base/status.h"

/* Runs the scenario with the first allocation after alloc_fault_begin refused, then the second, and
 * so on until one is not reached. Then it does the same with every later allocation refused too.
 * Each time, the scenario must free all that it allocates. */
void alloc_fault_run(void (*scenario)(const void *context), const void *context);

/* Once each in a scenario. They hold for every thread. */
void alloc_fault_begin(void);
void alloc_fault_end(void);

/* How many allocations have been refused in this run of the scenario. */
size_t alloc_fault_count(void);

static inline bool alloc_fault_happened(void) {
    return alloc_fault_count() > 0;
}

/* True for COVEY_OK. Anything else must be put down to a refused allocation. */
bool alloc_fault_check(covey_status status, const covey_error *error);

#endif
