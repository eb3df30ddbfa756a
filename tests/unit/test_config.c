/* What a valid config means. */
#include "unit/check.h"

#include "base/bounds.h"
#include "config/config.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static covey_config *parse_bytes(covey_bytes yaml) {
    covey_config *config;
    covey_error error;
    if (covey_config_parse(yaml, &config, &error))
        fail_msg("%s", error.message);
    return config;
}

static covey_config *parse(const char *yaml) {
    return parse_bytes(covey_text(yaml));
}

TEST(what_is_left_out_has_its_default) {
    covey_config *config = parse("groups:\n  plain:\n");
    assert_int_equal(config->node_count, 0);
    assert_false(config_discovers(config));
    assert_int_equal(config->workers, 0);
    assert_int_equal(config->ring_points, 1024);
    assert_int_equal(config->down_after, 2 * SECOND);
    assert_int_equal(config->handoff_rate, 64 * MIB);
    assert_int_equal(config->handoff_time, 20 * SECOND);
    assert_int_equal(config->log, COVEY_LOG_INFO);
    const struct policy *policy = &config->groups[0].policy;
    assert_int_equal(policy->memory, 64 * MIB);
    assert_int_equal(policy->max_value, DEFAULT_MAX_VALUE);
    assert_int_equal(policy->eviction, EVICTION_LRU);
    assert_int_equal(policy->ttl, NEVER);
    assert_int_equal(policy->negative_ttl, 0);
    assert_int_equal(policy->hot_lease, SECOND);
    assert_null(config->groups[0].source.type);
    covey_config_destroy(config);
}

TEST(cluster_settings_reach_their_fields) {
    covey_config *config = parse("nodes:\n"
                                 "  a: tcp://127.0.0.1:7001\n"
                                 "  b: {endpoint: 'tcp://b:7002', bind: 'tcp://*:7003',\n"
                                 "      http: '127.0.0.1:8002', weight: 2}\n"
                                 "workers: 3\nring_points: 64\ndown_after: 1.5m\nlog: DEBUG\n"
                                 "handoff_rate: 8MB/s\nhandoff_time: 5s\n");
    assert_int_equal(config->node_count, 2);
    assert_string_equal(config->nodes[0].name, "a");
    assert_string_equal(config->nodes[0].endpoint, "tcp://127.0.0.1:7001");
    assert_null(config->nodes[0].bind);
    assert_int_equal(config->nodes[0].weight, 1);
    assert_string_equal(config->nodes[1].bind, "tcp://*:7003");
    assert_string_equal(config->nodes[1].http, "127.0.0.1:8002");
    assert_int_equal(config->nodes[1].weight, 2);
    assert_int_equal(config->nodes[1].line, 3);
    assert_int_equal(config->workers, 3);
    assert_int_equal(config->ring_points, 64);
    assert_int_equal(config->down_after, 90 * SECOND);
    assert_int_equal(config->log, COVEY_LOG_DEBUG);
    assert_int_equal(config->handoff_rate, 8000000);
    assert_int_equal(config->handoff_time, 5 * SECOND);
    covey_config_destroy(config);
}

TEST(group_settings_reach_their_fields) {
    covey_config *config = parse("groups:\n"
                                 "  scores:\n"
                                 "    memory: 1 GiB\n    max_entries: 5_000_000_000\n"
                                 "    eviction: s3fifo\n    ttl: 5m\n    ttl_jitter: 25%\n"
                                 "    negative_ttl: 5s\n    stale_while_revalidate: 30s\n"
                                 "    stale_if_error: 1h\n    hot_lease: 0\n"
                                 "    source:\n"
                                 "      query: SELECT 1 WHERE ? = '$1 $$'\n      path: /a.db\n"
                                 "      type: sqlite\n      timeout: 1s\n      concurrency: 2\n");
    const struct policy *policy = &config->groups[0].policy;
    assert_int_equal(policy->memory, 1024 * MIB);
    assert_int_equal(policy->max_entries, 5000000000);
    assert_int_equal(policy->eviction, EVICTION_S3FIFO);
    assert_int_equal(policy->ttl, 300 * SECOND);
    assert_true(policy->ttl_jitter == 0.25);
    assert_int_equal(policy->negative_ttl, 5 * SECOND);
    assert_int_equal(policy->stale_while_revalidate, 30 * SECOND);
    assert_int_equal(policy->stale_if_error, 3600 * SECOND);
    assert_int_equal(policy->hot_lease, 0);
    const struct source_settings *source = &config->groups[0].source;
    assert_string_equal(source->type, "sqlite");
    assert_string_equal(source->path, "/a.db");
    assert_string_equal(source->query, "SELECT 1 WHERE ? = '$1 $$'");
    assert_int_equal(source->timeout, SECOND);
    assert_int_equal(source->concurrency, 2);
    assert_int_equal(source->line, 12);
    covey_config_destroy(config);
}

TEST(a_loader_has_one_endpoint_or_several) {
    covey_config *config =
        parse("groups:\n"
              "  one: {source: {type: zmq, endpoint: 'tcp://a:1'}}\n"
              "  three: {source: {type: zmq, batch: 50,\n"
              "          endpoint: ['tcp://a:1', 'tcp://b:1', 'ipc://@loader']}}\n");
    const struct source_settings *one = &config->groups[0].source;
    const struct source_settings *three = &config->groups[1].source;
    assert_int_equal(one->endpoints.count, 1);
    assert_int_equal(one->batch, 0);
    assert_int_equal(one->timeout, 30 * SECOND);
    assert_int_equal(one->concurrency, 16);
    assert_int_equal(three->endpoints.count, 3);
    assert_string_equal(three->endpoints.items[0], "tcp://a:1");
    assert_string_equal(three->endpoints.items[2], "ipc://@loader");
    assert_int_equal(three->batch, 50);
    covey_config_destroy(config);
}

TEST(groups_inherit_max_value_wherever_it_is_written) {
    covey_config *config = parse("groups: {a: {}, b: {max_value: 2MiB}}\nmax_value: 1MiB\n");
    assert_int_equal(config->groups[0].policy.max_value, MIB);
    assert_int_equal(config->groups[1].policy.max_value, 2 * MIB);
    covey_config_destroy(config);
}

TEST(discovery_has_defaults) {
    covey_config *config = parse("discovery: {etcd: 'http://127.0.0.1:2379'}");
    assert_string_equal(config->discovery.etcd.items[0], "http://127.0.0.1:2379");
    assert_string_equal(config->discovery.prefix, "/covey/");
    assert_int_equal(config->discovery.interval, 2 * SECOND);
    assert_int_equal(config->discovery.lease, 10 * SECOND);
    covey_config_destroy(config);
    config = parse("discovery: {dns: 'covey.internal:7001', interval: 1m}");
    assert_string_equal(config->discovery.dns, "covey.internal:7001");
    assert_int_equal(config->discovery.interval, 60 * SECOND);
    covey_config_destroy(config);
}

TEST(etcd_takes_a_list_or_commas) {
    const char *const forms[] = {
        "discovery: {etcd: ['http://u:a,b@h', 'https://[::1]:2379/', 'http://[::1]']}",
        "discovery: {etcd: 'http://u:a,b@h,https://[::1]:2379/, http://[::1]'}"};
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        covey_config *config = parse(forms[i]);
        assert_int_equal(config->discovery.etcd.count, 3);
        assert_string_equal(config->discovery.etcd.items[0], "http://u:a,b@h");
        assert_string_equal(config->discovery.etcd.items[1], "https://[::1]:2379/");
        assert_string_equal(config->discovery.etcd.items[2], "http://[::1]");
        covey_config_destroy(config);
    }
}

TEST(own_settings_win_over_merged_ones_and_earlier_merges_over_later) {
    covey_config *config = parse("groups:\n"
                                 "  a: &a {memory: 1MiB, ttl: &short 1s}\n"
                                 "  b: &b {memory: 2MiB, max_entries: 9}\n"
                                 "  c: {<<: [*a, *b], ttl: 2s, negative_ttl: *short}\n"
                                 "  d: *b\n"
                                 "---\n");
    const struct policy *merged = &config->groups[2].policy;
    assert_int_equal(merged->memory, MIB);
    assert_int_equal(merged->max_entries, 9);
    assert_int_equal(merged->ttl, 2 * SECOND);
    assert_int_equal(merged->negative_ttl, SECOND);
    assert_int_equal(config->groups[3].policy.memory, 2 * MIB);
    covey_config_destroy(config);
}

TEST(the_environment_is_filled_in_once_and_is_never_yaml) {
    setenv("COVEY_TEST_SIZE", "3", 1);
    setenv("COVEY_TEST_TEXT", "${COVEY_TEST_SIZE}\nlog: debug", 1);
    covey_config *config = parse("max_value: ${COVEY_TEST_SIZE}MiB\n"
                                 "discovery:\n"
                                 "  etcd: http://localhost\n"
                                 "  prefix: $${KEPT} ${COVEY_TEST_TEXT}\n");
    assert_int_equal(config->max_value, 3 * MIB);
    assert_string_equal(config->discovery.prefix, "${KEPT} ${COVEY_TEST_SIZE}\nlog: debug");
    assert_int_equal(config->log, COVEY_LOG_INFO);
    covey_config_destroy(config);
}

static void check_cafe(covey_bytes yaml) {
    covey_config *config = parse_bytes(yaml);
    assert_string_equal(config->groups[0].name, "caf\xC3\xA9");
    assert_int_equal(config->groups[0].line, 2);
    assert_int_equal(config->groups[0].policy.ttl, SECOND);
    covey_config_destroy(config);
}

TEST(a_bom_utf16_and_crlf_change_nothing) {
    check_cafe(LITERAL("\xEF\xBB\xBFgroups:\r\n  caf\xC3\xA9:\r\n    ttl: 1s\r\n"));
    const char latin1[] = "groups:\r\n  caf\xE9:\r\n    ttl: 1s\r\n";
    for (size_t low = 0; low < 2; low++) {
        char wide[2 * sizeof latin1] = {0};
        wide[low] = '\xFF';
        wide[1 - low] = '\xFE';
        for (size_t i = 0; latin1[i]; i++)
            wide[2 + 2 * i + low] = latin1[i];
        check_cafe(bytes_of(wide, sizeof wide));
        check_cafe(bytes_of(wide + 2, sizeof wide - 2));
    }
}

TEST(relative_paths_start_at_the_file_or_else_the_working_directory) {
    const char *yaml = "nodes: {a: 'ipc://a.sock'}\n"
                       "groups: {g: {source: {type: sqlite, path: ./data/a.db, query: q}}}\n";
    char folder[] = "/tmp/covey-config-XXXXXX";
    char real[PATH_MAX];
    char path[PATH_MAX + 32];
    assert_non_null(mkdtemp(folder));
    assert_non_null(realpath(folder, real));
    snprintf(path, sizeof path, "%s/covey.yaml", folder);
    FILE *file = fopen(path, "w");
    assert_non_null(file);
    fputs(yaml, file);
    fclose(file);

    covey_config *config;
    assert_int_equal(chdir("/"), 0);
    assert_int_equal(covey_config_load(path + 1, &config, NULL), COVEY_OK);
    assert_string_equal(config->file, path + 1);
    unlink(path);
    rmdir(folder);
    snprintf(path, sizeof path, "%s/data/a.db", real);
    assert_string_equal(config->groups[0].source.path, path);
    snprintf(path, sizeof path, "ipc://%s/a.sock", real);
    assert_string_equal(config->nodes[0].endpoint, path);
    covey_config_destroy(config);

    config = parse(yaml);
    assert_string_equal(config->groups[0].source.path, "/data/a.db");
    covey_config_destroy(config);
}

TEST(nodes_on_different_machines_may_name_the_same_local_addresses) {
    covey_config *config = parse("nodes:\n"
                                 "  a: {endpoint: 'tcp://a:1', http: '0.0.0.0:80'}\n"
                                 "  b: {endpoint: 'tcp://b:1', http: '0.0.0.0:80'}\n"
                                 "  c: {endpoint: 'tcp://c:1', http: '127.0.0.1:80'}\n"
                                 "  d: {endpoint: 'tcp://d:1', http: '127.0.0.1:80'}\n");
    assert_int_equal(config->node_count, 4);
    covey_config_destroy(config);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_is_left_out_has_its_default),
        cmocka_unit_test(cluster_settings_reach_their_fields),
        cmocka_unit_test(group_settings_reach_their_fields),
        cmocka_unit_test(a_loader_has_one_endpoint_or_several),
        cmocka_unit_test(groups_inherit_max_value_wherever_it_is_written),
        cmocka_unit_test(discovery_has_defaults),
        cmocka_unit_test(etcd_takes_a_list_or_commas),
        cmocka_unit_test(own_settings_win_over_merged_ones_and_earlier_merges_over_later),
        cmocka_unit_test(the_environment_is_filled_in_once_and_is_never_yaml),
        cmocka_unit_test(a_bom_utf16_and_crlf_change_nothing),
        cmocka_unit_test(relative_paths_start_at_the_file_or_else_the_working_directory),
        cmocka_unit_test(nodes_on_different_machines_may_name_the_same_local_addresses),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
