#include "unit/check.h"

#include "server/thread_counts.h"

static void check(struct thread_counts counts, unsigned io, unsigned workers, bool have_cpus) {
    assert_int_equal(counts.io, io);
    assert_int_equal(counts.workers, workers);
    assert_int_equal(counts.workers_have_cpus, have_cpus);
}

TEST(threads_follow_the_cpus_as_far_as_one_front_end_can_use_them) {
    check(thread_counts(1, 0, false), 1, 2, false);
    check(thread_counts(2, 0, false), 1, 2, false);
    check(thread_counts(3, 0, false), 1, 2, true);
    check(thread_counts(4, 0, false), 2, 2, true);
    check(thread_counts(8, 0, false), 4, 4, true);
    check(thread_counts(64, 0, false), 4, 8, true);
}

TEST(keys_and_the_setting_add_threads) {
    check(thread_counts(8, 0, true), 4, 4, true);
    check(thread_counts(64, 0, true), 16, 8, true);
    check(thread_counts(2, 5, false), 1, 5, true);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(threads_follow_the_cpus_as_far_as_one_front_end_can_use_them),
        cmocka_unit_test(keys_and_the_setting_add_threads),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
