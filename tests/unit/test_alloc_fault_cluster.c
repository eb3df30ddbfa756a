/* A cluster of three when memory runs out. The rig checks that each request ends once and in time,
 * and that no read sees a value from before an acknowledged write. */
#include "unit/alloc_fault.h"
#include "unit/cluster_rig.h"

#include <stdio.h>

enum { A, B, C };

static struct cluster_rig *new_rig(void) {
    return cluster_rig_new((struct policy){.negative_ttl = 60 * SECOND, .hot_lease = SECOND});
}

/* A peer that has no memory even for a refusal is silent. */
static void expect(struct rig_request *request) {
    covey_status status = cluster_rig_await(request);
    if (status != COVEY_NOT_FOUND && (status != COVEY_TIMEOUT || alloc_fault_count() < 2))
        alloc_fault_check(status, NULL);
}

/* With memory back, the cluster must settle, give right answers and take writes. */
static void recover(struct cluster_rig *rig) {
    alloc_fault_end();
    cluster_rig_read_all(rig);
    cluster_rig_settle(rig);
    cluster_rig_read_all(rig);
    struct rig_request *write = cluster_rig_write(&rig->nodes[A], WRITE_DELETE, 0, RIG_KEYS);
    assert_int_equal(cluster_rig_await(write), COVEY_OK);
    cluster_rig_read_all(rig);
    cluster_rig_destroy(rig);
}

static void fetch(const void *context) {
    (void)context;
    struct cluster_rig *rig = new_rig();
    int key = cluster_rig_key_of(&rig->nodes[A], &rig->nodes[B]);
    alloc_fault_begin();
    for (int i = 0; i < 6; i++)
        cluster_rig_get(&rig->nodes[A], key);
    cluster_rig_get(&rig->nodes[C], RIG_KEYS - 1);
    for (size_t i = 0; i < rig->request_count; i++)
        expect(&rig->requests[i]);
    recover(rig);
}

TEST(a_fetch_gets_its_answer_or_overloaded) {
    alloc_fault_run(fetch, NULL);
}

static void make_hot(struct rig_node *node, int key) {
    for (int tries = 0; tries < 64; tries++) {
        struct rig_request *get = cluster_rig_get(node, key);
        if (cluster_rig_await(get) == COVEY_OK && get->via == VIA_HOT)
            return;
    }
    fail_msg("the key has not become hot");
}

/* From A, to the owner B, which has lent C a hot copy. */
static void write_hot_key(const void *context) {
    enum write_kind kind = *(const enum write_kind *)context;
    struct cluster_rig *rig = new_rig();
    int key = cluster_rig_key_of(&rig->nodes[A], &rig->nodes[B]);
    cluster_rig_read_all(rig);
    make_hot(&rig->nodes[C], key);
    alloc_fault_begin();
    expect(kind == WRITE_SET ? cluster_rig_write(&rig->nodes[A], kind, key, 1)
                             : cluster_rig_write(&rig->nodes[A], kind, 0, RIG_KEYS));
    recover(rig);
}

TEST(an_acknowledged_write_leaves_no_old_value) {
    for (enum write_kind kind = WRITE_SET; kind <= WRITE_FLUSH; kind++)
        alloc_fault_run(write_hot_key, &kind);
}

/* C holds old values while it is cut off. */
static struct cluster_rig *cluster_rig_with_one_away(void) {
    struct cluster_rig *rig = new_rig();
    cluster_rig_read_all(rig);
    rig->nodes[C].cut_off = true;
    cluster_rig_wait(rig, RIG_DOWN_AFTER + SECOND);
    return rig;
}

/* Once it has been back for a while, a node is bound by the writes that it missed. */
static void bind_missed_write(struct cluster_rig *rig, const struct rig_request *write) {
    cluster_rig_wait(rig, 2 * SECOND);
    cluster_rig_settle(rig);
    if (write->status == COVEY_OK)
        memcpy(rig->floors, rig->versions, sizeof rig->floors);
}

static void miss_write(const void *context) {
    (void)context;
    struct cluster_rig *rig = cluster_rig_with_one_away();
    alloc_fault_begin();
    struct rig_request *write = cluster_rig_write(&rig->nodes[A], WRITE_DELETE, 0, RIG_KEYS);
    expect(write);
    assert_true(write->status != COVEY_OK || write->unreached > 0);
    alloc_fault_end();
    rig->nodes[C].cut_off = false;
    bind_missed_write(rig, write);
    recover(rig);
}

TEST(a_missed_write_is_remembered) {
    alloc_fault_run(miss_write, NULL);
}

static void replay_write(const void *context) {
    (void)context;
    struct cluster_rig *rig = cluster_rig_with_one_away();
    struct rig_request *write = cluster_rig_write(&rig->nodes[A], WRITE_DELETE, 0, RIG_KEYS);
    assert_int_equal(cluster_rig_await(write), COVEY_OK);
    rig->nodes[C].cut_off = false;
    alloc_fault_begin();
    cluster_rig_wait(rig, SECOND);
    alloc_fault_end();
    bind_missed_write(rig, write);
    recover(rig);
}

TEST(a_missed_write_is_made_up_for) {
    alloc_fault_run(replay_write, NULL);
}

/* Only A knows which keys C has missed. B hears that A keeps some for C, and then A dies. */
static void inherit_write(const void *context) {
    (void)context;
    struct cluster_rig *rig = cluster_rig_with_one_away();
    struct rig_request *write = cluster_rig_write(&rig->nodes[A], WRITE_FLUSH, 0, RIG_KEYS);
    assert_int_equal(cluster_rig_await(write), COVEY_OK);
    cluster_rig_wait(rig, 100 * MILLISECOND);
    alloc_fault_begin();
    cluster_rig_wait(rig, RIG_DOWN_AFTER / 4);
    alloc_fault_end();
    cluster_rig_stop(&rig->nodes[A]);
    cluster_rig_wait(rig, 100 * MILLISECOND);
    assert_int_equal(cluster_rig_start(&rig->nodes[A], ALL_NODES), COVEY_OK);
    rig->nodes[C].cut_off = false;
    bind_missed_write(rig, write);
    recover(rig);
}

TEST(a_missed_write_outlives_the_node_that_noted_it) {
    alloc_fault_run(inherit_write, NULL);
}

static void hand_off(const void *context) {
    (void)context;
    struct cluster_rig *rig = new_rig();
    struct rig_node *leaver = &rig->nodes[B];
    int key = cluster_rig_key_of(&rig->nodes[A], leaver);
    cluster_rig_read_all(rig);
    alloc_fault_begin();
    cluster_rig_leave(leaver);
    expect(cluster_rig_write(&rig->nodes[A], WRITE_DELETE, key, 1));
    for (micros end = rig->now + 6 * SECOND; rig->now < end && !cluster_has_left(leaver->cluster);)
        cluster_rig_wait(rig, 10 * MILLISECOND);
    assert_true(cluster_has_left(leaver->cluster));
    assert_true(alloc_fault_happened() || cluster_rig_counter(leaver, COUNTER_HANDED_OUT) > 0);
    cluster_rig_stop(leaver);
    recover(rig);
}

TEST(a_node_leaves_in_time_and_hands_over_no_old_value) {
    alloc_fault_run(hand_off, NULL);
}

static void join(const void *context) {
    (void)context;
    struct cluster_rig *rig = new_rig();
    struct rig_node *joiner = &rig->nodes[B];
    int key = cluster_rig_key_of(&rig->nodes[A], joiner);
    cluster_rig_stop(joiner);
    cluster_rig_settle(rig);
    cluster_rig_read_all(rig);
    alloc_fault_begin();
    if (alloc_fault_check(cluster_rig_start(joiner, ALL_NODES), NULL))
        expect(cluster_rig_get(joiner, key));
    recover(rig);
}

TEST(a_node_joins_or_does_not_start) {
    alloc_fault_run(join, NULL);
}

static void move(const void *context) {
    (void)context;
    struct cluster_rig *rig = new_rig();
    struct rig_node *mover = &rig->nodes[B];
    cluster_rig_stop(mover);
    snprintf(mover->endpoint, sizeof mover->endpoint, "ipc://moved");
    assert_int_equal(cluster_rig_start(mover, ALL_NODES), COVEY_OK);
    assert_int_equal(cluster_rig_list(&rig->nodes[C], ALL_NODES), COVEY_OK);
    alloc_fault_begin();
    bool taken = alloc_fault_check(cluster_rig_list(&rig->nodes[A], ALL_NODES), NULL);
    alloc_fault_end();
    if (!taken)
        assert_int_equal(cluster_rig_list(&rig->nodes[A], ALL_NODES), COVEY_OK);
    cluster_rig_settle(rig);
    recover(rig);
}

TEST(a_new_endpoint_is_taken_or_the_list_is_refused) {
    alloc_fault_run(move, NULL);
}

/* A token that is lost for lack of memory lapses, and the next claim gets another. */
static void claim(const void *context) {
    (void)context;
    struct cluster_rig *rig = new_rig();
    struct rig_node *node = &rig->nodes[A];
    int key = cluster_rig_key_of(node, &rig->nodes[B]);
    alloc_fault_begin();
    expect(cluster_rig_claim(node, key));
    struct rig_request *waiter = cluster_rig_claim(&rig->nodes[C], key);
    expect(cluster_rig_use(node, WRITE_RENEW, key, false));
    expect(cluster_rig_use(node, WRITE_RELEASE, key, false));
    expect(waiter);
    struct rig_request *fill = cluster_rig_use(node, WRITE_FILL, key, false);
    expect(fill);
    assert_true(fill->write.succeeded || alloc_fault_happened());
    alloc_fault_end();
    struct rig_request *last = cluster_rig_claim(node, key);
    assert_in_range(cluster_rig_await(last), COVEY_OK, COVEY_NOT_FOUND);
    assert_true(last->has_value || !fill->write.succeeded);
    recover(rig);
}

TEST(a_claim_ends_and_a_fill_that_says_so_is_kept) {
    alloc_fault_run(claim, NULL);
}

/* A takes the key for its own, while B has the value and keeps it for lack of A's list. */
static void swap_elsewhere(const void *context) {
    (void)context;
    struct cluster_rig *rig = new_rig();
    struct rig_node *node = &rig->nodes[A];
    int key = cluster_rig_key_of(node, &rig->nodes[B]);
    assert_int_equal(cluster_rig_await(cluster_rig_use(node, WRITE_SWAP, key, false)), COVEY_OK);
    assert_int_equal(cluster_rig_list(node, 1 << A), COVEY_OK);
    cluster_rig_wait(rig, 10 * MILLISECOND);
    alloc_fault_begin();
    struct rig_request *add = cluster_rig_use(node, WRITE_SWAP, key, false);
    expect(add);
    assert_true(add->status != COVEY_OK || (!add->write.succeeded && add->has_value));
    struct rig_request *touch = cluster_rig_use(node, WRITE_SWAP, key, true);
    expect(touch);
    assert_true(touch->write.succeeded || alloc_fault_happened());
    alloc_fault_end();
    assert_int_equal(cluster_rig_list(node, ALL_NODES), COVEY_OK);
    recover(rig);
}

TEST(a_swap_sees_the_value_at_a_peer_or_fails) {
    alloc_fault_run(swap_elsewhere, NULL);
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
        cmocka_unit_test(a_claim_ends_and_a_fill_that_says_so_is_kept),
        cmocka_unit_test(a_swap_sees_the_value_at_a_peer_or_fails),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
