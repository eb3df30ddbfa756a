/* The gateway's deadlines, on a clock of the test's own. */
#include "unit/check.h"

#ifdef COVEY_WITH_GATEWAY

#include "http/tracker.h"

#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

enum { MOST_CLIENTS = 8 };

struct rig {
    struct tracker *tracker;
    struct tracked tracked[MOST_CLIENTS];
    int clients[MOST_CLIENTS];
    size_t count;
};

static int set_up(void **state) {
    struct rig *rig = *state = calloc(1, sizeof *rig);
    return rig && (rig->tracker = tracker_new()) ? 0 : -1;
}

static int tear_down(void **state) {
    struct rig *rig = *state;
    for (size_t i = 0; i < rig->count; i++) {
        tracker_remove(rig->tracker, &rig->tracked[i]);
        close(rig->tracked[i].socket);
        close(rig->clients[i]);
    }
    assert_int_equal(tracker_count(rig->tracker), 0);
    tracker_destroy(rig->tracker);
    free(rig);
    return 0;
}

static struct tracked *add(struct rig *rig, enum phase phase, micros now) {
    int ends[2];
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    struct tracked *tracked = &rig->tracked[rig->count];
    rig->clients[rig->count++] = ends[1];
    tracker_add(rig->tracker, tracked, ends[0], now);
    tracker_enter(rig->tracker, tracked, phase, now);
    return tracked;
}

/* As its client sees it. */
static bool is_open_at(struct rig *rig, const struct tracked *tracked, micros now) {
    tracker_run(rig->tracker, false, now);
    return recv(rig->clients[tracked - rig->tracked], &(char){0}, 1, MSG_DONTWAIT) < 0;
}

/* Sends so many bytes each second, and gives the second at which it is cut off, or `most`. */
static micros upload(struct rig *rig, struct tracked *tracked, size_t rate, micros most) {
    micros second = 0;
    while (second < most && is_open_at(rig, tracked, second * SECOND))
        tracker_credit(rig->tracker, tracked, rate, second++ * SECOND);
    return second;
}

TEST(a_head_has_thirty_seconds) {
    struct rig *rig = *state;
    struct tracked *first = add(rig, PHASE_NEW, 0);
    struct tracked *later = add(rig, PHASE_NEW, 0);
    tracker_enter(rig->tracker, later, PHASE_IDLE, 20 * SECOND);

    assert_int_equal(tracker_alarm(rig->tracker), 30 * SECOND);
    assert_true(is_open_at(rig, first, 30 * SECOND - 1));
    assert_false(is_open_at(rig, first, 30 * SECOND));
    assert_true(is_open_at(rig, later, 50 * SECOND - 1));
    assert_false(is_open_at(rig, later, 50 * SECOND));
}

TEST(a_wait_for_the_node_and_a_long_download_have_no_deadline) {
    struct rig *rig = *state;
    assert_true(is_open_at(rig, add(rig, PHASE_SERVING, 0), 3600 * SECOND));
    assert_true(is_open_at(rig, add(rig, PHASE_RESPONSE, 0), 3600 * SECOND));
    assert_int_equal(tracker_alarm(rig->tracker), NEVER);
}

TEST(a_body_must_keep_up_its_rate) {
    struct rig *rig = *state;
    assert_int_equal(upload(rig, add(rig, PHASE_BODY, 0), 500, 3600), 3600);
    assert_int_equal(upload(rig, add(rig, PHASE_BODY, 0), 1, 3600), 31);

    struct tracked *fast_at_first = add(rig, PHASE_BODY, 0);
    tracker_credit(rig->tracker, fast_at_first, 10 * MIB, 0);
    assert_int_equal(upload(rig, fast_at_first, 1, 3600), 61);
}

TEST(the_oldest_of_the_commonest_kind_is_displaced) {
    struct rig *rig = *state;
    add(rig, PHASE_SERVING, 0);
    assert_null(tracker_most_expendable(rig->tracker));
    for (int i = 0; i < 3; i++)
        add(rig, PHASE_BODY, 0);
    struct tracked *idle = add(rig, PHASE_IDLE, 0);
    assert_ptr_equal(tracker_most_expendable(rig->tracker), idle);

    struct tracked *silent = add(rig, PHASE_NEW, SECOND);
    add(rig, PHASE_NEW, 2 * SECOND);
    assert_ptr_equal(tracker_most_expendable(rig->tracker), silent);
    assert_false(tracked_may_be_displaced(silent, SECOND));
    assert_true(tracked_may_be_displaced(silent, 2 * SECOND));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_head_has_thirty_seconds, set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_wait_for_the_node_and_a_long_download_have_no_deadline,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_body_must_keep_up_its_rate, set_up, tear_down),
        cmocka_unit_test_setup_teardown(the_oldest_of_the_commonest_kind_is_displaced, set_up,
                                        tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

#else

int main(void) {
    return 0;
}

#endif
