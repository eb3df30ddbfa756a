/* What the cache does while a load is queued or slow. */
#include "unit/cache_rig.h"
#include "unit/check.h"

#define MS MILLISECOND

static struct get *get_within(struct cache_rig *rig, const char *key, micros timeout) {
    return rig_read(rig, key, (struct read){.deadline.due = timeout});
}

/* A rig in which "k" has just expired. */
static struct cache_rig *rig_with_stale_value(struct policy policy) {
    policy.ttl = SECOND;
    struct cache_rig *rig = cache_rig_new(policy);
    rig_get(rig, "k");
    rig_give(rig, "old");
    rig_wait(rig, SECOND);
    return rig;
}

static covey_load *queue_next_load(struct cache_rig *rig) {
    covey_load *load = rig_next_load(rig);
    load->queue = (struct load_queue *)(void *)rig; /* the cache never looks inside */
    return load;
}

TEST(a_load_is_wanted_until_its_last_readers_deadline) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    micros start = rig->work.now;
    get_within(rig, "k", SECOND);
    covey_load *load = queue_next_load(rig);
    assert_false(load->is_refresh);
    assert_int_equal(load->wanted_until, start + SECOND);

    rig_read(rig, "k", (struct read){.deadline.due = 2 * SECOND, .from_peer = true});
    get_within(rig, "k", 10 * MS);
    assert_int_equal(load->hurry_by, start + 10 * MS);
    rig_wait(rig, SECOND);
    assert_int_equal(load->wanted_until, start + 2 * SECOND);
    assert_int_equal(rig->reprioritized, 2);
    rig_wait(rig, SECOND);
    assert_int_equal(load->wanted_until, 0);
    assert_int_equal(rig->reprioritized, 3);

    struct get *cancelled = rig_get(rig, "k");
    assert_int_equal(rig->reprioritized, 4);
    cache_cancel(&rig->work, &cancelled->read, &(struct answer){.status = COVEY_UNAVAILABLE});
    assert_int_equal(load->wanted_until, 0);
    rig_give(rig, "v"); /* before the host has been told */
    assert_int_equal(rig->reprioritized, 5);
    cache_rig_destroy(rig);
}

TEST(a_refresh_is_wanted_once_a_reader_joins_it) {
    struct cache_rig *rig = rig_with_stale_value((struct policy){.stale_while_revalidate = SECOND});
    assert_got(rig_get(rig, "k"), "old (stale)");
    covey_load *load = queue_next_load(rig);
    assert_true(load->is_refresh);
    assert_int_equal(load->wanted_until, 0);
    rig_wait(rig, SECOND);
    assert_got(get_within(rig, "k", SECOND), "[waiting]");
    assert_int_equal(load->wanted_until, rig->work.now + SECOND);
    assert_int_equal(rig->reprioritized, 1);
    cache_rig_destroy(rig);
}

TEST(after_one_reader_has_waited_in_vain_the_next_do_not_wait) {
    struct cache_rig *rig = rig_with_stale_value((struct policy){.stale_if_error = 60 * SECOND});
    struct get *earlier = rig_get(rig, "k");
    struct get *first = get_within(rig, "k", SECOND);
    rig_wait(rig, SECOND);
    assert_got(first, "old (stale)");
    assert_got(rig_get(rig, "k"), "old (stale)");
    assert_got(rig_read(rig, "k", (struct read){.from_peer = true}), "old (stale)");
    assert_int_equal(rig_counter(rig, COUNTER_STALE_ERRORS), 3);
    assert_int_equal(rig_pending(&rig->loads), 1);

    rig_give(rig, "new");
    assert_got(earlier, "new");
    rig_wait(rig, SECOND);
    assert_got(rig_get(rig, "k"), "[waiting]");
    cache_rig_destroy(rig);
}

TEST(the_retry_of_a_load_that_timed_out_keeps_nobody_waiting) {
    struct cache_rig *rig = rig_with_stale_value((struct policy){.stale_if_error = 60 * SECOND});
    rig_get(rig, "k");
    load_fail(rig_next_load(rig), COVEY_TIMEOUT, "it hung");
    rig_loaded(rig, rig_next_load(rig));
    rig_wait(rig, 2 * SECOND);
    assert_got(rig_get(rig, "k"), "old (stale)");
    rig_wait(rig, 20 * SECOND);
    assert_got(rig_get(rig, "k"), "old (stale)");
    load_fail(rig_next_load(rig), COVEY_TIMEOUT, "it hung");
    rig_loaded(rig, rig_next_load(rig));

    rig_wait(rig, SECOND);
    rig_get(rig, "k");
    rig_give(rig, "new");
    rig_wait(rig, SECOND);
    assert_got(rig_get(rig, "k"), "[waiting]");
    cache_rig_destroy(rig);
}

TEST(stale_wait_bounds_only_the_wait_of_a_reader_with_a_stale_value) {
    struct cache_rig *rig = rig_with_stale_value(
        (struct policy){.stale_if_error = 60 * SECOND, .stale_wait = 100 * MS});
    struct get *covered = rig_read(rig, "k", (struct read){.from_peer = true});
    struct get *missing = rig_get(rig, "other");
    rig_wait(rig, 99 * MS);
    assert_got(covered, "[waiting]");
    rig_wait(rig, MS);
    assert_got(covered, "old (stale)");
    assert_got(missing, "[waiting]");
    assert_got(rig_get(rig, "k"), "old (stale)");
    cache_rig_destroy(rig);
}

TEST(a_reader_whose_stale_value_goes_waits_on) {
    struct cache_rig *rig = rig_with_stale_value(
        (struct policy){.stale_if_error = 60 * SECOND, .stale_wait = 100 * MS});
    micros start = rig->work.now;
    struct get *get = get_within(rig, "k", SECOND);
    rig_delete(rig, "k");
    rig_wait(rig, 999 * MS);
    assert_got(get, "[waiting]");
    assert_int_equal(rig_next_load(rig)->wanted_until, start + SECOND);
    rig_wait(rig, MS);
    assert_got(get, "[timeout]");
    cache_rig_destroy(rig);
}

static void give_stale(struct cache_rig *rig, const char *value) {
    rig_next_load(rig)->stale = true;
    rig_give(rig, value);
}

TEST(an_answer_that_is_stale_at_the_source_stays_stale) {
    struct cache_rig *rig = rig_with_stale_value((struct policy){.stale_if_error = 10 * SECOND});
    struct get *get = rig_get(rig, "other");
    give_stale(rig, "theirs");
    assert_got(get, "theirs (stale)");
    assert_int_equal(rig_counter(rig, COUNTER_ENTRIES), 1);

    /* It replaces a stale value, but does not extend that value's window. */
    rig_wait(rig, 8 * SECOND);
    rig_get(rig, "k");
    give_stale(rig, "newer");
    get = rig_get(rig, "k");
    rig_give(rig, "!");
    assert_got(get, "newer (stale)");
    rig_wait(rig, 2 * SECOND);
    get = rig_get(rig, "k");
    rig_give(rig, "!");
    assert_got(get, "[source_error]");
    cache_rig_destroy(rig);
}

static void resubmit_all(struct cache_rig *rig) {
    cache_resubmit(&rig->work, &rig->loads);
    work_finish(&rig->work);
}

TEST(loads_follow_a_reload) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    struct group_settings settings = {group_policy(rig->group), .has_source = true};
    struct get *running = rig_get(rig, "running");
    struct get *large = rig_get(rig, "large");
    struct get *queued = rig_get(rig, "queued");
    rig_next_load(rig)->started = true;
    settings.policy.max_value = 3;
    group_open(&rig->work, rig->group, &settings);
    group_detach_started(&rig->work, rig->group);
    rig_give(rig, "old");
    rig_give(rig, "four");
    assert_got(running, "old");
    assert_got(large, "[too_large]");
    assert_int_equal(rig_counter(rig, COUNTER_ENTRIES), 0);

    resubmit_all(rig);
    assert_int_equal(rig_next_load(rig)->max_value, 3);
    assert_got(queued, "[waiting]");
    group_close(&rig->work, rig->group);
    resubmit_all(rig);
    assert_got(queued, "[no_group]");
    cache_rig_destroy(rig);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_load_is_wanted_until_its_last_readers_deadline),
        cmocka_unit_test(a_refresh_is_wanted_once_a_reader_joins_it),
        cmocka_unit_test(after_one_reader_has_waited_in_vain_the_next_do_not_wait),
        cmocka_unit_test(the_retry_of_a_load_that_timed_out_keeps_nobody_waiting),
        cmocka_unit_test(stale_wait_bounds_only_the_wait_of_a_reader_with_a_stale_value),
        cmocka_unit_test(a_reader_whose_stale_value_goes_waits_on),
        cmocka_unit_test(an_answer_that_is_stale_at_the_source_stays_stale),
        cmocka_unit_test(loads_follow_a_reload),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
