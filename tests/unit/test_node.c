/* Embedded nodes, through the public API, and the documented bytes on a real socket. */
#include "unit/check.h"
#include "unit/vectors.h"

#include "base/random.h"
#include "service/counters.h"
#include "transport/dial.h"

#include <covey/covey.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

struct origin {
    atomic_int loads;
    atomic_int evictions;
    char last_evicted[16];
};

static void load_score(void *context, covey_bytes key, covey_load *load) {
    ((struct origin *)context)->loads++;
    if (bytes_are(key, "broken"))
        covey_load_fail(load, "no luck");
    else if (!bytes_are(key, "Zed"))
        covey_load_give(load, bytes_are(key, "Tom") ? covey_text("630") : key);
}

static void note_eviction(void *context, covey_bytes key, covey_bytes value,
                          covey_eviction_cause cause) {
    struct origin *origin = context;
    if (cause == COVEY_EVICTED && bytes_equal(key, value))
        snprintf(origin->last_evicted, sizeof origin->last_evicted, "%.*s", (int)key.size,
                 (const char *)key.data);
    origin->evictions++;
}

/* Abstract sockets need no port and leave no file. */
struct place {
    char endpoints[2][48];
};

static struct place new_place(void) {
    struct place place;
    for (int i = 0; i < 2; i++)
        snprintf(place.endpoints[i], sizeof place.endpoints[i], "ipc://@covey-%" PRIx64,
                 random_seed());
    return place;
}

static covey_config *configure(struct origin *origin, const struct place *place, int nodes) {
    covey_config *config = covey_config_new();
    for (int i = 0; i < nodes; i++)
        assert_int_equal(covey_config_add_node(config, i ? "b" : "a", place->endpoints[i], NULL),
                         0);
    assert_int_equal(covey_config_add_group(config, "scores", MIB, NULL), COVEY_OK);
    assert_int_equal(covey_config_set_getter(config, "scores", load_score, origin, 0, NULL), 0);
    return config;
}

static covey_node *start(covey_config *config, const char *name) {
    covey_node *node;
    covey_error error = {0};
    covey_node_start(config, name, &node, &error);
    assert_string_equal(error.message, "");
    return node;
}

static bool holds(covey_node *node, const char *key, const char *expected) {
    covey_value *value;
    bool same = covey_node_get(node, "scores", covey_text(key), 60000, &value, NULL) == COVEY_OK &&
                bytes_are(bytes_of(covey_value_data(value), covey_value_size(value)), expected);
    covey_value_release(value);
    return same;
}

TEST(a_node_that_stands_alone_tells_the_outcomes_apart) {
    struct origin origin = {0};
    covey_node *node = start(configure(&origin, NULL, 0), NULL);
    covey_value *value;
    covey_error error;
    uint64_t hits;
    assert_true(holds(node, "Tom", "630"));
    assert_int_equal(covey_node_get(node, "scores", LITERAL("Zed"), 0, &value, &error),
                     COVEY_NOT_FOUND);
    assert_int_equal(covey_node_get(node, "scores", LITERAL("broken"), 0, &value, &error),
                     COVEY_SOURCE_ERROR);
    assert_string_equal(error.message, "no luck");
    assert_int_equal(covey_node_get(node, "x", LITERAL("Tom"), 0, &value, NULL), COVEY_NO_GROUP);
    assert_int_equal(covey_node_get(node, "scores", LITERAL(""), 0, &value, NULL),
                     COVEY_BAD_REQUEST);
    assert_int_equal(covey_node_get(node, "scores", LITERAL("Tom"), 0, &value, NULL), COVEY_OK);
    assert_int_equal(covey_node_counter(node, "scores", "hits", &hits, NULL), COVEY_OK);
    assert_int_equal(hits, 1);
    covey_node_stop(node);
    assert_memory_equal(covey_value_data(value), "630", 3);
    covey_value_release(value);
}

TEST(the_eviction_callback_sees_the_key_and_its_value) {
    struct origin origin = {0};
    covey_config *config = configure(&origin, NULL, 0);
    assert_int_equal(covey_config_set_group_option(config, "scores", "max_entries", "2", NULL), 0);
    assert_int_equal(
        covey_config_set_eviction_callback(config, "scores", note_eviction, &origin, NULL), 0);
    covey_node *node = start(config, NULL);
    assert_true(holds(node, "one", "one") && holds(node, "two", "two") &&
                holds(node, "six", "six"));
    covey_node_stop(node);
    assert_int_equal(origin.evictions, 1);
    assert_string_equal(origin.last_evicted, "one");
}

TEST(a_reload_keeps_entries_and_a_refused_one_changes_nothing) {
    struct origin origin = {0};
    struct place place = new_place();
    struct place elsewhere = new_place();
    covey_node *node = start(configure(&origin, &place, 1), NULL);
    covey_error error;
    assert_true(holds(node, "Tom", "630"));
    covey_config *more = configure(&origin, &place, 1);
    assert_int_equal(covey_config_add_group(more, "plain", MIB, NULL), COVEY_OK);
    assert_int_equal(covey_node_reload(node, more, NULL), COVEY_OK);
    assert_int_equal(covey_node_reload(node, configure(&origin, &elsewhere, 1), &error),
                     COVEY_BAD_REQUEST);
    assert_contains(error.message, "endpoint needs a restart");
    assert_int_equal(covey_node_flush(node, "plain", 0, NULL, NULL), COVEY_OK);
    assert_true(holds(node, "Tom", "630"));
    assert_int_equal(origin.loads, 1);
    covey_node_stop(node);
}

enum { SHARED_KEYS = 200 };

static void *read_all(void *node) {
    for (int i = 0; i < SHARED_KEYS; i++) {
        char key[16];
        snprintf(key, sizeof key, "key%d", i);
        if (!holds(node, key, key))
            return NULL;
    }
    return node;
}

TEST(two_nodes_in_one_process_share_loads_and_writes) {
    struct origin origin = {0};
    struct place place = new_place();
    covey_node *nodes[] = {start(configure(&origin, &place, 2), "a"),
                           start(configure(&origin, &place, 2), "b")};
    assert_true(holds(nodes[1], "Tom", "630")); /* by now each has heard from the other */
    pthread_t threads[8];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_create(&threads[i], NULL, read_all, nodes[i % 2]);
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        void *result;
        pthread_join(threads[i], &result);
        assert_non_null(result);
    }
    assert_int_equal(origin.loads, SHARED_KEYS + 1);

    covey_names *unreached;
    assert_int_equal(
        covey_node_set(nodes[0], "scores", LITERAL("Tom"), LITERAL("1"), 0, 0, &unreached, NULL),
        0);
    assert_null(unreached);
    assert_true(holds(nodes[1], "Tom", "1"));
    covey_node_leave(nodes[1]);
    covey_node_stop(nodes[1]);
    assert_non_null(read_all(nodes[0]));
    assert_int_equal(origin.loads, SHARED_KEYS + 1);
    assert_int_equal(
        covey_node_delete(nodes[0], "scores", &(covey_bytes){"Tom", 3}, 1, 0, &unreached, NULL), 0);
    assert_string_equal(covey_names_at(unreached, 0), "b");
    covey_names_destroy(unreached);
    covey_node_stop(nodes[0]);
}

static void check_exchange(struct dial *dial, const cJSON *exchange, const char *manual) {
    struct buffer request = from_hex(vector_text(exchange, "request_hex"));
    struct buffer expected = from_hex(vector_text(exchange, "reply_hex"));
    char reply[256];
    assert_int_equal(zmq_send(dial->socket, request.data, request.size, 0), request.size);
    int size = zmq_recv(dial->socket, reply, sizeof reply, 0);
    assert_bytes(bytes_of(reply, (size_t)size), buffer_bytes(&expected));
    assert_contains(manual, vector_text(exchange, "request_hex"));
    assert_contains(manual, vector_text(exchange, "reply_hex"));
    buffer_free(&request);
    buffer_free(&expected);
}

TEST(a_node_answers_with_the_bytes_that_the_manual_shows) {
    struct origin origin = {0};
    struct place place = new_place();
    covey_node *node = start(configure(&origin, &place, 1), NULL);
    struct buffer manual = project_file("docs/protocol.md");
    cJSON *vectors = vectors_load("tests/vectors/protocol.json");
    void *zmq = zmq_ctx_new();
    struct dial dial;
    assert_int_equal(dial_open(&dial, zmq, place.endpoints[0], NULL, NULL), COVEY_OK);
    for (const cJSON *at = cJSON_GetObjectItem(vectors, "exchanges")->child; at; at = at->next)
        check_exchange(&dial, at, manual.data);
    assert_true(origin.loads > 0);
    dial_close(&dial);
    zmq_ctx_term(zmq);
    cJSON_Delete(vectors);
    buffer_free(&manual);
    covey_node_stop(node);
}

TEST(the_manual_explains_every_counter) {
    struct buffer manual = project_file("docs/counters.md");
    for (int i = 0; i < COUNTER_COUNT + NODE_COUNTER_COUNT; i++) {
        const struct counter_info *info =
            i < COUNTER_COUNT ? counter_info(i) : node_counter_info(i - COUNTER_COUNT);
        char row[160];
        snprintf(row, sizeof row, "| `%s` | %s | %s |", info->name,
                 info->is_gauge ? "gauge" : "counter", info->help);
        assert_contains(manual.data, row);
    }
    buffer_free(&manual);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_node_that_stands_alone_tells_the_outcomes_apart),
        cmocka_unit_test(the_eviction_callback_sees_the_key_and_its_value),
        cmocka_unit_test(a_reload_keeps_entries_and_a_refused_one_changes_nothing),
        cmocka_unit_test(two_nodes_in_one_process_share_loads_and_writes),
        cmocka_unit_test(a_node_answers_with_the_bytes_that_the_manual_shows),
        cmocka_unit_test(the_manual_explains_every_counter),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
