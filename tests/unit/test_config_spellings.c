/* Other ways to write the same config. */
#include "unit/check.h"

#include "base/buffer.h"
#include "config/config.h"

#include <stdlib.h>

/* Each `%s` of the text stands for `value`. */
static covey_config *parse(const char *text, const char *value) {
    struct buffer yaml = {0};
    for (const char *at; (at = strstr(text, "%s")); text = at + 2)
        buffer_print(&yaml, "%.*s%s", (int)(at - text), text, value);
    buffer_print(&yaml, "%s", text);
    covey_config *config;
    covey_error error;
    if (covey_config_parse(buffer_bytes(&yaml), &config, &error))
        fail_msg("%s", error.message);
    buffer_free(&yaml);
    return config;
}

TEST(a_default_stands_in_for_a_variable_that_is_unset_or_empty) {
    unsetenv("UNSET");
    setenv("EMPTY", "", 1);
    setenv("SET", "s", 1);
    const char *const meanings[][2] = {
        {"${UNSET:-d}", "d"},
        {"${EMPTY:-d}", "d"},
        {"${SET:-d}", "s"},
        {"a${UNSET:-}${EMPTY}b}", "ab}"},
        {"${UNSET:--1:-2}", "-1:-2"},
        {"${UNSET:-${EMPTY:-${SET}}!}", "s!"},
        {"${SET:-${UNSET}}", "s"},
        {"${UNSET:-http://h/{key}}?", "http://h/{key}?"},
        {"${SET:-http://h/{key}}?", "s?"},
        {"${UNSET:-$${SET}$1}", "${SET}$1"},
        {"$${SET:-d}", "${SET:-d}"},
    };
    for (size_t i = 0; i < COUNT_OF(meanings); i++) {
        covey_config *config = parse("cluster: %s", meanings[i][0]);
        assert_string_equal(config->cluster, meanings[i][1]);
        covey_config_destroy(config);
    }
}

TEST(an_endpoint_is_kept_with_its_scheme) {
    covey_config *config = parse("nodes:\n"
                                 "  a: localhost:7001\n"
                                 "  b: {endpoint: '[::1]:7002', bind: '*:7003'}\n"
                                 "groups:\n"
                                 "  g: {source: {type: zmq, endpoint: ['h:1', 'ipc://@h:2']}}\n",
                                 "");
    assert_int_equal(covey_config_add_node(config, "c", "10.0.0.3:7001", NULL), COVEY_OK);
    assert_string_equal(config->nodes[0].endpoint, "tcp://localhost:7001");
    assert_string_equal(config->nodes[1].endpoint, "tcp://[::1]:7002");
    assert_string_equal(config->nodes[1].bind, "tcp://*:7003");
    assert_string_equal(config->nodes[2].endpoint, "tcp://10.0.0.3:7001");
    assert_string_equal(config->groups[0].source.endpoints.items[0], "tcp://h:1");
    assert_string_equal(config->groups[0].source.endpoints.items[1], "ipc://@h:2");
    covey_config_destroy(config);
}

TEST(a_boolean_has_several_words) {
    const char *const words[] = {"no", "yes", "OFF", "On", "n", "Y", "0", "1", "False", "TRUE"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        covey_config *config = parse("security: {insecure: %s}", words[i]);
        assert_int_equal(config->security.insecure, i % 2);
        covey_config_destroy(config);
    }
}

TEST(so_do_other_choices) {
    const char *const types[][2] = {{"PostgreSQL", "postgres"}, {"mariadb", "mysql"}};
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        covey_config *config =
            parse("log: warn\ngroups: {g: {source: {type: %s, url: u, query: q}}}", types[i][0]);
        assert_int_equal(config->log, COVEY_LOG_WARNING);
        assert_string_equal(config->groups[0].source.type, types[i][1]);
        covey_config_destroy(config);
    }
}

TEST(an_x_key_counts_only_where_it_is_used) {
    unsetenv("UNSET");
    covey_config *config = parse("x-unused: {no such setting: '${UNSET}', list: ['${']}\n"
                                 "x-usual: &usual {ttl: 1w, memory: '${UNSET}'}\n"
                                 "x-top: &top {workers: 3, x-inner: 1}\n"
                                 "<<: *top\n"
                                 "groups:\n"
                                 "  x-g: {<<: *usual, memory: 1MiB}\n",
                                 "");
    assert_int_equal(config->workers, 3);
    assert_string_equal(config->groups[0].name, "x-g");
    assert_int_equal(config->groups[0].policy.ttl, 604800 * SECOND);
    covey_config_destroy(config);
}

TEST(nodes_groups_and_headers_merge_as_settings_do) {
    covey_config *config =
        parse("x-nodes: &nodes {a: 'h:1', b: 'h:2'}\n"
              "x-headers: &headers {Accept: text/plain, Via: covey}\n"
              "x-groups: &groups {g: {ttl: 1s}, other: {}}\n"
              "nodes: {<<: *nodes, a: 'h:3'}\n"
              "groups:\n"
              "  <<: *groups\n"
              "  g: {source: {type: http, url: u, headers: {<<: *headers, Via: me}}}\n",
              "");
    assert_int_equal(config->node_count, 2);
    assert_string_equal(config->nodes[0].endpoint, "tcp://h:3");
    assert_int_equal(config->group_count, 2);
    assert_int_equal(config->groups[0].policy.ttl, NEVER);
    const struct text_list *headers = &config->groups[0].source.headers;
    assert_int_equal(headers->count, 2);
    assert_string_equal(headers->items[0], "Via: me");
    assert_string_equal(headers->items[1], "Accept: text/plain");
    covey_config_destroy(config);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_default_stands_in_for_a_variable_that_is_unset_or_empty),
        cmocka_unit_test(an_endpoint_is_kept_with_its_scheme),
        cmocka_unit_test(a_boolean_has_several_words),
        cmocka_unit_test(so_do_other_choices),
        cmocka_unit_test(an_x_key_counts_only_where_it_is_used),
        cmocka_unit_test(nodes_groups_and_headers_merge_as_settings_do),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
