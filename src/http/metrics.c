#include "http/metrics.h"

#include "http/respond.h"
#include "service/report.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

static void put_label(struct buffer *text, const char *name, const char *value) {
    buffer_print(text, "%s=\"", name);
    for (const char *at = value; *at; at++) { /* a name has no line break */
        if (*at == '"' || *at == '\\')
            buffer_append(text, "\\", 1);
        buffer_append(text, at, 1);
    }
    buffer_print(text, "\"");
}

/* Not with %f, which follows the locale of a program that embeds the node. */
static void put_seconds(struct buffer *text, micros time) {
    buffer_print(text, "%" PRId64, time / SECOND);
    int digits = 6;
    micros fraction = time % SECOND;
    for (; fraction && fraction % 10 == 0; fraction /= 10)
        digits--;
    if (fraction)
        buffer_print(text, ".%0*" PRId64, digits, fraction);
}

struct family {
    char name[64];
};

static struct family begin_family(struct buffer *text, const char *prefix, const char *name,
                                  const char *type, const char *help) {
    struct family family;
    snprintf(family.name, sizeof family.name, "%s%s%s", prefix, name,
             strcmp(type, "counter") == 0 ? "_total" : "");
    buffer_print(text, "# HELP %s %s\n# TYPE %s %s\n", family.name, help, family.name, type);
    return family;
}

static struct family begin_counter(struct buffer *text, const char *prefix,
                                   const struct counter_info *info) {
    return begin_family(text, prefix, info->name, info->is_gauge ? "gauge" : "counter", info->help);
}

/* Leaves the labels open. */
static void begin_sample(struct buffer *text, const struct family *family, const char *suffix,
                         const struct group_stats *sample) {
    buffer_print(text, "%s%s{", family->name, suffix);
    put_label(text, "group", sample->name);
}

static void put_histogram(struct buffer *text, const struct family *family,
                          const struct group_stats *sample, const struct histogram *histogram) {
    uint64_t count = 0;
    for (int i = 0; i <= LATENCY_BOUNDS; i++) {
        count += histogram->counts[i];
        begin_sample(text, family, "_bucket", sample);
        buffer_print(text, ",le=\"%s", i < LATENCY_BOUNDS ? "" : "+Inf");
        if (i < LATENCY_BOUNDS)
            put_seconds(text, latency_bound(i));
        buffer_print(text, "\"} %" PRIu64 "\n", count);
    }
    begin_sample(text, family, "_sum", sample);
    buffer_print(text, "} ");
    put_seconds(text, histogram->sum);
    buffer_print(text, "\n");
    begin_sample(text, family, "_count", sample);
    buffer_print(text, "} %" PRIu64 "\n", count);
}

static void put_groups(struct buffer *text, const struct group_stats *samples, size_t count) {
    for (int counter = 0; counter < COUNTER_COUNT; counter++) {
        struct family family = begin_counter(text, "covey_", counter_info(counter));
        for (size_t i = 0; i < count; i++) {
            begin_sample(text, &family, "", &samples[i]);
            buffer_print(text, "} %" PRIu64 "\n", samples[i].counters.values[counter]);
        }
    }
    struct family loads = begin_family(text, "covey_", "load_duration_seconds", "histogram",
                                       "How long loads from the source took.");
    for (size_t i = 0; i < count; i++)
        put_histogram(text, &loads, &samples[i], &samples[i].counters.load_times);
    struct family fetches = begin_family(text, "covey_", "peer_fetch_duration_seconds", "histogram",
                                         "How long fetches from other nodes took.");
    for (size_t i = 0; i < count; i++)
        put_histogram(text, &fetches, &samples[i], &samples[i].counters.fetch_times);
}

static void put_node(struct buffer *text, const char *name, const struct stats *stats) {
    struct family family =
        begin_family(text, "covey_node_", "info", "gauge", "The node's name and version.");
    buffer_print(text, "%s{", family.name);
    put_label(text, "node", name);
    buffer_print(text, ",version=\"%s\"} 1\n", covey_version());
    family = begin_family(text, "covey_node_", "uptime_seconds", "gauge", "Time since it started.");
    buffer_print(text, "%s %" PRId64 "\n", family.name, stats->uptime / SECOND);
    for (int i = 0; i < NODE_COUNTER_COUNT; i++) {
        family = begin_counter(text, "covey_node_", node_counter_info(i));
        buffer_print(text, "%s %" PRIu64 "\n", family.name, stats->node[i]);
    }
}

void respond_metrics(struct exchange *exchange) {
    struct service *service = exchange->context->service;
    struct stats stats;
    struct buffer text = {.failed = !service_stats(service, &stats)};
    covey_error error;
    put_node(&text, service_name(service), &stats);
    put_groups(&text, stats.groups, stats.group_count);
    free(stats.groups);
    if (exchange_hold(exchange, BODY_OUT, text.size, &error) == COVEY_OK)
        respond_text(exchange, MHD_HTTP_OK, "text/plain; version=0.0.4; charset=utf-8", &text);
    else
        respond_error(exchange, &error);
    buffer_free(&text);
}
