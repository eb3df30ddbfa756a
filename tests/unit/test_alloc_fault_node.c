/* An embedded node, with its real threads, when memory runs out. */
#include "unit/alloc_fault.h"

#include "base/clock.h"
#include "base/random.h"
#include "wire/reply.h"

#include <covey/covey.h>
#include <inttypes.h>
#include <stdio.h>
#include <zmq.h>

enum { TIMEOUT_MS = 60000 };

struct place {
    char endpoint[48]; /* empty for a node that stands alone */
};

static void give_word(void *word, covey_bytes key, covey_load *load) {
    (void)key;
    covey_load_give(load, covey_text(word));
}

/* Its group "g" loads `word` for every key, and so does a group that is called `word`. */
static covey_config *configure(const struct place *place, char *word) {
    covey_config *config = covey_config_new();
    if (place->endpoint[0])
        assert_int_equal(covey_config_add_node(config, "a", place->endpoint, NULL), COVEY_OK);
    for (int i = 0; i < 2; i++) {
        const char *group = i ? word : "g";
        assert_int_equal(covey_config_add_group(config, group, MIB, NULL), COVEY_OK);
        assert_int_equal(covey_config_set_getter(config, group, give_word, word, 1, NULL), 0);
    }
    return config;
}

static bool reads(covey_node *node, const char *group, const char *key, const char *expected) {
    covey_value *value;
    covey_error error;
    covey_status status = covey_node_get(node, group, covey_text(key), TIMEOUT_MS, &value, &error);
    if (alloc_fault_check(status, &error))
        assert_bytes(bytes_of(covey_value_data(value), covey_value_size(value)),
                     covey_text(expected));
    else
        assert_null(value);
    covey_value_release(value);
    return status == COVEY_OK;
}

static bool sets(covey_node *node, const char *key, const char *value) {
    covey_error error;
    return alloc_fault_check(
        covey_node_set(node, "g", covey_text(key), covey_text(value), 0, TIMEOUT_MS, NULL, &error),
        &error);
}

static void check_works(covey_node *node, const char *word) {
    covey_value *value;
    assert_true(reads(node, "g", "unseen", word) && reads(node, word, "unseen", word));
    assert_int_equal(covey_node_get(node, strcmp(word, "old") == 0 ? "new" : "old", LITERAL("k"), 0,
                                    &value, NULL),
                     COVEY_NO_GROUP);
    assert_true(sets(node, "last", "set") && reads(node, "g", "last", "set"));
}

static covey_node *start(const struct place *place) {
    covey_node *node;
    assert_int_equal(covey_node_start(configure(place, "old"), NULL, &node, NULL), COVEY_OK);
    return node;
}

static void start_node(const void *place) {
    covey_config *config = configure(place, "old");
    covey_node *node;
    covey_error error;
    alloc_fault_begin();
    covey_status status = covey_node_start(config, NULL, &node, &error);
    alloc_fault_end();
    if (status != COVEY_OK) {
        /* Where descriptors or threads may be what is lacking, the node cannot tell which. */
        assert_true(status == COVEY_UNAVAILABLE ? alloc_fault_happened()
                                                : !alloc_fault_check(status, &error));
        assert_null(node);
        node = start(place); /* so the endpoint has been let go */
    }
    check_works(node, "old");
    covey_node_stop(node);
}

static void use_node(const void *place) {
    covey_node *node = start(place);
    covey_bytes key = LITERAL("k");
    covey_error error;
    alloc_fault_begin();
    reads(node, "g", "k", "old");
    if (sets(node, "k", "set"))
        reads(node, "g", "k", "set");
    if (alloc_fault_check(covey_node_delete(node, "g", &key, 1, TIMEOUT_MS, NULL, &error), &error))
        reads(node, "g", "k", "old");
    sets(node, "k", "set");
    if (alloc_fault_check(covey_node_flush(node, "g", TIMEOUT_MS, NULL, &error), &error))
        reads(node, "g", "k", "old");
    alloc_fault_end();
    check_works(node, "old");
    covey_node_stop(node);
}

static void reload_node(const void *place) {
    covey_node *node = start(place);
    covey_config *config = configure(place, "new");
    covey_error error;
    alloc_fault_begin();
    covey_status status = covey_node_reload(node, config, &error);
    alloc_fault_end();
    check_works(node, alloc_fault_check(status, &error) ? "new" : "old");
    covey_node_stop(node);
}

static void stop_node(const void *place) {
    covey_node *node = start(place);
    alloc_fault_begin();
    reads(node, "g", "k", "old");
    covey_node_leave(node);
    covey_node_stop(node);
    alloc_fault_end();
}

/* msgpack in octal; each has its index for an id. The last is sent once memory is back. */
static const char *const requests[] = {
    NULL,
    "\225\1\243get\241g\241k\201\244meta\303",
    "\224\2\244mget\241g\222\241k\241l",
    "\225\3\243set\241g\241m\241v",
    "\222\4\245stats",
    "\222\5\247cluster",
    "\224\6\243get\241g\241z",
};
enum { LAST_REQUEST = COUNT_OF(requests) - 1 };

struct dealer {
    void *socket;
    struct reader reader;
    bool answered[COUNT_OF(requests)];
};

static void take_reply(struct dealer *dealer) {
    zmq_msg_t frame;
    struct reply reply;
    zmq_msg_init(&frame);
    if (zmq_msg_recv(&frame, dealer->socket, 0) < 0)
        return;
    covey_bytes bytes = bytes_of(zmq_msg_data(&frame), zmq_msg_size(&frame));
    assert_int_equal(reply_decode(&dealer->reader, bytes, &reply, NULL), COVEY_OK);
    assert_true(reply.has_id && reply.id <= LAST_REQUEST && !dealer->answered[reply.id]);
    assert_true(alloc_fault_check(reply.status, NULL) || reply.id != LAST_REQUEST);
    dealer->answered[reply.id] = true;
    zmq_msg_close(&frame);
}

/* With no memory for a reply there is none, so a refused allocation ends the wait too. */
static void exchange(struct dealer *dealer, int id) {
    micros end = clock_now() + TIMEOUT_MS * MILLISECOND;
    assert_true(zmq_send(dealer->socket, requests[id], strlen(requests[id]), 0) > 0);
    while (!dealer->answered[id] && (id == LAST_REQUEST || !alloc_fault_happened())) {
        assert_true(clock_now() < end);
        take_reply(dealer);
    }
}

static void serve_socket(const void *context) {
    const struct place *place = context;
    covey_node *node = start(place);
    void *zmq = zmq_ctx_new();
    struct dealer dealer = {.socket = zmq_socket(zmq, ZMQ_DEALER)};
    zmq_setsockopt(dealer.socket, ZMQ_RCVTIMEO, &(int){1}, sizeof(int));
    assert_int_equal(zmq_connect(dealer.socket, place->endpoint), 0);
    /* A reader allocates only the first time. */
    assert_int_equal(reader_decode(&dealer.reader, LITERAL("\300"), &(msgpack_object){0}, NULL), 0);
    alloc_fault_begin();
    for (int id = 1; id < LAST_REQUEST; id++)
        exchange(&dealer, id);
    alloc_fault_end();
    exchange(&dealer, LAST_REQUEST);
    reader_free(&dealer.reader);
    zmq_close(dealer.socket);
    zmq_ctx_term(zmq);
    covey_node_stop(node);
}

/* An abstract socket needs no port and leaves no file. */
static void run_listening(void (*scenario)(const void *)) {
    struct place place;
    snprintf(place.endpoint, sizeof place.endpoint, "ipc://@covey-%" PRIx64, random_seed());
    alloc_fault_run(scenario, &place);
}

static void run_alone_and_listening(void (*scenario)(const void *)) {
    alloc_fault_run(scenario, &(struct place){""});
    run_listening(scenario);
}

TEST(a_node_starts_or_leaves_nothing_behind) {
    run_alone_and_listening(start_node);
}

TEST(a_call_does_its_work_or_is_overloaded) {
    run_alone_and_listening(use_node);
}

TEST(a_reload_changes_all_or_nothing) {
    run_alone_and_listening(reload_node);
}

TEST(a_node_leaves_and_stops_without_memory) {
    run_alone_and_listening(stop_node);
}

TEST(a_client_gets_at_most_one_reply_and_is_served_again) {
    run_listening(serve_socket);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_node_starts_or_leaves_nothing_behind),
        cmocka_unit_test(a_call_does_its_work_or_is_overloaded),
        cmocka_unit_test(a_reload_changes_all_or_nothing),
        cmocka_unit_test(a_node_leaves_and_stops_without_memory),
        cmocka_unit_test(a_client_gets_at_most_one_reply_and_is_served_again),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
