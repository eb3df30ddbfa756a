/* Memory that is freed all at once. A NULL pointer is an empty pool. Not thread-safe.
 *
 * Private to src/config. */
#ifndef COVEY_CONFIG_MEMORY_H
#define COVEY_CONFIG_MEMORY_H

#include "base/bytes.h"

struct config_memory;

/* Zeroed bytes. Like the next two, it gives NULL when out of memory. */
void *config_allocate(struct config_memory **memory, size_t size);

/* A NUL-terminated copy. */
char *config_copy(struct config_memory **memory, covey_bytes bytes);

/* An array with the `count` items of `items` and room for one more. `items` is NULL or came from
 * here, and stays valid. */
void *config_grow(struct config_memory **memory, void *items, size_t count, size_t item_size);

void config_memory_free(struct config_memory *memory);

#endif
