/* A cluster of three when memory runs out. The rig checks that each request ends once and in time,
 * and that no read sees a value from before an acknowledged write. */
#include "unit/famine.h"
#include "unit/trio.h"

#include <stdio.h>

enum { A, B, C };

static struct trio *new_trio(void) {
    return trio_new((struct policy){.negative_ttl = 60 * SECOND, .hot_lease = SECOND});
}

/* A peer that has no memory even for a refusal is silent. */
static void expect(struct errand *errand) {
    covey_status status = trio_await(errand);
    if (status != COVEY_NOT_FOUND && (status != COVEY_TIMEOUT || famine_refusals() < 2))
        famine_spared(status, NULL);
}

/* With memory back, the cluster must settle, give right answers and take writes. */
static void recover(struct trio *trio) {
    famine_end();
    trio_read_all(trio);
    trio_settle(trio);
    trio_read_all(trio);
    struct errand *write = trio_write(&trio->nodes[A], WRITE_DELETE, 0, TRIO_KEYS);
    assert_int_equal(trio_await(write), COVEY_OK);
    trio_read_all(trio);
    trio_destroy(trio);
}

static void fetch(const void *context) {
    (void)context;
    struct trio *trio = new_trio();
    int key = trio_key_of(&trio->nodes[A], &trio->nodes[B]);
    famine_begin();
    for (int i = 0; i < 6; i++)
        trio_get(&trio->nodes[A], key);
    trio_get(&trio->nodes[C], TRIO_KEYS - 1);
    for (size_t i = 0; i < trio->errand_count; i++)
        expect(&trio->errands[i]);
    recover(trio);
}

TEST(a_fetch_gets_its_answer_or_overloaded) {
    famine_play(fetch, NULL);
}

static void make_hot(struct trio_node *node, int key) {
    for (int tries = 0; tries < 64; tries++) {
        struct errand *get = trio_get(node, key);
        if (trio_await(get) == COVEY_OK && get->via == VIA_HOT)
            return;
    }
    fail_msg("the key has not become hot");
}

/* From A, to the owner B, which has lent C a hot copy. */
static void write_hot_key(const void *context) {
    enum write_kind kind = *(const enum write_kind *)context;
    struct trio *trio = new_trio();
    int key = trio_key_of(&trio->nodes[A], &trio->nodes[B]);
    trio_read_all(trio);
    make_hot(&trio->nodes[C], key);
    famine_begin();
    expect(kind == WRITE_SET ? trio_write(&trio->nodes[A], kind, key, 1)
                             : trio_write(&trio->nodes[A], kind, 0, TRIO_KEYS));
    recover(trio);
}

TEST(an_acknowledged_write_leaves_no_old_value) {
    for (enum write_kind kind = WRITE_SET; kind <= WRITE_FLUSH; kind++)
        famine_play(write_hot_key, &kind);
}

/* C holds old values while it is cut off. */
static struct trio *trio_with_one_away(void) {
    struct trio *trio = new_trio();
    trio_read_all(trio);
    trio->nodes[C].cut_off = true;
    trio_wait(trio, TRIO_DOWN_AFTER + SECOND);
    return trio;
}

/* Once it has been back for a while, a node is bound by the writes that it missed. */
static void bind_missed_write(struct trio *trio, const struct errand *write) {
    trio_wait(trio, 2 * SECOND);
    trio_settle(trio);
    if (write->status == COVEY_OK)
        memcpy(trio->floors, trio->versions, sizeof trio->floors);
}

static void miss_write(const void *context) {
    (void)context;
    struct trio *trio = trio_with_one_away();
    famine_begin();
    struct errand *write = trio_write(&trio->nodes[A], WRITE_DELETE, 0, TRIO_KEYS);
    expect(write);
    assert_true(write->status != COVEY_OK || write->unreached > 0);
    famine_end();
    trio->nodes[C].cut_off = false;
    bind_missed_write(trio, write);
    recover(trio);
}

TEST(a_missed_write_is_remembered) {
    famine_play(miss_write, NULL);
}

static void repay_write(const void *context) {
    (void)context;
    struct trio *trio = trio_with_one_away();
    struct errand *write = trio_write(&trio->nodes[A], WRITE_DELETE, 0, TRIO_KEYS);
    assert_int_equal(trio_await(write), COVEY_OK);
    trio->nodes[C].cut_off = false;
    famine_begin();
    trio_wait(trio, SECOND);
    famine_end();
    bind_missed_write(trio, write);
    recover(trio);
}

TEST(a_missed_write_is_made_up_for) {
    famine_play(repay_write, NULL);
}

/* Only A knows which keys C has missed. B hears that it owes C something, and then A dies. */
static void inherit_write(const void *context) {
    (void)context;
    struct trio *trio = trio_with_one_away();
    struct errand *write = trio_write(&trio->nodes[A], WRITE_FLUSH, 0, TRIO_KEYS);
    assert_int_equal(trio_await(write), COVEY_OK);
    trio_wait(trio, 100 * MILLISECOND);
    famine_begin();
    trio_wait(trio, TRIO_DOWN_AFTER / 4);
    famine_end();
    trio_stop(&trio->nodes[A]);
    trio_wait(trio, 100 * MILLISECOND);
    assert_int_equal(trio_start(&trio->nodes[A], TRIO_ALL), COVEY_OK);
    trio->nodes[C].cut_off = false;
    bind_missed_write(trio, write);
    recover(trio);
}

TEST(a_missed_write_outlives_the_node_that_noted_it) {
    famine_play(inherit_write, NULL);
}

static void hand_off(const void *context) {
    (void)context;
    struct trio *trio = new_trio();
    struct trio_node *leaver = &trio->nodes[B];
    int key = trio_key_of(&trio->nodes[A], leaver);
    trio_read_all(trio);
    famine_begin();
    trio_leave(leaver);
    expect(trio_write(&trio->nodes[A], WRITE_DELETE, key, 1));
    for (micros end = trio->now + 6 * SECOND;
         trio->now < end && !cluster_has_left(leaver->cluster);)
        trio_wait(trio, 10 * MILLISECOND);
    assert_true(cluster_has_left(leaver->cluster));
    assert_true(famine_struck() || trio_counter(leaver, COUNTER_HANDED_OUT) > 0);
    trio_stop(leaver);
    recover(trio);
}

TEST(a_node_leaves_in_time_and_hands_over_no_old_value) {
    famine_play(hand_off, NULL);
}

static void join(const void *context) {
    (void)context;
    struct trio *trio = new_trio();
    struct trio_node *joiner = &trio->nodes[B];
    int key = trio_key_of(&trio->nodes[A], joiner);
    trio_stop(joiner);
    trio_settle(trio);
    trio_read_all(trio);
    famine_begin();
    if (famine_spared(trio_start(joiner, TRIO_ALL), NULL))
        expect(trio_get(joiner, key));
    recover(trio);
}

TEST(a_node_joins_or_does_not_start) {
    famine_play(join, NULL);
}

static void move(const void *context) {
    (void)context;
    struct trio *trio = new_trio();
    struct trio_node *mover = &trio->nodes[B];
    trio_stop(mover);
    snprintf(mover->endpoint, sizeof mover->endpoint, "ipc://moved");
    assert_int_equal(trio_start(mover, TRIO_ALL), COVEY_OK);
    assert_int_equal(trio_list(&trio->nodes[C], TRIO_ALL), COVEY_OK);
    famine_begin();
    bool taken = famine_spared(trio_list(&trio->nodes[A], TRIO_ALL), NULL);
    famine_end();
    if (!taken)
        assert_int_equal(trio_list(&trio->nodes[A], TRIO_ALL), COVEY_OK);
    trio_settle(trio);
    recover(trio);
}

TEST(a_new_endpoint_is_taken_or_the_list_is_refused) {
    famine_play(move, NULL);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_fetch_gets_its_answer_or_overloaded),
        cmocka_unit_test(an_acknowledged_write_leaves_no_old_value),
        cmocka_unit_test(a_missed_write_is_remembered),
        cmocka_unit_test(a_missed_write_outlives_the_node_that_noted_it),
        cmocka_unit_test(a_node_leaves_in_time_and_hands_over_no_old_value),
        cmocka_unit_test(a_node_joins_or_does_not_start),
        cmocka_unit_test(a_new_endpoint_is_taken_or_the_list_is_refused),
        cmocka_unit_test(a_missed_write_is_made_up_for),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
