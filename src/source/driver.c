#include "source/driver.h"

#include "base/units.h"

void driver_fail_dropped(const struct source *source, struct list *loads) {
    const struct source_settings *settings = source->settings;
    LIST_EACH (at, loads) {
        load_fail(load_at(at), COVEY_TIMEOUT,
                  "the source is busy: the load waited for more than its timeout of %s, with "
                  "concurrency %u",
                  units_write_duration(settings->timeout).text, settings->concurrency);
    }
}

void driver_fail_stopped(struct list *loads) {
    LIST_EACH (at, loads)
        load_fail_stopped(load_at(at));
}

void driver_fail_queued(struct source *source) {
    struct list loads;
    list_init(&loads);
    pthread_mutex_lock(&source->lock);
    queue_withdraw(&source->queue, &loads);
    pthread_mutex_unlock(&source->lock);
    driver_fail_stopped(&loads);
    driver_finish(source, &loads);
}

void driver_finish(const struct source *source, struct list *loads) {
    if (!list_is_empty(loads))
        source->host.finished(source->host.context, loads);
}
