/* Shared connections and routing, against mocks that fail at chosen moments. */
#include "base/random.h"
#include "client/poller.h"
#include "unit/client_rig.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

/* What a mock says of itself and its cluster. It counts what it is asked. */
struct script {
    const char *name;
    const char *endpoints[2]; /* of the members a and b */
    bool grants_leases;       /* and then never recalls */
    atomic_uint gets;
    atomic_uint views;
    atomic_uint leases;
};

static void put_view(const struct script *script, struct buffer *reply) {
    size_t count = script->endpoints[1] ? 2 : 1;
    put_map(reply, 3);
    put_uint_field(reply, "ring_points", 64);
    put_bool_field(reply, "settled", true);
    put_text(reply, "nodes");
    put_array(reply, count);
    for (size_t i = 0; i < count; i++) {
        put_map(reply, 4);
        put_text_field(reply, "name", i ? "b" : "a");
        put_text_field(reply, "endpoint", script->endpoints[i]);
        put_uint_field(reply, "weight", 1);
        put_bool_field(reply, "up", true);
    }
}

static void put_lease(const struct script *script, struct buffer *reply) {
    put_map(reply, 3);
    put_uint_field(reply, "lease", script->grants_leases);
    put_bool_field(reply, "new", script->grants_leases);
    put_uint_field(reply, "lease_ms", FOREVER / MILLISECOND);
}

static bool is_operation(const struct mock_request *request, const char *name) {
    covey_bytes operation;
    return read_bytes(read_item(request->root, 1), &operation) && bytes_are(operation, name);
}

static enum mock_action play_node(struct mock *mock, const struct mock_request *request,
                                  struct buffer *reply) {
    struct script *script = (struct script *)mock->context;
    if (request->is_ping) {
        reply_begin(reply, &request->id, COVEY_OK);
        put_map(reply, 1);
        put_text_field(reply, "node", script->name);
    } else if (is_operation(request, "cluster")) {
        script->views++;
        reply_begin(reply, &request->id, COVEY_OK);
        put_view(script, reply);
    } else if (is_operation(request, "lease")) {
        script->leases++;
        reply_begin(reply, &request->id, COVEY_OK);
        put_lease(script, reply);
    } else if (mock_echo(mock, request, reply), is_operation(request, "get")) {
        script->gets++;
        reply->data[0]++; /* a fourth element */
        put_map(reply, 1);
        put_text(reply, "keep_ms");
        put_array(reply, 1);
        put_uint(reply, FOREVER / MILLISECOND);
    }
    return MOCK_REPLY;
}

static void start_node(struct mock *mock, struct script *script) {
    *mock = (struct mock){.handle = play_node, .context = script, .is_direct = true};
    mock_start(mock);
}

static void read_keys(covey_client *client, unsigned count) {
    for (unsigned i = 0; i < count; i++) {
        struct key key = key_of("key", i);
        require_get(client, "g", key.text, key.text);
    }
}

/* A wait for any of them would take two seconds for each key. */
TEST(members_that_cannot_be_reached_fail_and_delay_no_call) {
    struct endpoint dead[2];
    int ports[] = {dead_port(false, &dead[0]), dead_port(true, &dead[1])};
    struct script impostor_script = {.name = "z", .endpoints = {""}};
    struct mock impostor;
    start_node(&impostor, &impostor_script);
    const char *endpoints[] = {dead[0].text, dead[1].text, impostor.endpoint.text, "nonsense"};
    for (size_t i = 0; i < COUNT_OF(endpoints); i++) {
        struct script script = {.name = "a", .endpoints = {dead[1].text, endpoints[i]}};
        struct mock node;
        start_node(&node, &script);
        covey_client *client = open_patient(node.endpoint.text);
        micros began = clock_now();
        read_keys(client, 500);
        assert_true(clock_now() - began < FOREVER / 2);
        assert_int_equal(script.gets, 500);
        assert_in_range(script.views, 1, 10);
        covey_client_close(client);
        mock_stop(&node);
    }
    mock_stop(&impostor);
    assert_int_equal(impostor.requests, 0);
    close(ports[0]);
    close(ports[1]);
}

TEST(a_frozen_owner_costs_one_failover_and_is_used_again_once_it_answers) {
    struct endpoint endpoint;
    snprintf(endpoint.text, sizeof endpoint.text, "ipc://@covey-owner-%" PRIx64, random_seed());
    struct script scripts[] = {{.name = "a", .endpoints = {"", endpoint.text}},
                               {.name = "b", .endpoints = {"", endpoint.text}}};
    struct mock a;
    struct mock b = {
        .handle = play_node, .context = &scripts[1], .endpoint = endpoint, .is_direct = true};
    start_node(&a, &scripts[0]);
    mock_start(&b);
    covey_client *client = open_patient(a.endpoint.text);
    covey_client_set_timeout(client, 4500);
    AWAIT((read_keys(client, 10), scripts[1].gets > 0));
    unsigned requests = b.requests;
    unsigned pings = b.pings;
    b.frozen = true;
    AWAIT(
        (read_keys(client, 10), b.pings >= pings + 2)); /* a probe, and a new connection's hello */
    read_keys(client, 100);
    assert_in_range(b.requests - requests, 1, 2); /* one get, and perhaps a `cluster` */
    b.frozen = false;
    unsigned gets = scripts[1].gets;
    mock_stop(&b); /* a mock never answers what it was sent while frozen */
    mock_start(&b);
    AWAIT((read_keys(client, 10), scripts[1].gets > gets));
    covey_client_close(client);
    mock_stop(&a);
    mock_stop(&b);
}

TEST(a_node_that_grants_no_lease_is_seldom_asked_and_a_proxy_never) {
    for (int is_direct = 0; is_direct < 2; is_direct++) {
        struct script script = {.name = "a", .endpoints = {""}};
        struct mock node = {.handle = play_node, .context = &script, .is_direct = is_direct};
        mock_start(&node);
        covey_client *client = open_patient(node.endpoint.text);
        covey_client_set_timeout(client, 5000);
        require(!covey_client_set_near_cache(client, MIB, NULL));
        micros began = clock_now();
        read_keys(client, 1000); /* a wait for each would take 250 seconds */
        micros taken = clock_now() - began;
        assert_true(taken < FOREVER / 2);
        assert_in_range(script.leases, 0, is_direct ? 6 + taken / SECOND : 0);
        covey_client_close(client);
        mock_stop(&node);
    }
}

TEST(a_clients_own_writes_drop_its_copies_with_no_recall) {
    struct script script = {.name = "a", .endpoints = {""}, .grants_leases = true};
    struct mock node;
    start_node(&node, &script);
    covey_client *client = open_patient(node.endpoint.text);
    require(!covey_client_set_near_cache(client, MIB, NULL));
    covey_bytes key = LITERAL("k");
    bool swapped;
    for (unsigned i = 0; i < 4; i++) {
        require_get(client, "g", "k", "k");
        assert_int_equal(covey_client_near_stats(client).entries, 1);
        if (i == 0)
            covey_client_set(client, "g", key, key, 0, NULL, NULL);
        else if (i == 1)
            covey_client_delete(client, "g", &key, 1, NULL, NULL);
        else if (i == 2)
            covey_client_flush(client, "g", NULL, NULL);
        else /* the mock's reply makes this one fail */
            covey_client_swap(client, "g", key, NULL, &key, 0, &swapped, NULL, NULL, NULL);
        assert_int_equal(covey_client_near_stats(client).entries, 0);
    }
    covey_client_close(client);
    mock_stop(&node);
}

struct writers {
    covey_client *client;
    covey_status expected;
};

static void *set_key(void *argument) {
    const struct writers *writers = argument;
    covey_status status =
        covey_client_set(writers->client, "g", LITERAL("k"), LITERAL("v"), 0, NULL, NULL);
    require(status == writers->expected);
    require(covey_client_outcome_unknown(writers->client) == (status != COVEY_OK));
    return NULL;
}

enum { WRITERS = 8 };

/* Once every writer's set has come, it says goodbye or, with a context, dies. */
static enum mock_action stop_under_sets(struct mock *mock, const struct mock_request *request,
                                        struct buffer *reply) {
    if (request->is_ping || mock->requests > WRITERS)
        return mock_echo(mock, request, reply);
    if (mock->requests < WRITERS)
        return MOCK_IGNORE;
    reply_refusal(reply, NULL, COVEY_UNAVAILABLE, covey_text(NODE_IS_STOPPING));
    return mock->context ? MOCK_DIE : MOCK_REPLY;
}

TEST(every_set_in_flight_is_repeated_after_a_goodbye_and_none_after_a_crash) {
    for (int dies = 0; dies < 2; dies++) {
        struct mock node = {.handle = stop_under_sets, .context = dies ? &dies : NULL};
        mock_start(&node);
        struct writers writers = {open_patient(node.endpoint.text),
                                  dies ? COVEY_UNAVAILABLE : COVEY_OK};
        struct threads threads = {0};
        threads_start(&threads, WRITERS, set_key, &writers);
        threads_join(&threads);
        assert_int_equal(node.requests, dies ? WRITERS : 2 * WRITERS);
        covey_client_close(writers.client);
        mock_stop(&node);
    }
}

/* It holds a set's reply, ignores a get, and sends that reply with the next request's. */
static enum mock_action answer_set_late(struct mock *mock, const struct mock_request *request,
                                        struct buffer *reply) {
    mock_echo(mock, request, reply);
    if (request->is_ping)
        return MOCK_REPLY;
    if (is_operation(request, "set"))
        return MOCK_HOLD;
    return is_operation(request, "get") ? MOCK_IGNORE : MOCK_RELEASE;
}

TEST(a_read_that_gives_up_does_not_close_the_connection_under_a_set) {
    struct mock node = {.handle = answer_set_late};
    mock_start(&node);
    struct writers writers = {open_patient(node.endpoint.text), COVEY_OK};
    struct threads threads = {0};
    threads_start(&threads, 1, set_key, &writers);
    await_count(&node.requests, 1);
    covey_value *value;
    covey_client_set_timeout(writers.client, 100);
    assert_int_equal(covey_client_get(writers.client, "g", LITERAL("k"), &value, NULL),
                     COVEY_TIMEOUT);
    covey_client_set_timeout(writers.client, FOREVER / MILLISECOND);
    assert_int_equal(covey_client_flush(writers.client, "g", NULL, NULL), COVEY_OK);
    threads_join(&threads);
    covey_client_close(writers.client);
    mock_stop(&node);
}

static enum mock_action crowd_out_once(struct mock *mock, const struct mock_request *request,
                                       struct buffer *reply) {
    if (request->is_ping || mock->requests % 2 == 0)
        return mock_echo(mock, request, reply);
    reply_failure(reply, &request->id, COVEY_OVERLOADED,
                  "this connection has too many replies unread");
    return MOCK_REPLY;
}

static void *ping(void *client) {
    require(!covey_client_ping(client, NULL));
    return NULL;
}

/* A reply that was dropped leaves a set's outcome unknown. */
TEST(a_dropped_reply_is_asked_for_again_and_a_thread_keeps_its_own_outcome) {
    struct mock node = {.handle = crowd_out_once};
    mock_start(&node);
    struct writers writers = {open_patient(node.endpoint.text), COVEY_OVERLOADED};
    struct threads threads = {0};
    require_get(writers.client, "g", "k", "k");
    set_key(&writers);
    threads_start(&threads, 1, ping, writers.client);
    threads_join(&threads);
    assert_true(covey_client_outcome_unknown(writers.client));
    require_get(writers.client, "g", "k", "k");
    assert_false(covey_client_outcome_unknown(writers.client));

    threads_start(&threads, 1, set_key, &writers);
    threads_join(&threads);
    assert_true(covey_client_outcome_unknown(writers.client));
    covey_client_close(writers.client);
    mock_stop(&node);
}

static enum mock_action refuse_once_for_room(struct mock *mock, const struct mock_request *request,
                                             struct buffer *reply) {
    if (request->is_ping || mock->requests > 1)
        return mock_echo(mock, request, reply);
    reply_refusal(reply, &request->id, COVEY_OVERLOADED,
                  covey_text("this connection has too many replies unread"));
    return MOCK_REPLY;
}

TEST(a_write_that_was_refused_for_others_unread_replies_is_sent_again) {
    struct mock node = {.handle = refuse_once_for_room};
    mock_start(&node);
    struct writers writers = {open_patient(node.endpoint.text), COVEY_OK};
    set_key(&writers);
    assert_int_equal(node.requests, 2);
    covey_client_close(writers.client);
    mock_stop(&node);
}

static void ignore_signal(int number) {
    (void)number;
}

struct storm {
    pthread_t target;
    atomic_bool is_over;
};

static void *send_signals(void *argument) {
    struct storm *storm = argument;
    while (!storm->is_over) {
        pthread_kill(storm->target, SIGUSR1);
        sched_yield();
    }
    return NULL;
}

TEST(signals_fail_no_connection) {
    struct mock node = {.handle = mock_echo};
    struct storm storm = {.target = pthread_self()};
    struct threads threads = {0};
    mock_start(&node);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore_signal}, NULL);
    threads_start(&threads, 1, send_signals, &storm);
    unsigned failures = 0;
    for (int i = 0; i < 200; i++) {
        covey_client *client = open_patient(node.endpoint.text);
        failures += covey_client_ping(client, NULL) != COVEY_OK;
        covey_client_close(client);
    }
    storm.is_over = true;
    threads_join(&threads);
    mock_stop(&node);
    assert_int_equal(failures, 0);
}

static void ignore_descriptor(void *context, int descriptor, micros arrived) {
    (void)context;
    (void)descriptor;
    (void)arrived;
}

struct waiting {
    struct poller poller;
    atomic_uint ended;
};

static void *wait_to_be_woken(void *argument) {
    struct waiting *waiting = argument;
    struct waiter waiter;
    waiter_init(&waiter);
    pthread_mutex_lock(waiting->poller.lock);
    poller_wait(&waiting->poller, &waiter, NEVER);
    pthread_mutex_unlock(waiting->poller.lock);
    waiter_destroy(&waiter);
    waiting->ended++;
    return NULL;
}

/* Wakes the leader, once there is one and, if `has_follower`, another thread behind it. */
static bool wakes_leader(struct poller *poller, bool has_follower) {
    pthread_mutex_lock(poller->lock);
    bool wakes = poller->leader && (!has_follower || !list_is_empty(&poller->followers));
    if (wakes)
        poller_wake(poller, poller->leader);
    pthread_mutex_unlock(poller->lock);
    return wakes;
}

/* A thread that sends may read the leader's reply. No descriptor then tells the leader of it. */
TEST(a_leader_that_is_woken_returns_and_passes_the_lead_on) {
    pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    struct waiting waiting = {0};
    struct threads threads = {0};
    assert_true(poller_open(&waiting.poller, &lock, ignore_descriptor, NULL));
    threads_start(&threads, 2, wait_to_be_woken, &waiting);
    AWAIT(wakes_leader(&waiting.poller, true));
    AWAIT(waiting.ended == 1);
    AWAIT(wakes_leader(&waiting.poller, false));
    threads_join(&threads);
    poller_close(&waiting.poller);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(members_that_cannot_be_reached_fail_and_delay_no_call),
        cmocka_unit_test(a_frozen_owner_costs_one_failover_and_is_used_again_once_it_answers),
        cmocka_unit_test(a_node_that_grants_no_lease_is_seldom_asked_and_a_proxy_never),
        cmocka_unit_test(a_clients_own_writes_drop_its_copies_with_no_recall),
        cmocka_unit_test(every_set_in_flight_is_repeated_after_a_goodbye_and_none_after_a_crash),
        cmocka_unit_test(a_read_that_gives_up_does_not_close_the_connection_under_a_set),
        cmocka_unit_test(a_dropped_reply_is_asked_for_again_and_a_thread_keeps_its_own_outcome),
        cmocka_unit_test(a_write_that_was_refused_for_others_unread_replies_is_sent_again),
        cmocka_unit_test(signals_fail_no_connection),
        cmocka_unit_test(a_leader_that_is_woken_returns_and_passes_the_lead_on),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
