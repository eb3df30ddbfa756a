/* One client that many threads share, against embedded nodes. */
#include "store/entry.h"
#include "unit/client_rig.h"

#include <dirent.h>
#include <stdio.h>
#include <stdlib.h>

struct scene {
    struct nodes nodes;
    covey_client *client;
    struct threads threads;
    atomic_uint next;
    atomic_uint done;
    atomic_bool must_stop;
};

static void start(struct scene *scene, size_t node_count) {
    *scene = (struct scene){.nodes.count = node_count};
    nodes_start(&scene->nodes);
    scene->client = open_patient(scene->nodes.endpoints[0].text);
}

static void join(struct scene *scene) {
    scene->must_stop = scene->nodes.may_load = true;
    threads_join(&scene->threads);
}

static void finish(struct scene *scene) {
    join(scene);
    covey_client_close(scene->client);
    nodes_stop(&scene->nodes);
}

static unsigned count_descriptors(void) {
    DIR *folder = opendir("/proc/self/fd");
    unsigned count = 0;
    require(folder);
    while (readdir(folder))
        count++;
    closedir(folder);
    return count;
}

static void *read_keys(void *argument) {
    struct scene *scene = argument;
    for (; !scene->must_stop; scene->done++) {
        struct key key = key_of("key", scene->next++ % 500);
        require_get(scene->client, "g", key.text, key.text);
    }
    return NULL;
}

TEST(threads_get_their_own_replies_from_the_owners_and_add_no_descriptor) {
    struct scene scene;
    start(&scene, 3);
    await_routing(&scene.nodes, scene.client);
    uint64_t fetches = nodes_counter(&scene.nodes, "g", "peer_fetches");
    unsigned descriptors = count_descriptors();
    threads_start(&scene.threads, MOST_RIG_THREADS, read_keys, &scene);
    await_count(&scene.done, 5000);
    assert_in_range(count_descriptors(), 0, descriptors);
    assert_int_equal(nodes_counter(&scene.nodes, "g", "peer_fetches"), fetches);
    finish(&scene);
}

TEST(settings_may_change_under_threads) {
    struct scene scene;
    start(&scene, 3);
    threads_start(&scene.threads, 8, read_keys, &scene);
    for (unsigned i = 1; i <= 20; i++) {
        await_count(&scene.done, scene.done + 50);
        covey_client_set_routing(scene.client, i % 2 == 0);
        covey_client_set_timeout(scene.client, FOREVER / MILLISECOND + i);
        if (i == 10)
            assert_int_equal(covey_client_set_near_cache(scene.client, MIB, NULL), COVEY_OK);
    }
    finish(&scene);
}

static void *read_slow_key(void *argument) {
    require_get(((struct scene *)argument)->client, "g", "slow", "slow");
    return NULL;
}

/* The slow call leads, so it must read for the others, and pass the lead on when it is done. */
TEST(a_slow_load_delays_no_other_thread) {
    struct scene scene;
    start(&scene, 1);
    threads_start(&scene.threads, 1, read_slow_key, &scene);
    await_count(&scene.nodes.slow_loads, 1);
    threads_start(&scene.threads, 4, read_keys, &scene);
    await_count(&scene.done, 1000);
    scene.nodes.may_load = true;
    await_count(&scene.done, scene.done + 1000);
    finish(&scene);
}

enum { MANY = 60 };

struct many {
    struct key texts[MANY];
    covey_bytes keys[MANY];
};

static void make_keys(struct many *many, const char *prefix) {
    for (unsigned i = 0; i < MANY; i++) {
        many->texts[i] = key_of(prefix, i);
        many->keys[i] = covey_text(many->texts[i].text);
    }
}

static void *read_many_slow_keys(void *argument) {
    struct many many;
    covey_result results[MANY];
    make_keys(&many, "slow");
    require(!covey_client_get_many(((struct scene *)argument)->client, "g", many.keys, MANY,
                                   results, NULL));
    for (size_t i = 0; i < MANY; i++)
        require_value(results[i].value, many.texts[i].text);
    return NULL;
}

TEST(get_many_and_delete_go_to_all_owners_at_once) {
    struct scene scene;
    start(&scene, 3);
    await_routing(&scene.nodes, scene.client);
    uint64_t fetches = nodes_counter(&scene.nodes, "g", "peer_fetches");
    uint64_t gets = nodes_counter(&scene.nodes, "g", "gets");
    threads_start(&scene.threads, 1, read_many_slow_keys, &scene);
    AWAIT(nodes_counter(&scene.nodes, "g", "gets") == gets + MANY); /* while no load has ended */
    join(&scene);
    assert_int_equal(nodes_counter(&scene.nodes, "g", "peer_fetches"), fetches);

    struct many many;
    make_keys(&many, "slow");
    many.keys[0].size = 0;
    assert_int_equal(covey_client_delete(scene.client, "g", many.keys, MANY, NULL, NULL),
                     COVEY_BAD_REQUEST);
    assert_false(covey_client_outcome_unknown(scene.client));
    read_many_slow_keys(&scene);
    assert_int_equal(scene.nodes.slow_loads, MANY);

    make_keys(&many, "slow");
    assert_int_equal(covey_client_delete(scene.client, "g", many.keys, MANY, NULL, NULL), COVEY_OK);
    read_many_slow_keys(&scene);
    assert_int_equal(scene.nodes.slow_loads, 2 * MANY);
    finish(&scene);
}

TEST(without_routing_only_the_given_node_is_asked) {
    struct scene scene;
    start(&scene, 3);
    await_routing(&scene.nodes, scene.client);
    covey_client_set_routing(scene.client, false);
    uint64_t before;
    uint64_t after;
    covey_node_counter(scene.nodes.nodes[0], "g", "gets", &before, NULL);
    threads_start(&scene.threads, 2, read_keys, &scene);
    await_count(&scene.done, 200);
    join(&scene);
    covey_node_counter(scene.nodes.nodes[0], "g", "gets", &after, NULL);
    assert_int_equal(after - before, scene.done);
    finish(&scene);
}

TEST(the_members_serve_when_the_only_given_node_has_gone) {
    struct scene scene;
    start(&scene, 3);
    await_routing(&scene.nodes, scene.client);
    threads_start(&scene.threads, 8, read_keys, &scene);
    await_count(&scene.done, 200);
    covey_node_stop(scene.nodes.nodes[0]);
    scene.nodes.nodes[0] = NULL;
    await_count(&scene.done, scene.done + 1000);
    finish(&scene);
}

TEST(a_swap_stores_only_what_was_expected) {
    struct scene scene;
    start(&scene, 1);
    covey_client *client = scene.client;
    covey_bytes key = LITERAL("k");
    covey_bytes empty = LITERAL("");
    covey_bytes one = LITERAL("1");
    const struct {
        const covey_bytes *expected, *value;
        bool swaps;
        const char *holds;
    } steps[] = {{NULL, NULL, true, NULL}, {&empty, &one, false, NULL}, {NULL, &empty, true, ""},
                 {NULL, &one, false, ""},  {&empty, &one, true, "1"},   {NULL, NULL, false, "1"},
                 {&one, NULL, true, NULL}};
    bool swapped;
    covey_value *held;
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        assert_int_equal(covey_client_swap(client, "plain", key, steps[i].expected, steps[i].value,
                                           0, &swapped, &held, NULL, NULL),
                         COVEY_OK);
        assert_int_equal(swapped, steps[i].swaps);
        if (steps[i].holds)
            require_value(held, steps[i].holds);
        else
            assert_null(held);
    }
    assert_int_equal(covey_client_swap(client, "g", key, NULL, &one, 0, &swapped, NULL, NULL, NULL),
                     COVEY_BAD_REQUEST);
    require(!covey_client_swap(client, "plain", key, NULL, &one, 1, &swapped, NULL, NULL, NULL));
    AWAIT(!covey_client_swap(client, "plain", key, NULL, NULL, 0, &swapped, NULL, NULL, NULL) &&
          swapped);
    finish(&scene);
}

enum { COUNTERS = 6 };

static unsigned number_in(const covey_value *value) {
    unsigned number = 0;
    if (value)
        memcpy(&number, covey_value_data(value), sizeof number);
    return number;
}

/* Returns the new count. With a `step` of 0 it only reads. */
static unsigned add(covey_client *client, unsigned counter, unsigned step) {
    struct key key = key_of("counter", counter);
    unsigned old = 0;
    for (bool swapped = false; !swapped;) {
        unsigned new = old + step;
        covey_bytes expected = bytes_of(&old, sizeof old);
        covey_bytes value = bytes_of(&new, sizeof new);
        covey_value *held;
        covey_error error;
        if (covey_client_swap(client, "plain", covey_text(key.text), old ? &expected : NULL,
                              new ? &value : NULL, 0, &swapped, &held, NULL, &error))
            fail_now(error.message, __FILE__, __LINE__);
        old = number_in(held);
        covey_value_release(held);
    }
    return old;
}

static void *increment(void *argument) {
    struct scene *scene = argument;
    for (; !scene->must_stop; scene->done++)
        add(scene->client, scene->next++ % COUNTERS, 1);
    return NULL;
}

TEST(no_increment_fails_is_lost_or_is_repeated_through_orderly_restarts) {
    struct scene scene;
    start(&scene, 3);
    threads_start(&scene.threads, 8, increment, &scene);
    for (size_t i = 0; i < 3; i++) {
        await_count(&scene.done, scene.done + 100);
        nodes_restart(&scene.nodes, i);
    }
    await_count(&scene.done, scene.done + 100);
    join(&scene);
    unsigned total = 0;
    for (unsigned i = 0; i < COUNTERS; i++)
        total += add(scene.client, i, 0);
    assert_int_equal(total, scene.done);
    finish(&scene);
}

static void *move_large_values(void *argument) {
    struct scene *scene = argument;
    unsigned number = scene->next++;
    struct key key = key_of("large", number);
    covey_bytes large = bytes_of(memset(malloc(MIB), (int)number, MIB), MIB);
    for (int i = 0; i < 5; i++) {
        covey_value *value;
        require(!covey_client_set(scene->client, "g", covey_text(key.text), large, 0, NULL, NULL));
        require(!covey_client_get(scene->client, "g", covey_text(key.text), &value, NULL));
        require(bytes_equal(entry_value(value), large));
        covey_value_release(value);
    }
    free((void *)large.data);
    return NULL;
}

TEST(large_values_pass_side_by_side) {
    struct scene scene;
    start(&scene, 1);
    threads_start(&scene.threads, 6, move_large_values, &scene);
    finish(&scene);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(threads_get_their_own_replies_from_the_owners_and_add_no_descriptor),
        cmocka_unit_test(settings_may_change_under_threads),
        cmocka_unit_test(a_slow_load_delays_no_other_thread),
        cmocka_unit_test(get_many_and_delete_go_to_all_owners_at_once),
        cmocka_unit_test(without_routing_only_the_given_node_is_asked),
        cmocka_unit_test(the_members_serve_when_the_only_given_node_has_gone),
        cmocka_unit_test(a_swap_stores_only_what_was_expected),
        cmocka_unit_test(no_increment_fails_is_lost_or_is_repeated_through_orderly_restarts),
        cmocka_unit_test(large_values_pass_side_by_side),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
