#include "unit/source_rig.h"

#include <stdlib.h>
#include <zmq.h>

static void finished(void *context, struct list *loads) {
    struct source_rig *rig = context;
    for (struct list *link; (link = list_take(loads));) {
        rig->finished++;
        rig->returns[OWNER_OF(link, covey_load, link) - rig->loads]++;
    }
}

static void count_line(void *context, covey_log_level level, const char *line) {
    (void)line;
    struct source_rig *rig = context;
    atomic_fetch_add(level == COVEY_LOG_WARNING ? &rig->warnings : &rig->info_lines, 1);
}

struct source_rig *rig_start(struct source_settings settings) {
    return rig_start_with_idle_time(settings, FOREVER);
}

struct source_rig *rig_start_with_idle_time(struct source_settings settings, micros idle_time) {
    struct source_rig *rig = calloc(1, sizeof *rig);
    if (!rig)
        abort();
    rig->settings = settings;
    rig->settings.timeout = settings.timeout ? settings.timeout : FOREVER;
    rig->settings.concurrency = GREATER(settings.concurrency, 1);
    rig->log = (struct log){.write = count_line, .context = rig, .level = COVEY_LOG_INFO};
    rig->zmq = zmq_ctx_new();
    list_init(&rig->staged);
    rig->loader_thread = loader_thread_new(rig->zmq);
    struct source_host host = {.group = "users",
                               .log = &rig->log,
                               .loader_thread = rig->loader_thread,
                               .thread_count = &rig->thread_count,
                               .idle_time = idle_time,
                               .finished = finished,
                               .context = rig};
    assert_int_equal(source_new(&rig->settings, &host, &rig->source, NULL), COVEY_OK);
    return rig;
}

void rig_stop_source(struct source_rig *rig) {
    source_destroy(rig->source);
    rig->source = NULL;
    for (unsigned i = 0; i < rig->count; i++)
        assert_int_equal(rig->returns[i], 1);
}

void rig_free(struct source_rig *rig) {
    rig_stop_source(rig);
    for (unsigned i = 0; i < rig->count; i++)
        load_clear(&rig->loads[i]);
    loader_thread_destroy(rig->loader_thread);
    zmq_ctx_term(rig->zmq);
    free(rig);
}

covey_load *rig_stage(struct source_rig *rig, covey_bytes key) {
    assert_true(rig->count < RIG_MOST_LOADS);
    covey_load *load = &rig->loads[rig->count++];
    load_init(load, key, RIG_MAX_VALUE);
    load->asked = clock_now();
    load->wanted_until = load->asked + 10 * FOREVER;
    list_append(&rig->staged, &load->link);
    return load;
}

void rig_submit(struct source_rig *rig) {
    source_submit(rig->source, &rig->staged);
    assert_true(list_is_empty(&rig->staged));
}

covey_load *rig_begin(struct source_rig *rig, covey_bytes key) {
    covey_load *load = rig_stage(rig, key);
    rig_submit(rig);
    return load;
}

covey_load *rig_await(struct source_rig *rig, covey_load *load) {
    await_count(&rig->returns[load - rig->loads], 1);
    return load;
}

covey_load *rig_load(struct source_rig *rig, covey_bytes key) {
    return rig_await(rig, rig_begin(rig, key));
}

static void check_status(const covey_load *load, covey_status status, const char *file, int line) {
    if (load->status == status)
        return;
    print_error("got %s (%s), expected %s\n", covey_status_name(load->status),
                load->message ? load->message : "no message", covey_status_name(status));
    _fail(file, line);
}

void check_loaded(const covey_load *load, covey_bytes value, const char *file, int line) {
    check_status(load, COVEY_OK, file, line);
    check_bytes(entry_value(load->entry), value, file, line);
}

void check_failed(const covey_load *load, covey_status status, const char *part, const char *file,
                  int line) {
    check_status(load, status, file, line);
    check_contains(load->message, part, file, line);
}
