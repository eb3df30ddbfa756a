/* The error messages for invalid configs, hostile ones included. */
#include "unit/check.h"

#include "base/buffer.h"
#include "config/config.h"

#include <stdlib.h>

#define GROUP "groups:\n  g:\n    "
#define SOURCE GROUP "source:\n      "

struct mistake {
    const char *yaml;
    const char *message;
};

static covey_error refusal(covey_bytes yaml) {
    covey_config *config;
    covey_error error;
    assert_int_equal(covey_config_parse(yaml, &config, &error), COVEY_BAD_REQUEST);
    assert_null(config);
    assert_int_equal(covey_config_parse(yaml, &config, NULL), COVEY_BAD_REQUEST);
    return error;
}

static void check_refused(covey_bytes yaml, const char *message) {
    covey_error error = refusal(yaml);
    assert_contains(error.message, message);
}

static void check_mistakes(const struct mistake *mistakes, size_t count) {
    for (size_t i = 0; i < count; i++)
        check_refused(covey_text(mistakes[i].yaml), mistakes[i].message);
}

TEST(a_wrong_name_gets_the_nearest_one_or_its_place) {
    const struct mistake mistakes[] = {
        {"log: info\nwokrers: 2",
         "config:2: unknown setting \"wokrers\"; did you mean \"workers\"?"},
        {GROUP "tll: 1s", ":3: unknown setting \"tll\"; did you mean \"ttl\"?"},
        {GROUP "TTL: 1s", "did you mean \"ttl\"?"},
        {GROUP "max-entries: 1", "did you mean \"max_entries\"?"},
        {GROUP "max_memory: 1m", "did you mean \"memory\"?"},
        {SOURCE "endpoints: []", "did you mean \"endpoint\"?"},
        {"nodes: {a: {colour: red}}", "a node takes endpoint, bind, http, weight"},
        {"defaults: &d {}", "ignores names that start with x-"},
        {GROUP "x-note: 1", "unknown setting \"x-note\""},
        {"x-a: &a\n  tll: 1s\ngroups: {g: *a}", ":2: unknown setting \"tll\""},
        {"ttl: 1s", "\"ttl\" is not a setting of the top level; it belongs under a group's name"},
        {GROUP "query: q",
         ":3: \"query\" is not a setting of a group; it belongs under a group's source"},
        {"groups:\n  g:\n  memory: 1m", ":3: memory belongs under a group's name"},
        {"groups:\n  g:\n  source: {type: zmq}", "\"type\" is not a setting of a group"},
    };
    check_mistakes(mistakes, COUNT_OF(mistakes));
}

TEST(a_repeat_gives_both_lines) {
    const struct mistake mistakes[] = {
        {"log: info\n\nlog: info", ":3: the setting \"log\" is repeated; it is also on line 1"},
        {"groups:\n  g:\n  g:", ":3: the group \"g\" is repeated; it is also on line 2"},
        {"nodes:\n  a: tcp://a:1\n  a: tcp://a:2", ":3: the node \"a\" is repeated"},
        {SOURCE "{type: zmq, endpoint: ['tcp://a:1', 'a:1']}", "the same value twice"},
    };
    check_mistakes(mistakes, COUNT_OF(mistakes));
}

TEST(a_wrong_value_is_told_what_is_right) {
    const struct mistake mistakes[] = {
        {GROUP "ttl: 30", ":3: ttl must be a number with a unit (ms, s, m, h, d or w)"},
        {GROUP "ttl: 0", "ttl must be from 1ms to 3650d, or never, not \"0\""},
        {GROUP "ttl:", ":3: ttl needs a value"},
        {GROUP "ttl: [1s]", "ttl needs a single value"},
        {GROUP "hot_lease: 61s", "from 0 to 1m"},
        {GROUP "near_lease: 1ms", "0, or from 10ms to 1m"},
        {GROUP "hot_lease: never", "a number with a unit"},
        {GROUP "memory: lots", "memory must be a size such as"},
        {GROUP "memory: 64", "memory must be from 1KiB"},
        {GROUP "ttl_jitter: 101%", "from 0% to 100%"},
        {GROUP "eviction: lfu", "one of lru, fifo, s3fifo, not \"lfu\""},
        {"max_value: 64MiB", "from 1B to 63MiB"},
        {"down_after: 99ms", "from 100ms to 10m"},
        {"workers: 4294967297", "a whole number from 0 to 256"},
        {"groups: [a, b]", "groups must be a map"},
        {"groups: {a: b}", "\"a\" must be a map of settings"},
        {"groups: {'': {}}", "a group's name cannot be empty"},
        {"groups: {\"a\\nb\": {}}", "no control characters, not \"a\\x0ab\""},
        {"groups: {\"a\\x9bb\": {}}", "no control characters"},
    };
    check_mistakes(mistakes, COUNT_OF(mistakes));
}

TEST(a_source_has_the_settings_of_its_type) {
    const struct mistake mistakes[] = {
        {SOURCE "path: a", ":3: a source needs a type"},
        {SOURCE "type: getter", "type must be one of sqlite, postgres"},
        {SOURCE "type: sqlite\n      path: a", ":3: a source needs \"query\""},
        {SOURCE "{type: sqlite, path: '', query: q}",
         "path must be the database file, or the folder, not \"\""},
        {SOURCE "path: a\n      type: zmq",
         ":4: path does not go with zmq; it is a setting for sqlite"},
        {SOURCE "{type: zmq, endpoint: []}", "endpoint needs a value"},
        {SOURCE "{type: zmq, endpoint: 'tcp://*:1'}", "nobody can connect"},
        {SOURCE "{type: zmq, concurrency: 0}", "from 1 to 1024"},
    };
    check_mistakes(mistakes, COUNT_OF(mistakes));
}

TEST(nodes_need_addresses_of_their_own) {
    const struct mistake mistakes[] = {
        {"nodes:\n  a: tcp://127.0.0.1:7001\n  b: tcp://LocalHost:07001",
         ":3: the nodes \"a\" and \"b\" have the same endpoint"},
        {"nodes: {a: 'tcp://[::1]:1', b: 'tcp://[0:0::1]:1'}", "the same endpoint"},
        {"nodes: {a: 'ipc://@a', b: 'ipc://@a'}", "the same endpoint"},
        {"nodes:\n  a: {endpoint: 'tcp://h:1', http: '0.0.0.0:80'}\n"
         "  b: {endpoint: 'tcp://h:2', http: 'localhost:80'}",
         "the same http address"},
        {"nodes:\n  a: {endpoint: 'tcp://a:1', http: 'a:80'}\n"
         "  b: {endpoint: 'tcp://b:1', http: 'a:80'}",
         "the same http address"},
        {"nodes: {a: 'tcp://h:1', b: {endpoint: 'tcp://h:2', http: 'h:1'}}", "one port for http"},
        {"nodes: {a: {endpoint: 'tcp://h:1', http: '*:1'}}", "one port for http"},
        {"nodes: {a: 'http://127.0.0.1:7001'}", "neither tcp:// nor ipc://"},
        {"nodes: {a: localhost}", "\"localhost\" is not an endpoint like tcp://"},
        {"nodes: {a: 'h:1', b: 'tcp://h:1'}", "the same endpoint"},
        {"nodes: {a: {endpoint: 'h:1', http: 'tcp://h:2'}}", "a host and a port"},
        {"nodes: {a: 'tcp://0.0.0.0:7001'}", "put that address under bind"},
        {"nodes: {a: {endpoint: 'tcp://h:1', http: 80}}", "a host and a port"},
        {"nodes: {a: {endpoint: 'tcp://h:1', weight: 0}}", "from 1 to 100"},
        {"nodes:\n  a:\n", ":2: a node needs \"endpoint\""},
        {"nodes: {a: 'tcp://h:1'}\ndiscovery: {dns: 'h:1'}", "either nodes or discovery"},
        {"discovery: {}", "either dns or etcd"},
        {"discovery: {dns: 'h:1', etcd: 'http://h'}", "either dns or etcd"},
        {"discovery: {dns: 'h:1', lease: 5s}", "lease does not go with dns"},
        {"discovery: {dns: 'h:1', user: me}", "user does not go with dns"},
        {"discovery: {etcd: []}", "either dns or etcd"},
        {"discovery: {etcd: ['http://h', 'h:2379']}", "etcd must be a URL"},
        {"discovery: {etcd: 'http://a:2379,b:2379'}", "etcd must be a URL"},
        {"discovery: {etcd: 'http://::1:2379'}", "https://[::1]:2379"},
        {"discovery: {etcd: 'http://h:99999'}", "etcd must be a URL"},
        {"discovery: {etcd: 'http://h,http://h'}", "the same value twice"},
        {"groups: {g: {source: {password: x}}}", "unknown setting \"password\""},
        {"nodes: {a: 'tcp://::1:7001'}", "an IPv6 address goes in brackets"},
        {"nodes: {a: 'tcp://[::ffff:0.0.0.0]:7001'}", "put that address under bind"},
        {"cluster: ''", "cluster must be the name"},
        {"cluster: \"a\\nb\"", "no control characters"},
    };
    check_mistakes(mistakes, COUNT_OF(mistakes));
}

TEST(secrets_and_the_environment_stay_out_of_messages) {
    setenv("COVEY_TEST_SECRET", "hunter2", 1);
    unsetenv("COVEY_TEST_UNSET");
    const struct mistake mistakes[] = {
        {"log: ${COVEY_TEST_UNSET}", ":1: the environment variable COVEY_TEST_UNSET is not set"},
        {"log: ${NAME-hunter2}", "${NAME} or ${NAME:-default}; write $${ for a plain ${"},
        {"log: ${COVEY_TEST_UNSET:-hunter2}", "not the value of \"${COVEY_TEST_UNSET:-...}\""},
        {"log: ${COVEY_TEST_UNSET:-hunter2", "the default of COVEY_TEST_UNSET has no closing }"},
        {"log: ${COVEY_TEST_UNSET:-${COVEY_TEST_UNSET}}", "COVEY_TEST_UNSET is not set"},
        {"nodes:\n  a: ${COVEY_TEST_UNSET:-hunter2}", "endpoint must be like tcp://"},
        {"log: ${COVEY_TEST_SECRET}", "not the value of \"${COVEY_TEST_SECRET}\""},
        {"down_after: ${COVEY_TEST_SECRET}", "down_after must be"},
        {"nodes:\n  a: tcp://${COVEY_TEST_SECRET}", "endpoint must be like tcp://"},
        {"nodes:\n  a: tcp://${COVEY_TEST_SECRET}:1\n  b: tcp://hunter2:1", "the same endpoint"},
        {"nodes: {a: 'postgres://me:hunter2@db/app'}", "endpoint must be like tcp://"},
        {"discovery: {etcd: 'htp://h/hunter2'}", "etcd must be a URL"},
    };
    for (size_t i = 0; i < COUNT_OF(mistakes); i++) {
        covey_error error = refusal(covey_text(mistakes[i].yaml));
        assert_contains(error.message, mistakes[i].message);
        assert_null(strstr(error.message, "hunter2"));
    }
}

TEST(broken_yaml_gets_a_line_and_a_cause) {
    const struct mistake mistakes[] = {
        {"", "config: the config is empty"},
        {"# nothing\n---\n", "the config is empty"},
        {"- a", "a config is a map"},
        {"groups:\n\tg:", ":2: invalid YAML"},
        {"groups:\n\tg:", "indent with spaces"},
        {"nodes: {a: ${A}}", "quote a value"},
        {"log: 'info\n\nworkers: 1\n", "from line 1"},
        {"log: info\n# caf\xE9 noir\n", ":2: invalid trailing UTF-8 octet; save the file as UTF-8"},
        {"log: info\n---\nlog: debug", ":3: a second YAML document"},
        {"groups:\n  g:\n  \xC2\xA0 ttl:", ":3: there is a no-break space"},
        {"```yaml\nlog: info\n```", "remove the backticks"},
        {"log: !env LEVEL", "tags are not supported"},
        {"log: info\n...\n%TAG !a! b\n---\n", ":3: YAML tags are not supported"},
        {"{[a]: b}", "a name is expected"},
        {"log: \"info\\0\"", "NUL"},
        {"groups: &a {g: *a}", "names no anchor"},
        {GROUP "<<: 1", "takes an alias of a map"},
        {"<<: {}\n<<: {}", ":2: << is repeated"},
        {"nodes:\n  a: [::1]:7001", "quote an endpoint that has an IPv6 address"},
        {"nodes:\n  a: [2001:db8::1]:7001", "quote an endpoint that has an IPv6 address"},
        {"nodes:\n  a:\n    bind: *:7001", "quote a value that starts with *"},
    };
    check_mistakes(mistakes, COUNT_OF(mistakes));
    check_refused(LITERAL("log: info\n\0"), ":2: control characters are not allowed");
    check_refused(LITERAL("\xFE\xFF\0#\x0A\x0A\0\n\0\1"), ":2: control characters");
}

/* `start`, and then `count` lines with their number between `before` and `after`. */
static void check_many(const char *start, const char *before, const char *after, unsigned count,
                       const char *message) {
    struct buffer yaml = {0};
    buffer_print(&yaml, "%s", start);
    for (unsigned i = 1; i <= count; i++)
        buffer_print(&yaml, "%s%u%s\n", before, i, after);
    check_refused(buffer_bytes(&yaml), message);
    buffer_free(&yaml);
}

TEST(every_kind_of_size_has_a_limit) {
    check_many("", "# ", "", 200000, "config: a config cannot be larger than 1MiB");
    check_many("", "[[[[[[[[", ",", 50000, "nested more than 16 deep");
    check_many("", "%TAG !", "! x", 50000, "tags are not supported");
    check_many("", "- &", " x", 50000, "more than 256 anchors");
    check_many("groups:\n", "  ", ":", 3000, "more than 2048 groups");
    check_many(SOURCE "type: zmq\n      endpoint:\n", "      - tcp://h:", "", 300, "more than 256");
    check_many("- &a [x]\n", "- &a [*a, ", "]", 20, "nested more than 16 deep");
    check_many("- &a [x]\n", "- &a [*a, *a, *a, *a, *a, *a, *a, *a, ", "]", 10, "too many values");
    check_many("x-0: &a {log: info}\n", "x-", ": &a {<<: [*a, *a, *a, *a, *a, *a, *a, *a]}", 10,
               "too many values");
    check_many("", "x-", ":", 5000, "more than 4096 names");
    check_many("log: |\n", "  ${A:-", "", 50000, "nested more than 8 deep");
}

TEST(a_ring_that_no_node_would_build_is_refused) {
    struct buffer yaml = {0};
    buffer_print(&yaml, "nodes:\n");
    for (unsigned i = 1; i <= 11; i++)
        buffer_print(&yaml, "  n%u: {endpoint: 'tcp://h:%u', weight: 100}\n", i, i);
    buffer_print(&yaml, "ring_points: 16384\n");
    check_refused(buffer_bytes(&yaml), ":12: ring_points times the sum of the weights");
    buffer_free(&yaml);
}

TEST(the_environment_cannot_swell_a_config) {
    char large[4096] = "";
    memset(large, 'x', sizeof large - 1);
    setenv("COVEY_TEST_LARGE", large, 1);
    check_many("log: |\n", "  ", "${COVEY_TEST_LARGE}", 300, "makes the config too large");
}

static void check_unreadable(const char *path, const char *message) {
    covey_config *config;
    covey_error error;
    assert_int_equal(covey_config_load(path, &config, &error), COVEY_BAD_REQUEST);
    assert_contains(error.message, message);
}

TEST(a_file_that_is_no_config_is_named) {
    check_unreadable("/no/such.yaml", "/no/such.yaml: cannot read the config: No such file");
    check_unreadable("/", "/: cannot read the config: Is a directory");
    check_unreadable("/dev/zero", "/dev/zero: a config cannot be larger");
}

TEST(a_source_that_fails_its_check_is_located) {
    setenv("COVEY_TEST_SECRET", "/no/hunter2", 1);
    covey_config *config;
    covey_error error;
    const char *yaml = "groups:\n  plain:\n  g:\n"
                       "    source: {type: sqlite, path: '${COVEY_TEST_SECRET}.db', query: q}";
    assert_int_equal(covey_config_parse(covey_text(yaml), &config, NULL), COVEY_OK);
    assert_int_equal(config_check_sources(config, NULL, &error), COVEY_BAD_REQUEST);
    assert_contains(error.message,
                    "config:4: group \"g\": cannot open ${COVEY_TEST_SECRET}.db: No");
    covey_config_destroy(config);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_wrong_name_gets_the_nearest_one_or_its_place),
        cmocka_unit_test(a_repeat_gives_both_lines),
        cmocka_unit_test(a_wrong_value_is_told_what_is_right),
        cmocka_unit_test(a_source_has_the_settings_of_its_type),
        cmocka_unit_test(nodes_need_addresses_of_their_own),
        cmocka_unit_test(secrets_and_the_environment_stay_out_of_messages),
        cmocka_unit_test(broken_yaml_gets_a_line_and_a_cause),
        cmocka_unit_test(every_kind_of_size_has_a_limit),
        cmocka_unit_test(a_ring_that_no_node_would_build_is_refused),
        cmocka_unit_test(the_environment_cannot_swell_a_config),
        cmocka_unit_test(a_file_that_is_no_config_is_named),
        cmocka_unit_test(a_source_that_fails_its_check_is_located),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
