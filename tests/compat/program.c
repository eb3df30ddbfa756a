/* A user's program, which tests/compat builds with a release's headers. It keeps to what 0.1.0 has,
 * and goes through each struct, enum and callback that crosses the library's edge. */
#include <covey/covey.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { TIMEOUT_MS = 60000 };

#define EXPECT(condition) expect(condition, #condition, __LINE__)
#define EXPECT_OK(call) EXPECT((call) == COVEY_OK)

struct calls {
    atomic_int loads;
    atomic_int evictions;
    atomic_int info_lines;
};

static void expect(bool holds, const char *condition, int line) {
    if (!holds) {
        fprintf(stderr, "line %d: expected %s\n", line, condition);
        exit(1);
    }
}

static bool is(covey_bytes bytes, const char *text) {
    return bytes.size == strlen(text) && memcmp(bytes.data, text, bytes.size) == 0;
}

/* Releases the value. */
static bool holds(covey_value *value, const char *text) {
    bool same = is((covey_bytes){covey_value_data(value), covey_value_size(value)}, text);
    covey_value_release(value);
    return same;
}

static void load_key(void *context, covey_bytes key, covey_load *load) {
    ((struct calls *)context)->loads++;
    covey_load_set_ttl(load, 3600000);
    if (is(key, "broken"))
        covey_load_fail(load, "it is broken");
    else if (!is(key, "missing"))
        covey_load_give(load, key);
}

static void count_eviction(void *context, covey_bytes key, covey_bytes value,
                           covey_eviction_cause cause) {
    ((struct calls *)context)->evictions += cause == COVEY_EVICTED && key.size && is(value, "v");
}

static void count_info_line(void *context, covey_log_level level, const char *line) {
    ((struct calls *)context)->info_lines += level == COVEY_LOG_INFO && strstr(line, "is serving");
}

static covey_config *configure(const char *endpoint, struct calls *calls) {
    covey_config *config = covey_config_new();
    EXPECT_OK(covey_config_set_option(config, "down_after", "5s", NULL));
    EXPECT_OK(covey_config_add_node(config, "a", endpoint, NULL));
    EXPECT_OK(covey_config_add_group(config, "echo", 1 << 20, NULL));
    EXPECT_OK(covey_config_set_getter(config, "echo", load_key, calls, 0, NULL));
    EXPECT_OK(covey_config_add_group(config, "tiny", 1 << 20, NULL));
    EXPECT_OK(covey_config_set_group_option(config, "tiny", "max_entries", "1", NULL));
    EXPECT_OK(covey_config_set_eviction_callback(config, "tiny", count_eviction, calls, NULL));
    covey_config_set_logger(config, count_info_line, calls);
    return config;
}

static void use_node(covey_node *node, const struct calls *calls) {
    covey_bytes key = covey_text("k");
    covey_value *value;
    covey_names *unreached;
    covey_error error;
    uint64_t hits;
    for (int i = 0; i < 2; i++) {
        EXPECT_OK(covey_node_get(node, "echo", key, TIMEOUT_MS, &value, NULL));
        EXPECT(holds(value, "k") && calls->loads == 1);
    }
    EXPECT_OK(covey_node_counter(node, "echo", "hits", &hits, NULL));
    EXPECT(hits == 1);
    EXPECT(covey_node_get(node, "nowhere", key, 0, &value, &error) == COVEY_NO_GROUP);
    EXPECT(error.status == COVEY_NO_GROUP && strstr(error.message, "nowhere"));
    EXPECT(strcmp(covey_status_name(COVEY_NO_GROUP), "no_group") == 0);

    EXPECT_OK(covey_node_set(node, "tiny", key, covey_text("v"), 0, 0, &unreached, NULL));
    EXPECT(covey_names_count(unreached) == 0);
    covey_names_destroy(unreached);
    EXPECT_OK(covey_node_set(node, "tiny", covey_text("next"), covey_text("v"), 0, 0, NULL, NULL));
    EXPECT(calls->evictions == 1);
    EXPECT_OK(covey_node_delete(node, "tiny", &key, 1, 0, NULL, NULL));
    EXPECT_OK(covey_node_flush(node, "tiny", 0, NULL, NULL));
    EXPECT(covey_node_get(node, "tiny", covey_text("next"), 0, &value, NULL) == COVEY_NOT_FOUND);
}

static void use_client(covey_client *client) {
    const covey_bytes keys[] = {covey_text("k"), covey_text("missing"), covey_text("broken")};
    covey_result results[3];
    covey_value *value;
    char *json;
    covey_client_set_timeout(client, TIMEOUT_MS);
    EXPECT_OK(covey_client_ping(client, NULL));
    EXPECT_OK(covey_client_get_many(client, "echo", keys, 3, results, NULL));
    EXPECT(results[0].status == COVEY_OK && covey_value_size(results[0].value) == 1);
    EXPECT(results[1].status == COVEY_NOT_FOUND);
    EXPECT(results[2].status == COVEY_SOURCE_ERROR && strstr(results[2].message, "it is broken"));
    covey_results_release(results, 3);

    EXPECT_OK(covey_client_set(client, "echo", keys[0], covey_text("set"), 0, NULL, NULL));
    EXPECT_OK(covey_client_get(client, "echo", keys[0], &value, NULL));
    EXPECT(holds(value, "set"));
    EXPECT_OK(covey_client_delete(client, "echo", keys, 1, NULL, NULL));
    EXPECT_OK(covey_client_get(client, "echo", keys[0], &value, NULL));
    EXPECT(holds(value, "k"));
    EXPECT_OK(covey_client_flush(client, "echo", NULL, NULL));
    EXPECT(!covey_client_outcome_unknown(client));

    EXPECT_OK(covey_client_stats(client, &json, NULL));
    EXPECT(strstr(json, "\"flushes\":1"));
    free(json);
    EXPECT_OK(covey_client_cluster(client, &json, NULL));
    EXPECT(strstr(json, "\"name\":\"a\""));
    free(json);
}

int main(int argc, char **argv) {
    struct calls calls = {0};
    covey_node *node;
    covey_client *client;
    EXPECT(argc == 2);
    EXPECT_OK(covey_node_start(configure(argv[1], &calls), "a", &node, NULL));
    EXPECT(calls.info_lines == 1);
    use_node(node, &calls);
    EXPECT_OK(covey_node_reload(node, configure(argv[1], &calls), NULL));
    EXPECT_OK(covey_client_open(argv[1], &client, NULL));
    use_client(client);
    covey_client_close(client);
    covey_node_leave(node);
    covey_node_stop(node);
    printf("%s works\n", covey_version());
    return 0;
}
