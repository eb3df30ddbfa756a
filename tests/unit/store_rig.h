/* A store for one thread, which therefore needs no locks. Its keys are ints. */
#ifndef COVEY_TESTS_STORE_RIG_H
#define COVEY_TESTS_STORE_RIG_H

#include "unit/check.h"

#include "store/store.h"

enum { STORE_SHARDS = 32 };

struct store_rig {
    struct store *store;
    struct store_sink sink;
    size_t removed[2]; /* by cause */
};

/* Without `bytes`, the budget is 1 GiB. */
void store_rig_open(struct store_rig *rig, struct store_limits limits);
void store_rig_open_with(struct store_rig *rig, unsigned shards, struct store_limits limits);

/* The value is `size` bytes that follow from the key. */
void store_put_until(struct store_rig *rig, int key, size_t size, micros expires);
void store_fill(struct store_rig *rig, int first, int count, size_t size);
/* A hit, whose value is checked; or NULL. */
struct stored *store_get(struct store_rig *rig, int key);
/* Gets the keys, and counts the hits. */
int store_held(struct store_rig *rig, int first, int count);
void store_delete(struct store_rig *rig, int key);
void store_clear(struct store_rig *rig);
/* Sweeps until nothing is left to do. */
void store_settle(struct store_rig *rig, micros now);

int stored_int_key(const struct stored *entry);

#endif
