/* A config built by a program, and finding this process in it. */
#include "unit/check.h"

#include "base/bounds.h"
#include "config/config.h"
#include "membership/ring.h"

#include <stdio.h>
#include <unistd.h>

static void getter(void *context, covey_bytes key, covey_load *load) {
    (void)context;
    covey_load_give(load, key);
}

static void check_refused(covey_status status, const covey_error *error, const char *message) {
    assert_int_equal(status, COVEY_BAD_REQUEST);
    assert_contains(error->message, message);
}

static covey_config *with_group(void) {
    covey_config *config = covey_config_new();
    assert_int_equal(covey_config_add_group(config, "g", MIB, NULL), COVEY_OK);
    return config;
}

static covey_config *with_nodes(const char *first, const char *second) {
    covey_config *config = covey_config_new();
    assert_int_equal(covey_config_add_node(config, first, "tcp://127.0.0.1:1", NULL), COVEY_OK);
    if (second)
        assert_int_equal(covey_config_add_node(config, second, "tcp://h:2", NULL), COVEY_OK);
    return config;
}

TEST(a_group_takes_options_as_yaml_spells_them) {
    covey_config *config = with_group();
    covey_error error;
    assert_int_equal(covey_config_set_group_option(config, "g", "ttl", "5m", NULL), COVEY_OK);
    check_refused(covey_config_set_group_option(config, "g", "ttl", "5", &error), &error, "unit");
    check_refused(covey_config_set_group_option(config, "g", "tll", "5m", &error), &error,
                  "did you mean \"ttl\"");
    check_refused(covey_config_set_group_option(config, "g", "source", "zmq", &error), &error,
                  "settings of its own");
    assert_int_equal(covey_config_set_group_option(config, "h", "ttl", "1s", NULL), COVEY_NO_GROUP);
    assert_int_equal(config->groups[0].policy.ttl, 300 * SECOND);
    assert_int_equal(config->groups[0].policy.memory, MIB);
    assert_int_equal(config->groups[0].policy.max_value, DEFAULT_MAX_VALUE);
    covey_config_destroy(config);
}

TEST(the_top_level_takes_options_too) {
    covey_config *config = covey_config_new();
    covey_error error;
    assert_int_equal(covey_config_set_option(config, "max_value", "1KiB", NULL), COVEY_OK);
    assert_int_equal(covey_config_set_option(config, "security.read", "/a", NULL), COVEY_OK);
    assert_int_equal(covey_config_set_option(config, "security.read", "/b", NULL), COVEY_OK);
    check_refused(covey_config_set_option(config, "security.kye", "/k", &error), &error,
                  "did you mean \"key\"");
    check_refused(covey_config_set_option(config, "log.level", "1", &error), &error, "unknown");
    check_refused(covey_config_set_option(config, "nodes", "a", &error), &error, "of its own");
    check_refused(covey_config_set_option(config, "discovery.dns", "n:1", &error), &error, "YAML");
    assert_int_equal(covey_config_add_group(config, "g", MIB, NULL), COVEY_OK);
    check_refused(covey_config_set_option(config, "workers", "1", &error), &error, "before nodes");
    assert_int_equal(config->groups[0].policy.max_value, KIB);
    assert_int_equal(config->security.allowed[ROLE_READ].count, 2);
    covey_config_destroy(config);
}

TEST(a_refused_group_is_not_added) {
    covey_config *config = with_group();
    covey_error error;
    char name[LIMIT_NAME + 2] = "";
    memset(name, 'n', LIMIT_NAME + 1);
    check_refused(covey_config_add_group(config, name, MIB, &error), &error, "255 bytes");
    check_refused(covey_config_add_group(config, "g", MIB, &error), &error, "repeated");
    check_refused(covey_config_add_group(config, NULL, MIB, &error), &error, "empty");
    check_refused(covey_config_add_group(config, "\xFF", MIB, &error), &error, "UTF-8");
    check_refused(covey_config_add_group(config, "h", 0, &error), &error, "memory must be");
    assert_int_equal(config->group_count, 1);
    assert_int_equal(covey_config_add_group(config, name + 1, MIB, NULL), COVEY_OK);
    covey_config_destroy(config);
}

TEST(a_getter_is_a_source_with_settings) {
    covey_config *config = with_group();
    const struct source_settings *source = &config->groups[0].source;
    covey_error error;
    check_refused(covey_config_set_group_option(config, "g", "source.timeout", "1s", &error),
                  &error, "no source");
    check_refused(covey_config_set_getter(config, "g", getter, NULL, 1025, &error), &error, "1024");
    assert_null(source->type);

    assert_int_equal(covey_config_set_getter(config, "g", getter, &error, 0, NULL), COVEY_OK);
    assert_string_equal(source->type, "getter");
    assert_ptr_equal(source->getter_context, &error);
    assert_int_equal(source->concurrency, 16);
    assert_int_equal(covey_config_set_group_option(config, "g", "source.timeout", "1s", NULL),
                     COVEY_OK);
    assert_int_equal(source->timeout, SECOND);
    check_refused(covey_config_set_group_option(config, "g", "source.query", "q", &error), &error,
                  "does not go with getter");
    check_refused(covey_config_set_group_option(config, "g", "source.type", "zmq", &error), &error,
                  "YAML only");
    assert_int_equal(config_check_sources(config, NULL, NULL), COVEY_OK);
    covey_config_destroy(config);
}

TEST(nodes_are_checked_and_bounded) {
    covey_config *config = with_nodes("a", NULL);
    covey_error error;
    check_refused(covey_config_add_node(config, "b", "tcp://localhost:1", &error), &error, "same");
    check_refused(covey_config_add_node(config, "b", NULL, &error), &error, "endpoint must be");
    for (unsigned port = 2; port <= MOST_MEMBERS; port++) {
        char endpoint[32];
        snprintf(endpoint, sizeof endpoint, "tcp://h:%u", port);
        assert_int_equal(covey_config_add_node(config, endpoint, endpoint, NULL), COVEY_OK);
    }
    check_refused(covey_config_add_node(config, "b", "tcp://b:1", &error), &error, "more than");
    assert_string_equal(config->nodes[0].name, "a");
    assert_string_equal(config->nodes[999].endpoint, "tcp://h:1000");
    covey_config_destroy(config);
}

static void check_self(covey_config *config, const char *name, const char *expected) {
    struct node_config self;
    assert_int_equal(config_find_self(config, name, &self, NULL), COVEY_OK);
    assert_string_equal(self.name, expected);
    assert_int_equal(self.weight, 1);
    assert_int_equal(!self.endpoint, strcmp(expected, "local") == 0);
    covey_config_destroy(config);
}

static void check_no_self(covey_config *config, const char *name, const char *message) {
    struct node_config self;
    covey_error error;
    check_refused(config_find_self(config, name, &self, &error), &error, message);
    covey_config_destroy(config);
}

TEST(self_is_the_named_node_the_only_one_or_this_host) {
    char host[256] = "";
    assert_int_equal(gethostname(host, sizeof host - 1), 0);
    check_self(with_nodes("a", "b"), "b", "b");
    check_self(with_nodes("a", NULL), NULL, "a");
    check_self(with_nodes("not a host", host), NULL, host);
    check_self(with_group(), NULL, "local");
    check_no_self(with_nodes("a", "b"), "c", "there is no node \"c\"; the nodes are a, b");
    check_no_self(with_nodes("north", "south"), "nroth", "did you mean \"north\"?");
    check_no_self(with_nodes("no host", "nor this"), NULL, "--node: no host, nor this");
    check_no_self(with_group(), "a", "lists no nodes");
}

static covey_config *with_discovery(void) {
    covey_config *config;
    assert_int_equal(covey_config_parse(LITERAL("discovery: {dns: 'h:1'}"), &config, NULL),
                     COVEY_OK);
    return config;
}

TEST(with_discovery_self_is_an_endpoint) {
    check_self(with_discovery(), "tcp://127.0.0.1:1", "tcp://127.0.0.1:1");
    check_self(with_discovery(), "127.0.0.1:1", "tcp://127.0.0.1:1");
    check_no_self(with_discovery(), NULL, "--endpoint");
    check_no_self(with_discovery(), "a", "not an endpoint");
    check_no_self(with_discovery(), "tcp://0.0.0.0:1", "cannot reach");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_group_takes_options_as_yaml_spells_them),
        cmocka_unit_test(the_top_level_takes_options_too),
        cmocka_unit_test(a_refused_group_is_not_added),
        cmocka_unit_test(a_getter_is_a_source_with_settings),
        cmocka_unit_test(nodes_are_checked_and_bounded),
        cmocka_unit_test(self_is_the_named_node_the_only_one_or_this_host),
        cmocka_unit_test(with_discovery_self_is_an_endpoint),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
