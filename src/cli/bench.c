/* A load generator: its flags and its report. traffic.c makes the load. */
#include "cli/cli.h"

#include "base/bounds.h"
#include "base/random.h"
#include "base/thread.h"
#include "base/units.h"
#include "cli/traffic.h"

#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/signalfd.h>

static covey_status read_plan(const struct invocation *invocation, struct traffic_plan *plan,
                              covey_error *error) {
    const char *const *flags = invocation->flags;
    uint64_t duration_ms;
    uint64_t timeout_ms;
    if (flag_count(invocation, FLAG_CONNECTIONS, 10000, &plan->connections, error) ||
        flag_count(invocation, FLAG_DEPTH, 1000, &plan->depth, error) ||
        flag_count(invocation, FLAG_BATCH, LIMIT_KEYS, &plan->batch, error) ||
        flag_milliseconds(invocation, FLAG_DURATION, &duration_ms, error) ||
        flag_milliseconds(invocation, FLAG_TIMEOUT, &timeout_ms, error))
        return COVEY_BAD_REQUEST;
    if (flags[FLAG_VALUE_SIZE] && (!units_read_size(flags[FLAG_VALUE_SIZE], &plan->value_size) ||
                                   plan->value_size > LIMIT_VALUE))
        return flag_refuse(invocation, FLAG_VALUE_SIZE, "a size up to 63MiB", error);
    if (flags[FLAG_WRITES] &&
        (!units_read_percentage(flags[FLAG_WRITES], &plan->writes) || plan->writes > 1))
        return flag_refuse(invocation, FLAG_WRITES, "a share from 0% to 100%", error);
    plan->duration = duration_ms         ? micros_from_ms(duration_ms)
                     : flags[FLAG_TRACE] ? NEVER
                                         : 10 * SECOND;
    plan->timeout = timeout_ms ? micros_from_ms(timeout_ms) : DEFAULT_TIMEOUT;
    plan->sets_misses = flags[FLAG_TRACE] && flags[FLAG_FILL];
    if (plan->sets_misses && plan->batch > 1)
        return FAIL(error, COVEY_BAD_REQUEST, "--batch does not go with both --trace and --fill");
    return COVEY_OK;
}

static covey_status read_workload(const struct invocation *invocation, struct workload *workload,
                                  covey_error *error) {
    const char *const *flags = invocation->flags;
    const char *trace = flags[FLAG_TRACE];
    char *rest = "";
    if (trace ? flags[FLAG_KEYS] || flags[FLAG_ZIPF] : flags[FLAG_BINARY] != NULL)
        return FAIL(error, COVEY_BAD_REQUEST,
                    "--keys and --zipf go without --trace, and --binary with it");
    workload->zipf = flags[FLAG_ZIPF] ? strtod(flags[FLAG_ZIPF], &rest) : 0;
    if (*rest || !(workload->zipf >= 0 && workload->zipf <= 5))
        return flag_refuse(invocation, FLAG_ZIPF, "an exponent from 0 to 5, such as 0.99", error);
    if (flag_count(invocation, FLAG_KEYS, 1000000000000, &workload->key_count, error))
        return COVEY_BAD_REQUEST;
    workload->binary = flags[FLAG_BINARY] != NULL;
    if (trace && !(workload->trace = strcmp(trace, "-") == 0 ? stdin : fopen(trace, "rbe")))
        return FAIL(error, COVEY_BAD_REQUEST, "cannot open %s: %m", trace);
    return COVEY_OK;
}

static const struct {
    const char *name;
    double share;
} quantiles[] = {{"p50", 0.5}, {"p90", 0.9}, {"p99", 0.99}, {"p99.9", 0.999}, {"max", 1}};

static void put_json(struct buffer *text, const struct totals *totals, double seconds) {
    buffer_print(text,
                 "{\"seconds\":%.6f,\"requests\":%" PRIu64 ",\"keys_per_second\":%.0f,"
                 "\"found\":%" PRIu64 ",\"not_found\":%" PRIu64 ",\"sets\":%" PRIu64
                 ",\"failed\":%" PRIu64 ",\"latency_us\":",
                 seconds, totals->latencies.count, (double)totals_keys(totals) / seconds,
                 totals->found, totals->not_found, totals->sets, totals->failed);
    for (size_t i = 0; i < COUNT_OF(quantiles); i++)
        buffer_print(text, "%s\"%s\":%" PRId64, i ? "," : "{", quantiles[i].name,
                     latencies_quantile(&totals->latencies, quantiles[i].share));
    buffer_print(text, "}}\n");
}

static void put_summary(struct buffer *text, const struct totals *totals, double seconds) {
    uint64_t gets = totals->found + totals->not_found;
    buffer_print(text, "Throughput  %.0f keys/s, in %" PRIu64 " requests over %.1fs\n",
                 (double)totals_keys(totals) / seconds, totals->latencies.count, seconds);
    buffer_print(text, "Keys        %" PRIu64 " found, %" PRIu64 " not found (%.2f%%), ",
                 totals->found, totals->not_found,
                 100 * (double)totals->not_found / (double)GREATER(gets, 1));
    buffer_print(text, "%" PRIu64 " set, %" PRIu64 " failed\nLatency   ", totals->sets,
                 totals->failed);
    for (size_t i = 0; i < COUNT_OF(quantiles); i++)
        buffer_print(text, "  %s %.3fms", quantiles[i].name,
                     (double)latencies_quantile(&totals->latencies, quantiles[i].share) / 1000);
    buffer_print(text, "\n");
}

static enum exit_code report(const struct invocation *invocation, const struct totals *totals) {
    struct buffer text = {0};
    (invocation->flags[FLAG_JSON] ? put_json : put_summary)(&text, totals,
                                                            (double)totals->elapsed / SECOND);
    enum exit_code code = print_text(&text);
    if (totals->failed)
        print_error("the first failure was %s: %s", covey_status_name(totals->first_failure.status),
                    totals->first_failure.message);
    else if (totals->not_found && !totals->found && !invocation->flags[FLAG_FILL])
        print_error("no key was found; --fill sets them first");
    return totals->failed ? EXIT_FAILED : code;
}

static covey_status fill(struct traffic_plan plan, struct workload workload, covey_error *error) {
    struct totals totals = {0};
    plan.doing = "filling";
    plan.writes = 1;
    plan.duration = NEVER;
    plan.connections = 4;
    plan.depth = LESSER(GREATER(4 * MIB / (plan.value_size + 1), 1), 64);
    workload.in_order = true;
    covey_status status = traffic_run(&plan, &workload, &totals, error);
    return status == COVEY_OK && totals.failed ? (*error = totals.first_failure).status : status;
}

/* Ctrl-C ends the run and still gives the report. */
static int catch_interrupt(void) {
    sigset_t interrupt;
    sigemptyset(&interrupt);
    sigaddset(&interrupt, SIGINT);
    int descriptor = signalfd(-1, &interrupt, SFD_CLOEXEC);
    if (descriptor >= 0)
        pthread_sigmask(SIG_BLOCK, &interrupt, NULL);
    return descriptor;
}

static enum exit_code run(const struct invocation *invocation) {
    struct traffic_plan plan = {.client = invocation->client,
                                .group = invocation->operands[0],
                                .connections = 8,
                                .depth = 1,
                                .batch = 1,
                                .value_size = 100,
                                .doing = "running",
                                .stop = catch_interrupt()};
    struct workload workload = {.key_count = 100000, .random = random_seed()};
    struct totals totals = {0};
    covey_error error;
    covey_status status = read_plan(invocation, &plan, &error);
    if (status == COVEY_OK)
        status = read_workload(invocation, &workload, &error);
    if (status == COVEY_OK && invocation->flags[FLAG_FILL] && !workload.trace)
        status = fill(plan, workload, &error);
    if (status == COVEY_OK)
        status = traffic_run(&plan, &workload, &totals, &error);
    if (workload.trace)
        fclose(workload.trace);
    wakeup_close(plan.stop);
    return status == COVEY_OK ? report(invocation, &totals) : report_failure(invocation, &error);
}

const struct command bench_command = {
    .name = "bench",
    .operands = "GROUP",
    .summary = "measure throughput and latency",
    .details =
        "Asks for keys like k000000000000042, or those of a trace, as fast as they are answered.\n"
        "Misses reach the group's source. Nothing is written without --fill or --writes. The\n"
        "connections take the endpoints in turn, and do not look for a key's owner.",
    .least_operands = 1,
    .most_operands = 1,
    .flags = CLIENT_FLAGS | TAKES(FLAG_CONNECTIONS) | TAKES(FLAG_DEPTH) | TAKES(FLAG_BATCH) |
             TAKES(FLAG_DURATION) | TAKES(FLAG_KEYS) | TAKES(FLAG_ZIPF) | TAKES(FLAG_TRACE) |
             TAKES(FLAG_BINARY) | TAKES(FLAG_FILL) | TAKES(FLAG_WRITES) | TAKES(FLAG_VALUE_SIZE),
    .run = run,
};
