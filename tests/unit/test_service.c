/* What every entrance shares: the debug log, finding a group, and hits that take no cluster lock.
 */
#include "unit/check.h"
#include "unit/cluster_rig.h"

#include "base/random.h"
#include "cluster/components.h"
#include "node/state.h"

#include <covey/covey.h>
#include <inttypes.h>
#include <sched.h>
#include <stdio.h>
#include <zmq.h>

static covey_node *start(covey_config *config, const char *name) {
    covey_node *node;
    assert_int_equal(covey_node_start(config, name, &node, NULL), COVEY_OK);
    return node;
}

static void echo_key(void *context, covey_bytes key, covey_load *load) {
    (void)context;
    covey_load_give(load, key);
}

static void assert_get(covey_node *node, const char *group, const char *key, const char *expected) {
    covey_value *value;
    assert_int_equal(covey_node_get(node, group, covey_text(key), 60000, &value, NULL), COVEY_OK);
    assert_bytes(entry_value(value), covey_text(expected));
    covey_value_release(value);
}

struct lines {
    pthread_mutex_t lock;
    struct buffer text;
};

static void keep_debug_line(void *context, covey_log_level level, const char *line) {
    struct lines *lines = context;
    pthread_mutex_lock(&lines->lock);
    if (level == COVEY_LOG_DEBUG)
        buffer_print(&lines->text, "%s\n", line);
    pthread_mutex_unlock(&lines->lock);
}

TEST(embedded_calls_are_in_the_debug_log) {
    struct lines lines = {.lock = PTHREAD_MUTEX_INITIALIZER};
    covey_config *config = covey_config_new();
    covey_config_set_logger(config, keep_debug_line, &lines);
    assert_int_equal(covey_config_set_option(config, "log", "debug", NULL), COVEY_OK);
    assert_int_equal(covey_config_add_group(config, "g", MIB, NULL), COVEY_OK);
    assert_int_equal(covey_config_set_getter(config, "g", echo_key, NULL, 0, NULL), COVEY_OK);
    covey_node *node = start(config, NULL);
    const covey_bytes keys[] = {LITERAL("k"), LITERAL("l"), LITERAL("")};

    assert_get(node, "g", "k", "k");
    assert_get(node, "g", "k", "k");
    assert_int_equal(covey_node_set(node, "g", keys[0], LITERAL("secret"), 0, 0, NULL, NULL), 0);
    assert_int_equal(covey_node_delete(node, "g", keys, 2, 0, NULL, NULL), COVEY_OK);
    assert_int_equal(covey_node_delete(node, "g", keys, 3, 0, NULL, NULL), COVEY_BAD_REQUEST);
    assert_int_equal(covey_node_flush(node, "g", 0, NULL, NULL), COVEY_OK);
    covey_node_stop(node);

    assert_contains(lines.text.data, "get g \"k\": ok, after a load, owner ");
    assert_contains(lines.text.data, "get g \"k\": ok, hit, owner ");
    assert_contains(lines.text.data, "set g \"k\"\n"
                                     "delete g \"k\" and 1 more\n"
                                     "delete g \"k\" and 2 more: bad_request\n"
                                     "flush g\n");
    buffer_free(&lines.text);
}

TEST(each_of_a_thousand_groups_is_found_with_its_own_keys) {
    enum { GROUPS = 1000 };
    char name[16];
    covey_config *config = covey_config_new();
    for (int i = 0; i < GROUPS; i++) {
        snprintf(name, sizeof name, "group-%d", i);
        assert_int_equal(covey_config_add_group(config, name, MIB, NULL), COVEY_OK);
    }
    covey_node *node = start(config, NULL);
    for (int i = 0; i < 2 * GROUPS; i++) {
        snprintf(name, sizeof name, "group-%d", i % GROUPS);
        if (i < GROUPS)
            assert_int_equal(
                covey_node_set(node, name, LITERAL("k"), covey_text(name), 0, 0, NULL, NULL), 0);
        else
            assert_get(node, name, "k", name);
    }
    assert_int_equal(covey_node_flush(node, "group-1000", 0, NULL, NULL), COVEY_NO_GROUP);
    covey_node_stop(node);
}

TEST(a_hit_with_meta_is_answered_while_the_cluster_is_locked) {
    char endpoint[48];
    snprintf(endpoint, sizeof endpoint, "ipc://@covey-%" PRIx64, random_seed());
    covey_config *config = covey_config_new();
    assert_int_equal(covey_config_add_node(config, "a", endpoint, NULL), COVEY_OK);
    assert_int_equal(covey_config_add_group(config, "g", MIB, NULL), COVEY_OK);
    covey_node *node = start(config, "a");
    assert_int_equal(covey_node_set(node, "g", LITERAL("k"), LITERAL("v"), 0, 0, NULL, NULL), 0);
    void *zmq = zmq_ctx_new();
    void *dealer = zmq_socket(zmq, ZMQ_DEALER);
    int timeout_ms = 20000;
    zmq_setsockopt(dealer, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    assert_int_equal(zmq_connect(dealer, endpoint), 0);
    covey_bytes request = LITERAL("\225\1\243get\241g\241k\201\244meta\303");
    char reply[128];

    pthread_mutex_lock(&node->cluster->lock);
    zmq_send(dealer, request.data, request.size, 0);
    int size = zmq_recv(dealer, reply, sizeof reply, 0);
    pthread_mutex_unlock(&node->cluster->lock);

    zmq_close(dealer);
    zmq_ctx_term(zmq);
    covey_node_stop(node);
    assert_in_range(size, 1, sizeof reply);
    assert_non_null(memmem(reply, (size_t)size, "\245owner\241a", 8));
}

struct fetch {
    struct rig_request *request;
    atomic_bool delivered;
};

static void *deliver_fetch(void *argument) {
    struct fetch *fetch = argument;
    cluster_rig_deliver(fetch->request->rig);
    fetch->delivered = true;
    return NULL;
}

/* Has `from` fetch the key, and says whether the owner could serve that with its cluster locked. */
static bool is_served_while_locked(struct rig_node *from, struct rig_node *owner, int key,
                                   micros longest) {
    while (cluster_rig_deliver(from->rig))
        continue;
    struct fetch fetch = {.request = cluster_rig_get(from, key)};
    pthread_t thread;
    pthread_mutex_lock(&owner->cluster->lock);
    assert_int_equal(pthread_create(&thread, NULL, deliver_fetch, &fetch), 0);
    for (micros end = clock_now() + longest; !fetch.delivered && clock_now() < end;)
        sched_yield();
    bool served = fetch.delivered;
    pthread_mutex_unlock(&owner->cluster->lock);
    pthread_join(thread, NULL);
    assert_int_equal(cluster_rig_await(fetch.request), COVEY_OK);
    assert_int_equal(fetch.request->via, VIA_PEER);
    return served;
}

TEST(a_fetch_takes_the_cluster_lock_only_if_its_sender_has_changed) {
    struct cluster_rig *rig = cluster_rig_new((struct policy){0});
    struct rig_node *from = &rig->nodes[0];
    struct rig_node *owner = &rig->nodes[1];
    int key = cluster_rig_key_of(from, owner);
    assert_int_equal(cluster_rig_await(cluster_rig_get(from, key)), COVEY_OK);
    assert_true(is_served_while_locked(from, owner, key, 20 * SECOND));

    cluster_rig_stop(from);
    assert_int_equal(cluster_rig_start(from, ALL_NODES), COVEY_OK);
    cluster_rig_settle(rig);
    assert_false(is_served_while_locked(from, owner, key, 50 * MILLISECOND));
    assert_true(is_served_while_locked(from, owner, key, 20 * SECOND));
    cluster_rig_destroy(rig);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(embedded_calls_are_in_the_debug_log),
        cmocka_unit_test(each_of_a_thousand_groups_is_found_with_its_own_keys),
        cmocka_unit_test(a_hit_with_meta_is_answered_while_the_cluster_is_locked),
        cmocka_unit_test(a_fetch_takes_the_cluster_lock_only_if_its_sender_has_changed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
