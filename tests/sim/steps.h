/* Steps for the scenarios that are written out by hand. */
#ifndef COVEY_TESTS_SIM_STEPS_H
#define COVEY_TESTS_SIM_STEPS_H

#include "sim/sim.h"

struct sim *settled_cluster(int size);
/* Each asks that node about every key, and lets 100 ms pass. */
void read_all(struct sim *sim, int node);
void write_all(struct sim *sim, int node);
/* A key that the first node takes to be that node's. */
int key_of(struct sim *sim, int node);
/* Asserts that every check has passed and every request is answered, and destroys the sim. */
void finish(struct sim *sim);

/* Runs the scenarios of old_values.c, and returns how many failed. */
int run_old_value_tests(void);

#endif
