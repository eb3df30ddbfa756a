#include "config/memory.h"

#include <stdlib.h>

struct config_memory {
    struct config_memory *next;
    max_align_t data[];
};

void *config_allocate(struct config_memory **memory, size_t size) {
    struct config_memory *block = calloc(1, sizeof *block + size);
    if (!block)
        return NULL;
    block->next = *memory;
    *memory = block;
    return block->data;
}

char *config_copy(struct config_memory **memory, covey_bytes bytes) {
    char *copy = config_allocate(memory, bytes.size + 1);
    if (copy)
        bytes_copy(copy, bytes);
    return copy;
}

void *config_grow(struct config_memory **memory, void *items, size_t count, size_t item_size) {
    bool full = (count & (count - 1)) == 0; /* capacities are the powers of two */
    if (!full)
        return items;
    void *grown = config_allocate(memory, GREATER(2 * count, 1) * item_size);
    if (grown)
        bytes_copy(grown, bytes_of(items, count * item_size));
    return grown;
}

void config_memory_free(struct config_memory *memory) {
    while (memory) {
        struct config_memory *next = memory->next;
        free(memory);
        memory = next;
    }
}
