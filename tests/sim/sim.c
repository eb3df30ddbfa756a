/* The clock, the events and the trace. */
#include "sim/sim.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void *sim_allocate(size_t size) {
    void *memory = calloc(1, size);
    if (!memory)
        abort();
    return memory;
}

struct sim *sim_new(uint64_t seed) {
    struct sim *sim = sim_allocate(sizeof *sim);
    sim->seed = sim->random = seed;
    sim->policy =
        (struct policy){.memory = MIB, .max_value = MIB, .ttl = NEVER, .hot_lease = SECOND};
    list_init(&sim->open_writes);
    sim->ring_points = 8;
    sim->key_count = MOST_KEYS;
    sim->load_time = 10 * MILLISECOND;
    return sim;
}

void sim_destroy(struct sim *sim) {
    sim->tracing = false;
    near_clients_destroy(sim);
    for (int i = 0; i < sim->node_count; i++) {
        if (sim->nodes[i].cache)
            node_crash(&sim->nodes[i], true);
    }
    for (struct timer *timer; (timer = timers_due(&sim->events, NEVER));) {
        struct event *event = OWNER_OF(timer, struct event, timer);
        timers_remove(&sim->events, timer);
        event->run(sim, event, true);
    }
    history_bind_all(sim);
    for (int i = 0; i < MOST_KEYS; i++) {
        buffer_free(&sim->keys[i].set_ranks);
        covey_value_release(sim->keys[i].last_read);
    }
    buffer_free(&sim->replaced);
    free(sim->trace);
    reader_free(&sim->reader);
    free(sim);
}

void *sim_schedule(struct sim *sim, size_t size, micros at, struct node *node,
                   void (*run)(struct sim *, struct event *, bool)) {
    struct event *event = sim_allocate(size);
    event->node = node;
    event->run = run;
    timers_add(&sim->events, &event->timer, GREATER(at, sim->now));
    return event;
}

void sim_run(struct sim *sim, micros duration) {
    micros end = sim->now + duration;
    for (struct timer *timer; !sim->failed && (timer = timers_due(&sim->events, end));) {
        struct event *event = OWNER_OF(timer, struct event, timer);
        timers_remove(&sim->events, timer);
        sim->now = timer->due;
        /* A node that thaws gets to what has piled up in no particular order. */
        if (event->node && sim->now < event->node->frozen_until)
            timers_add(&sim->events, timer, event->node->frozen_until + sim_below(sim, 500));
        else
            event->run(sim, event, false);
    }
    sim->now = end;
}

void sim_trace(struct sim *sim, int key, const char *format, ...) {
    if (!sim->tracing || sim->failed ||
        (key != ANY_KEY && sim->traced_key != ANY_KEY && key != sim->traced_key))
        return;
    if (!sim->trace)
        sim->trace = sim_allocate(TRACE_LINES * sizeof sim->trace[0]);
    char *line = sim->trace[sim->trace_count++ % TRACE_LINES];
    int used = snprintf(line, sizeof sim->trace[0], "%10.3f ms  ", (double)sim->now / MILLISECOND);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line + used, sizeof sim->trace[0] - (size_t)used, format, arguments);
    va_end(arguments);
}

void sim_fail(struct sim *sim, int key, const char *format, ...) {
    if (sim->failed)
        return;
    sim->failed = true;
    sim->failed_key = key;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(sim->failure, sizeof sim->failure, format, arguments);
    va_end(arguments);
}

void sim_print_trace(const struct sim *sim) {
    unsigned first = sim->trace_count > TRACE_LINES ? sim->trace_count - TRACE_LINES : 0;
    for (unsigned i = first; i < sim->trace_count; i++)
        fprintf(stderr, "%s\n", sim->trace[i % TRACE_LINES]);
}
