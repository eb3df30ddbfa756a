/* What the config says about a group's source. The strings belong to the config. */
#ifndef COVEY_SOURCE_SETTINGS_H
#define COVEY_SOURCE_SETTINGS_H

#include "base/clock.h"
#include "base/log.h"
#include "transport/curve.h"

#include <covey/config.h>

struct text_list {
    const char **items;
    size_t count;
};

enum rows_setting { ROWS_ONE, ROWS_MANY };

struct source_settings {
    const char *type; /* as in the config, or "getter" for an embedding program's callback */
    micros timeout;
    unsigned concurrency;
    unsigned batch; /* the most keys in one request; 0 if it is not set */
    const char *path;
    const char *query;
    const char *batch_query;
    const char *key_separator;
    enum rows_setting rows;
    const char *notify;
    const char *notify_url;
    const char *url;
    const char *ca_file;
    struct text_list headers; /* each as "Name: value" */
    unsigned redirects;
    struct text_list endpoints;
    const char *key;
    const char *server_key;
    struct credentials credentials; /* read from those two */
    covey_getter *getter;
    void *getter_context;
    unsigned line;
};

/* Where the source listens for changes. */
static inline const char *source_notify_url(const struct source_settings *settings) {
    return settings->notify_url ? settings->notify_url : settings->url;
}

#endif
