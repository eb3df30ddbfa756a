/* A cache's groups, by name and in the order in which they were added. Groups are only ever added,
 * by one thread at a time, so readers take no lock. Private to src/cache. */
#ifndef COVEY_CACHE_GROUP_TABLE_H
#define COVEY_CACHE_GROUP_TABLE_H

#include "cache/group.h"

struct group_table;

/* NULL when out of memory. */
struct group_table *group_table_new(uint64_t seed);
/* Destroys the groups too. Takes NULL. */
void group_table_destroy(struct group_table *table);

/* Takes the group, unless it returns false for lack of memory. */
bool group_table_add(struct group_table *table, struct group *group);
/* Open or closed; NULL if there is none. */
struct group *group_table_find(const struct group_table *table, covey_bytes name);
/* The group after `group`, the first for NULL, and NULL after the last. */
struct group *group_table_next(const struct group_table *table, const struct group *group);

#endif
