/* The queue and its threads, with a getter for a source. */
#include "unit/source_rig.h"

#include "base/thread.h"

#include <dirent.h>
#include <stdio.h>

/* Holds every getter until it is opened. */
struct gate {
    int wakeup;
    atomic_uint entered;
};

static void gated(void *context, covey_bytes key, covey_load *load) {
    struct gate *gate = context;
    gate->entered++;
    wakeup_wait(gate->wakeup, clock_now() + FOREVER);
    covey_load_give(load, key);
}

static struct source_rig *start_gated(struct gate *gate, unsigned concurrency, micros timeout) {
    *gate = (struct gate){.wakeup = wakeup_open()};
    return rig_start((struct source_settings){.type = "getter",
                                              .getter = gated,
                                              .getter_context = gate,
                                              .concurrency = concurrency,
                                              .timeout = timeout});
}

static void finish_gated(struct gate *gate, struct source_rig *rig) {
    rig_free(rig);
    wakeup_close(gate->wakeup);
}

static unsigned source_threads(void) {
    unsigned count = 0;
    DIR *tasks = opendir("/proc/self/task");
    for (const struct dirent *task; tasks && (task = readdir(tasks));) {
        char text[300];
        snprintf(text, sizeof text, "/proc/self/task/%s/comm", task->d_name);
        FILE *file = fopen(text, "re");
        if (file) {
            count += fgets(text, sizeof text, file) && strcmp(text, "covey-source\n") == 0;
            fclose(file);
        }
    }
    if (tasks)
        closedir(tasks);
    return count;
}

/* It runs first: a thread of an earlier test may be listed for a moment after it is joined. */
TEST(threads_start_on_demand_up_to_the_concurrency) {
    struct gate gate;
    struct source_rig *rig = start_gated(&gate, 4, 0);
    assert_int_equal(source_threads(), 0);
    rig_begin(rig, LITERAL("first"));
    await_count(&gate.entered, 1);
    assert_int_equal(source_threads(), 1);
    for (int i = 0; i < 50; i++)
        rig_begin(rig, LITERAL("more"));
    await_count(&gate.entered, 4);
    assert_int_equal(source_threads(), 4);
    assert_int_equal(gate.entered, 4);

    wakeup_signal(gate.wakeup);
    await_count(&rig->finished, 51);
    assert_loaded(&rig->loads[50], LITERAL("more"));
    finish_gated(&gate, rig);
}

static void await_threads(unsigned count) {
    for (micros end = clock_now() + FOREVER; source_threads() != count;) {
        assert_true(clock_now() < end);
        wakeup_wait(-1, clock_now() + MILLISECOND);
    }
}

TEST(threads_that_a_trickle_of_loads_does_not_need_end) {
    struct gate gate = {.wakeup = wakeup_open()};
    struct source_rig *rig = rig_start_with_idle_time(
        (struct source_settings){
            .type = "getter", .getter = gated, .getter_context = &gate, .concurrency = 8},
        200 * MILLISECOND);
    for (int i = 0; i < 8; i++)
        rig_begin(rig, LITERAL("burst"));
    await_count(&gate.entered, 8);
    wakeup_signal(gate.wakeup);
    while (source_threads() > 2) {
        rig_load(rig, LITERAL("trickle"));
        wakeup_wait(-1, clock_now() + 5 * MILLISECOND);
    }
    await_threads(0);
    assert_loaded(rig_load(rig, LITERAL("later")), LITERAL("later"));
    finish_gated(&gate, rig);
}

TEST(a_reader_who_joins_a_background_load_gets_a_thread_for_it) {
    struct gate gate;
    struct source_rig *rig = start_gated(&gate, 4, 0);
    for (int i = 0; i < 10; i++)
        rig_stage(rig, LITERAL("refresh"))->wanted_until = 0;
    rig_submit(rig);
    await_count(&gate.entered, 3);
    rig->loads[9].wanted_until = clock_now() + FOREVER;
    source_reprioritize(rig->source, &rig->loads[9], &rig->staged);
    await_count(&gate.entered, 4);
    assert_true(rig->loads[9].started);
    wakeup_signal(gate.wakeup);
    await_count(&rig->finished, 10);
    finish_gated(&gate, rig);
}

static size_t stack_size(void) {
    pthread_attr_t attributes;
    size_t size = 0;
    pthread_getattr_np(pthread_self(), &attributes);
    pthread_attr_getstacksize(&attributes, &size);
    pthread_attr_destroy(&attributes);
    return size;
}

static void note_stack_size(void *size, covey_bytes key, covey_load *load) {
    (void)key, (void)load;
    *(size_t *)size = stack_size();
}

TEST(a_getter_has_the_programs_usual_stack) {
    pthread_attr_t attributes;
    size_t usual = 0;
    size_t size = 0;
    pthread_getattr_default_np(&attributes);
    pthread_attr_getstacksize(&attributes, &usual);
    pthread_attr_destroy(&attributes);
    struct source_rig *rig = rig_start((struct source_settings){
        .type = "getter", .getter = note_stack_size, .getter_context = &size});
    rig_load(rig, LITERAL("key"));
    assert_true(size >= usual);
    rig_free(rig);
}

TEST(idle_threads_are_woken_for_loads_that_come_together) {
    struct gate gate;
    struct source_rig *rig = start_gated(&gate, 8, 0);
    for (unsigned round = 1; round <= 100; round++) {
        for (int i = 0; i < 8; i++)
            rig_stage(rig, LITERAL("key"));
        rig_submit(rig);
        await_count(&gate.entered, 8 * round);
        wakeup_signal(gate.wakeup);
        await_count(&rig->finished, 8 * round);
        wakeup_clear(gate.wakeup);
    }
    assert_int_equal(gate.entered, 800);
    finish_gated(&gate, rig);
}

static void by_key(void *context, covey_bytes key, covey_load *load) {
    static const char large[RIG_MAX_VALUE + 1];
    (void)context;
    if (bytes_are(key, "fails"))
        covey_load_fail(load, "no luck");
    if (bytes_are(key, "large"))
        covey_load_give(load, bytes_of(large, sizeof large));
    if (bytes_are(key, "brief")) {
        covey_load_give(load, LITERAL("a\0b"));
        covey_load_set_ttl(load, 250);
    }
}

TEST(a_getters_answers_come_back) {
    struct source_rig *rig =
        rig_start((struct source_settings){.type = "getter", .getter = by_key});
    const covey_load *brief = rig_load(rig, LITERAL("brief"));
    assert_loaded(brief, LITERAL("a\0b"));
    assert_int_equal(brief->ttl, 250 * MILLISECOND);
    assert_int_equal(rig_load(rig, LITERAL("other"))->status, COVEY_NOT_FOUND);
    assert_failed(rig_load(rig, LITERAL("fails")), COVEY_SOURCE_ERROR, "no luck");
    assert_failed(rig_load(rig, LITERAL("large")), COVEY_TOO_LARGE, "max_value");
    rig_free(rig);
}

TEST(late_loads_time_out_and_those_still_queued_never_run) {
    const micros timeout = 500 * MILLISECOND;
    struct gate gate;
    struct source_rig *rig = start_gated(&gate, 1, timeout);
    covey_load *running = rig_begin(rig, LITERAL("running"));
    await_count(&gate.entered, 1);
    covey_load *queued = rig_begin(rig, LITERAL("queued"));
    wakeup_wait(-1, clock_now() + timeout + MILLISECOND);
    wakeup_signal(gate.wakeup);
    assert_failed(rig_await(rig, running), COVEY_TIMEOUT, "timeout of 500ms");
    assert_failed(rig_await(rig, queued), COVEY_TIMEOUT, "the source is busy");
    assert_int_equal(gate.entered, 1);
    finish_gated(&gate, rig);
}

struct opener {
    struct gate *gate;
    struct source_rig *rig;
    struct source *source;
    covey_load refused;
};

static void *open_once_stopping(void *argument) {
    struct opener *opener = argument;
    while (opener->rig->finished == 0)
        wakeup_wait(-1, clock_now() + MILLISECOND);
    struct list loads;
    list_init(&loads);
    load_init(&opener->refused, LITERAL("refused"), RIG_MAX_VALUE);
    list_append(&loads, &opener->refused.link);
    source_submit(opener->source, &loads);
    wakeup_signal(opener->gate->wakeup);
    return list_take(&loads);
}

TEST(stopping_fails_the_queue_refuses_more_and_waits_for_getters) {
    struct gate gate;
    struct source_rig *rig = start_gated(&gate, 1, 0);
    const covey_load *running = rig_begin(rig, LITERAL("running"));
    await_count(&gate.entered, 1);
    const covey_load *queued = rig_begin(rig, LITERAL("queued"));

    struct opener opener = {.gate = &gate, .rig = rig, .source = rig->source};
    pthread_t thread;
    void *left_in_list;
    assert_true(thread_start(&thread, "opener", open_once_stopping, &opener));
    rig_stop_source(rig);
    pthread_join(thread, &left_in_list);

    assert_loaded(running, LITERAL("running"));
    assert_failed(queued, COVEY_UNAVAILABLE, "stopping");
    assert_ptr_equal(left_in_list, &opener.refused.link);
    assert_failed(&opener.refused, COVEY_UNAVAILABLE, "stopping");
    load_clear(&opener.refused);
    finish_gated(&gate, rig);
}

struct relay {
    struct source *source;
    atomic_uint laps;
};

static void submit_again(void *context, struct list *loads) {
    struct relay *relay = context;
    if (++relay->laps < 100)
        source_submit(relay->source, loads);
    list_init(loads);
}

TEST(the_host_may_submit_while_it_takes_loads_back) {
    struct relay relay = {0};
    atomic_uint threads = 0;
    struct source_settings settings = {
        .type = "getter", .getter = by_key, .concurrency = 1, .timeout = FOREVER};
    struct source_host host = {.thread_count = &threads,
                               .idle_time = FOREVER,
                               .finished = submit_again,
                               .context = &relay};
    assert_int_equal(source_new(&settings, &host, &relay.source, NULL), COVEY_OK);
    covey_load load;
    struct list loads;
    list_init(&loads);
    load_init(&load, LITERAL("other"), RIG_MAX_VALUE);
    list_append(&loads, &load.link);
    source_submit(relay.source, &loads);
    await_count(&relay.laps, 100);
    source_destroy(relay.source);
    assert_int_equal(relay.laps, 100);
}

TEST(settings_without_a_kind_or_a_getter_are_refused) {
    covey_error error;
    assert_int_equal(source_check(&(struct source_settings){.type = "tape"}, NULL, &error),
                     COVEY_BAD_REQUEST);
    assert_contains(error.message, "\"tape\"");
    assert_int_equal(source_check(&(struct source_settings){.type = "getter"}, NULL, NULL),
                     COVEY_BAD_REQUEST);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(threads_start_on_demand_up_to_the_concurrency),
        cmocka_unit_test(threads_that_a_trickle_of_loads_does_not_need_end),
        cmocka_unit_test(a_reader_who_joins_a_background_load_gets_a_thread_for_it),
        cmocka_unit_test(a_getter_has_the_programs_usual_stack),
        cmocka_unit_test(idle_threads_are_woken_for_loads_that_come_together),
        cmocka_unit_test(a_getters_answers_come_back),
        cmocka_unit_test(late_loads_time_out_and_those_still_queued_never_run),
        cmocka_unit_test(stopping_fails_the_queue_refuses_more_and_waits_for_getters),
        cmocka_unit_test(the_host_may_submit_while_it_takes_loads_back),
        cmocka_unit_test(settings_without_a_kind_or_a_getter_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
