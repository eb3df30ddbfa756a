/* The client against two embedded nodes. */
#include "base/bounds.h"
#include "store/entry.h"
#include "unit/client_rig.h"

#include <cjson/cJSON.h>
#include <stdio.h>
#include <stdlib.h>

struct cluster {
    struct nodes rig;
    covey_client *client;
};

static int start(void **state) {
    struct cluster *cluster = *state = calloc(1, sizeof *cluster);
    if (!cluster)
        return -1;
    cluster->rig.count = 2;
    nodes_start(&cluster->rig);
    char both[sizeof cluster->rig.endpoints];
    snprintf(both, sizeof both, "%s,%s", cluster->rig.endpoints[0].text,
             cluster->rig.endpoints[1].text);
    cluster->client = open_patient(both);
    return 0;
}

static int stop(void **state) {
    struct cluster *cluster = *state;
    covey_client_close(cluster->client);
    nodes_stop(&cluster->rig);
    free(cluster);
    return 0;
}

static void expect(const struct cluster *cluster, covey_bytes key, covey_bytes expected) {
    covey_value *value;
    assert_int_equal(covey_client_get(cluster->client, "g", key, &value, NULL), COVEY_OK);
    assert_bytes(entry_value(value), expected);
    covey_value_release(value);
}

TEST(malformed_endpoints_are_refused) {
    const char *lists[] = {"", "localhost", "tcp://127.0.0.1:7001,", "ipc://a,tcp://b", NULL};
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        covey_client *client;
        covey_error error;
        assert_int_equal(covey_client_open(lists[i], &client, &error), COVEY_BAD_REQUEST);
        assert_contains(error.message, "endpoint");
        assert_null(client);
    }
}

TEST(a_get_has_a_value_is_not_found_or_fails_with_the_reason) {
    const struct cluster *cluster = *state;
    expect(cluster, LITERAL("\0\xff /"), LITERAL("\0\xff /"));
    expect(cluster, LITERAL("\0\xff /"), LITERAL("\0\xff /"));
    assert_int_equal(cluster->rig.loads, 1);

    covey_client *client = cluster->client;
    covey_value *value;
    covey_error error;
    assert_int_equal(covey_client_get(client, "g", LITERAL("missing"), &value, NULL),
                     COVEY_NOT_FOUND);
    assert_null(value);
    assert_int_equal(covey_client_get(client, "g", LITERAL("broken"), &value, &error),
                     COVEY_SOURCE_ERROR);
    assert_contains(error.message, "no luck");
    assert_int_equal(covey_client_get(client, "other", LITERAL("k"), &value, NULL), COVEY_NO_GROUP);
    assert_int_equal(covey_client_get(client, "g", LITERAL(""), &value, NULL), COVEY_BAD_REQUEST);
}

TEST(get_many_gives_each_key_its_own_result) {
    covey_client *client = ((struct cluster *)*state)->client;
    covey_bytes keys[] = {LITERAL("k"), LITERAL("missing"), LITERAL("broken"), LITERAL("")};
    covey_result results[COUNT_OF(keys)];
    assert_int_equal(covey_client_get_many(client, "g", keys, 4, results, NULL), COVEY_OK);
    assert_int_equal(results[0].status, COVEY_OK);
    assert_bytes(entry_value(results[0].value), keys[0]);
    assert_int_equal(results[1].status, COVEY_NOT_FOUND);
    assert_int_equal(results[2].status, COVEY_SOURCE_ERROR);
    assert_contains(results[2].message, "no luck");
    assert_int_equal(results[3].status, COVEY_BAD_REQUEST);
    covey_results_release(results, 4);

    assert_int_equal(covey_client_get_many(client, "g", NULL, 0, NULL, NULL), COVEY_OK);
    assert_int_equal(covey_client_get_many(client, "other", keys, 4, results, NULL),
                     COVEY_NO_GROUP);
    assert_int_equal(results[3].status, COVEY_NO_GROUP);
}

TEST(too_many_keys_are_too_large) {
    covey_client *client = ((struct cluster *)*state)->client;
    /* At the second count the node does not decode the request, and answers without its id. */
    const size_t counts[] = {LIMIT_KEYS + 1, 20 * LIMIT_KEYS};
    covey_bytes *keys = calloc(counts[1], sizeof *keys);
    for (size_t i = 0; i < COUNT_OF(counts); i++) {
        assert_int_equal(covey_client_delete(client, "g", keys, counts[i], NULL, NULL),
                         COVEY_TOO_LARGE);
        assert_false(covey_client_outcome_unknown(client));
    }
    free(keys);
}

TEST(writes_change_what_is_read) {
    const struct cluster *cluster = *state;
    covey_client *client = cluster->client;
    covey_bytes keys[] = {LITERAL("empty"), LITERAL("large")};
    char *bytes = calloc(1, 8 * MIB);
    covey_bytes large = bytes_of(bytes, 8 * MIB);
    covey_names *unreached;
    assert_int_equal(covey_client_set(client, "g", keys[0], LITERAL(""), 0, &unreached, NULL),
                     COVEY_OK);
    assert_null(unreached);
    assert_int_equal(covey_client_set(client, "g", keys[1], large, 3600000, NULL, NULL), COVEY_OK);
    expect(cluster, keys[0], LITERAL(""));
    expect(cluster, keys[1], large);
    free(bytes);

    assert_int_equal(covey_client_delete(client, "g", keys, 2, NULL, NULL), COVEY_OK);
    expect(cluster, keys[0], keys[0]);
    expect(cluster, keys[1], keys[1]);
    assert_int_equal(covey_client_flush(client, "g", NULL, NULL), COVEY_OK);
    expect(cluster, keys[0], keys[0]);
    assert_int_equal(cluster->rig.loads, 3);
}

TEST(stats_are_json) {
    const struct cluster *cluster = *state;
    covey_client_set_routing(cluster->client, false);
    expect(cluster, LITERAL("k"), LITERAL("k"));
    char *text;
    assert_int_equal(covey_client_stats(cluster->client, &text, NULL), COVEY_OK);
    cJSON *stats = cJSON_Parse(text);
    assert_string_equal(cJSON_GetStringValue(cJSON_GetObjectItem(stats, "node")), "a");
    const cJSON *group = cJSON_GetObjectItem(cJSON_GetObjectItem(stats, "groups"), "g");
    assert_true(cJSON_GetNumberValue(cJSON_GetObjectItem(group, "gets")) == 1);
    cJSON_Delete(stats);
    free(text);
}

TEST(the_other_node_serves_when_one_stops_and_values_outlive_both) {
    struct cluster *cluster = *state;
    covey_value *value;
    assert_int_equal(covey_client_get(cluster->client, "g", LITERAL("k"), &value, NULL), COVEY_OK);
    covey_node_stop(cluster->rig.nodes[0]);
    cluster->rig.nodes[0] = NULL;
    expect(cluster, LITERAL("k"), LITERAL("k"));
    covey_names *unreached;
    assert_int_equal(covey_client_flush(cluster->client, "g", &unreached, NULL), COVEY_OK);
    assert_int_equal(covey_names_count(unreached), 1);
    assert_string_equal(covey_names_at(unreached, 0), "a");
    covey_names_destroy(unreached);

    assert_int_equal(covey_client_ping(cluster->client, NULL), COVEY_OK);
    covey_node_stop(cluster->rig.nodes[1]);
    cluster->rig.nodes[1] = NULL;
    assert_int_equal(covey_client_ping(cluster->client, NULL), COVEY_UNAVAILABLE);
    assert_bytes(entry_value(value), LITERAL("k"));
    covey_value_release(value);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(malformed_endpoints_are_refused),
        cmocka_unit_test_setup_teardown(a_get_has_a_value_is_not_found_or_fails_with_the_reason,
                                        start, stop),
        cmocka_unit_test_setup_teardown(get_many_gives_each_key_its_own_result, start, stop),
        cmocka_unit_test_setup_teardown(too_many_keys_are_too_large, start, stop),
        cmocka_unit_test_setup_teardown(writes_change_what_is_read, start, stop),
        cmocka_unit_test_setup_teardown(stats_are_json, start, stop),
        cmocka_unit_test_setup_teardown(
            the_other_node_serves_when_one_stops_and_values_outlive_both, start, stop),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
