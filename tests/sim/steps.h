/* Steps for the scenarios that are written out by hand. */
#ifndef COVEY_TESTS_SIM_STEPS_H
#define COVEY_TESTS_SIM_STEPS_H

#include "sim/sim.h"

enum { A, B, C, D, E };

#define LONG (60 * SECOND)

struct sim *settled_cluster(int size);
/* Each asks that node about every key. */
void read_all_now(struct sim *sim, int node);
void delete_all_now(struct sim *sim, int node);
/* The same, and then 100 ms pass. */
void read_all(struct sim *sim, int node);
void write_all(struct sim *sim, int node);
/* True if the node that is asked takes the key to be the owner's. */
bool sees_owner(struct sim *sim, int asked, int key, int owner);
/* A key that the first node takes to be that node's. */
int key_of(struct sim *sim, int node);
void cut_both_ways(struct sim *sim, int one, int other, micros duration);
/* `members` has a bit for each node. */
void give_list(struct sim *sim, int node, unsigned members);
/* Asserts that every check has passed and every request is answered, and destroys the sim. */
void finish(struct sim *sim);

/* Each runs the scenarios of one file, and returns how many failed. */
int run_old_value_tests(void);
int run_containment_tests(void);
int run_swap_tests(void);
int run_near_cache_tests(void);

#endif
