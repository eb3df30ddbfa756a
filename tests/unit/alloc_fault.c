#include "unit/alloc_fault.h"

#include <msgpack.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

enum { MOST_BLOCKS = 4096, MOST_REFUSALS = 1000000 };

void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);
void *__real_realloc(void *block, size_t size);
void *__real_aligned_alloc(size_t alignment, size_t size);
char *__real_strdup(const char *text);
char *__real_strndup(const char *text, size_t size);
void __real_free(void *block);
msgpack_zone *__real_msgpack_zone_new(size_t size);

__typeof__(__real_malloc) __wrap_malloc;
__typeof__(__real_calloc) __wrap_calloc;
__typeof__(__real_realloc) __wrap_realloc;
__typeof__(__real_aligned_alloc) __wrap_aligned_alloc;
__typeof__(__real_strdup) __wrap_strdup;
__typeof__(__real_strndup) __wrap_strndup;
__typeof__(__real_free) __wrap_free;
__typeof__(__real_msgpack_zone_new) __wrap_msgpack_zone_new;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct {
    bool playing;
    bool raging; /* between alloc_fault_begin and alloc_fault_end */
    bool lasting;
    size_t first_refused;
    size_t asked;
    size_t refusals;
    size_t block_count;
    void *blocks[MOST_BLOCKS];
} faults;

static bool refuses(void) {
    pthread_mutex_lock(&lock);
    faults.asked += faults.raging;
    bool refused = faults.raging && (faults.lasting ? faults.asked >= faults.first_refused
                                                    : faults.asked == faults.first_refused);
    faults.refusals += refused;
    if (faults.refusals == MOST_REFUSALS) {
        fprintf(stderr, "something spins while it waits for memory\n");
        abort();
    }
    pthread_mutex_unlock(&lock);
    return refused;
}

static void *note(void *block) {
    pthread_mutex_lock(&lock);
    if (faults.block_count == MOST_BLOCKS)
        abort();
    if (block && faults.playing)
        faults.blocks[faults.block_count++] = block;
    pthread_mutex_unlock(&lock);
    return block;
}

static void forget(const void *block) {
    pthread_mutex_lock(&lock);
    size_t after = block ? faults.block_count : 0;
    while (after > 0 && faults.blocks[after - 1] != block)
        after--;
    if (after > 0)
        faults.blocks[after - 1] = faults.blocks[--faults.block_count];
    pthread_mutex_unlock(&lock);
}

void *__wrap_malloc(size_t size) {
    return refuses() ? NULL : note(__real_malloc(size));
}

void *__wrap_calloc(size_t count, size_t size) {
    return refuses() ? NULL : note(__real_calloc(count, size));
}

void *__wrap_realloc(void *block, size_t size) {
    if (refuses())
        return NULL;
    forget(block);
    return note(__real_realloc(block, size));
}

void *__wrap_aligned_alloc(size_t alignment, size_t size) {
    return refuses() ? NULL : note(__real_aligned_alloc(alignment, size));
}

char *__wrap_strdup(const char *text) {
    return refuses() ? NULL : note(__real_strdup(text));
}

char *__wrap_strndup(const char *text, size_t size) {
    return refuses() ? NULL : note(__real_strndup(text, size));
}

void __wrap_free(void *block) {
    forget(block);
    __real_free(block);
}

msgpack_zone *__wrap_msgpack_zone_new(size_t size) {
    return refuses() ? NULL : __real_msgpack_zone_new(size);
}

static void set_raging(bool raging) {
    pthread_mutex_lock(&lock);
    faults.raging = raging;
    pthread_mutex_unlock(&lock);
}

void alloc_fault_begin(void) {
    set_raging(true);
}

void alloc_fault_end(void) {
    set_raging(false);
}

size_t alloc_fault_count(void) {
    pthread_mutex_lock(&lock);
    size_t refusals = faults.refusals;
    pthread_mutex_unlock(&lock);
    return refusals;
}

bool alloc_fault_check(covey_status status, const covey_error *error) {
    if (status == COVEY_OK)
        return true;
    if (error)
        assert_contains(error->message, "out of memory");
    assert_int_equal(status, COVEY_OVERLOADED);
    assert_true(alloc_fault_happened());
    return false;
}

/* A failed assertion leaves a scenario by a jump, so the next test finds it still running. */
static void set_stage(size_t first_refused, bool lasting) {
    pthread_mutex_lock(&lock);
    if (faults.playing)
        fprintf(stderr, "the scenario that failed was refused allocation %zu%s\n",
                faults.first_refused, faults.lasting ? " and all later ones" : "");
    faults.playing = first_refused > 0;
    faults.raging = false;
    faults.lasting = lasting;
    faults.first_refused = first_refused;
    faults.asked = faults.refusals = faults.block_count = 0;
    pthread_mutex_unlock(&lock);
}

__attribute__((destructor)) static void clear_stage(void) {
    set_stage(0, false);
}

static bool run_once(void (*scenario)(const void *), const void *context, size_t first_refused,
                     bool lasting) {
    set_stage(first_refused, lasting);
    scenario(context);
    pthread_mutex_lock(&lock);
    size_t leaked = faults.block_count;
    faults.playing = leaked > 0;
    pthread_mutex_unlock(&lock);
    assert_int_equal(leaked, 0);
    return alloc_fault_happened();
}

void alloc_fault_run(void (*scenario)(const void *context), const void *context) {
    for (int lasting = 0; lasting <= 1; lasting++) {
        size_t first_refused = 1;
        while (run_once(scenario, context, first_refused, lasting))
            first_refused++;
        assert_true(first_refused > 1); /* or the scenario has tested nothing */
    }
}
