/* The queue's policy, against a model of a source and its readers on a virtual clock. */
#include "source/queue.h"

#include "base/random.h"
#include "unit/check.h"

#include <stdlib.h>

#define MS MILLISECOND
#define START (1000 * SECOND)
#define TIMEOUT (30 * SECOND)

enum { SLOTS = 16, MOST_LOADS = 80000 };

struct scene {
    unsigned rate;       /* gets a second, each for a key of its own, at random times */
    micros deadlines[3]; /* each get has one of these */
    size_t batch;
    micros batch_time; /* a batch takes this, and `key_time` for each key */
    micros key_time;
    bool is_erratic; /* the time varies, from none to several times as much */
    bool via_peer;
    unsigned refresh_rate;
    unsigned concurrency; /* SLOTS unless it is set */
    micros timeout;       /* TIMEOUT unless it is set */
    micros slow_time;     /* if it is set, one batch in ten takes this */
};

struct get {
    covey_load load;
    struct list waiting;
    micros deadline;
    micros time; /* if it is set, its batch takes this */
    bool is_served;
};

struct model {
    struct scene scene;
    struct load_queue queue;
    micros now;
    uint64_t random;
    struct load_batch batches[SLOTS];
    micros ends[SLOTS]; /* 0 for a free slot */
    struct list waiting;
    size_t in_time, refreshed, dropped;
    size_t count;
    struct get gets[MOST_LOADS];
};

static struct model *model_new(struct scene scene) {
    struct model *model = calloc(1, sizeof *model);
    if (!model)
        abort();
    model->scene = scene;
    model->now = START;
    list_init(&model->waiting);
    queue_init(&model->queue, scene.concurrency ? scene.concurrency : SLOTS,
               GREATER(scene.batch, 1), scene.timeout ? scene.timeout : TIMEOUT);
    return model;
}

/* As fetch.c asks an owner: with 90% of the time that is left, and then again. */
static micros wanted_until(const struct model *model, const struct get *get) {
    micros left = get->deadline - model->now;
    if (left <= 0)
        return 0;
    return model->now + (model->scene.via_peer ? GREATER(left - left / 10, 50 * MS) : left);
}

/* With a timeout of 0 it is a refresh. */
static struct get *submit(struct model *model, micros timeout) {
    assert_true(model->count < MOST_LOADS);
    struct get *get = &model->gets[model->count++];
    load_init(&get->load, LITERAL("key"), 1);
    get->load.asked = model->now;
    get->deadline = model->now + timeout;
    get->load.is_refresh = timeout == 0;
    get->load.wanted_until = wanted_until(model, get);
    list_init(&get->waiting);
    if (timeout)
        list_append(&model->waiting, &get->waiting);
    struct list loads;
    list_init(&loads);
    list_append(&loads, &get->load.link);
    queue_add(&model->queue, &loads, model->now);
    return get;
}

static void expire_readers(struct model *model) {
    LIST_EACH (at, &model->waiting) {
        struct get *get = OWNER_OF(at, struct get, waiting);
        if (get->load.wanted_until > model->now)
            continue;
        get->load.wanted_until = 0;
        queue_reprioritize(&model->queue, &get->load, model->now);
        get->load.wanted_until = wanted_until(model, get);
        queue_reprioritize(&model->queue, &get->load, model->now);
        if (!get->load.wanted_until)
            list_remove(at);
    }
}

static micros time_of(struct model *model, const struct load_batch *batch) {
    const struct get *first = OWNER_OF(batch->loads.next, struct get, load.link);
    if (first->time)
        return first->time;
    if (model->scene.slow_time && random_fraction(&model->random) < 0.1)
        return model->scene.slow_time;
    micros time = model->scene.batch_time + (micros)batch->count * model->scene.key_time;
    if (!model->scene.is_erratic)
        return time;
    micros tenths = 1; /* geometric, with a mean of 10 */
    while (random_fraction(&model->random) >= 0.1)
        tenths++;
    return time * tenths / 10;
}

static void run_slot(struct model *model, int slot) {
    struct load_batch *batch = &model->batches[slot];
    if (model->ends[slot] > model->now)
        return;
    if (model->ends[slot]) {
        LIST_EACH (at, &batch->loads) {
            struct get *get = OWNER_OF(at, struct get, load.link);
            get->is_served = model->now < get->deadline;
            model->in_time += get->is_served;
            model->refreshed += get->load.is_refresh;
            list_remove(&get->waiting);
        }
        queue_done(&model->queue, batch, model->now);
    }
    bool taken = queue_take(&model->queue, model->now, batch);
    model->ends[slot] = taken ? model->now + time_of(model, batch) : 0;
}

/* How many of `rate` a second come in one millisecond. */
static unsigned arrivals(struct model *model, unsigned rate) {
    unsigned count = 0;
    for (int i = 0; i < 10; i++)
        count += random_fraction(&model->random) * 10000 < rate;
    return count;
}

static void run(struct model *model, micros duration) {
    const struct scene *scene = &model->scene;
    for (micros end = model->now + duration; model->now < end; model->now += MS) {
        for (unsigned i = arrivals(model, scene->rate); i > 0; i--) {
            micros timeout = scene->deadlines[random_next(&model->random) % 3];
            submit(model, timeout ? timeout : scene->deadlines[0]);
        }
        for (unsigned i = arrivals(model, scene->refresh_rate); i > 0; i--)
            submit(model, 0);
        if (model->now % (5 * MS) == 0)
            expire_readers(model);
        struct list dropped;
        list_init(&dropped);
        if (model->now % (20 * MS) == 0)
            queue_drop(&model->queue, model->now, &dropped);
        LIST_EACH (at, &dropped)
            model->dropped++;
        for (int slot = 0; slot < SLOTS; slot++)
            run_slot(model, slot);
    }
}

/* Readers served in time each second, once the scene has settled. */
static size_t goodput(struct scene scene) {
    struct model *model = model_new(scene);
    run(model, 6 * SECOND);
    model->in_time = 0;
    run(model, 10 * SECOND);
    size_t served = model->in_time / 10;
    free(model);
    return served;
}

TEST(most_of_an_overloaded_sources_work_reaches_readers_in_time) {
    static const struct {
        size_t capacity;
        struct scene scene;
    } cases[] = {
        {160, {240, {SECOND}, .batch_time = 100 * MS}},
        {160, {170, {SECOND}, .batch_time = 100 * MS}},
        {160, {1600, {SECOND}, .batch_time = 100 * MS}},
        {160, {240, {150 * MS}, .batch_time = 100 * MS}},
        {160, {240, {5 * SECOND}, .batch_time = 100 * MS}},
        {160, {240, {SECOND}, .batch_time = 100 * MS, .is_erratic = true}},
        {160, {240, {2 * SECOND}, .batch_time = 100 * MS, .is_erratic = true}},
        {160, {300, {200 * MS, SECOND, 5 * SECOND}, .batch_time = 100 * MS}},
        {160, {360, {SECOND, 20 * MS}, .batch_time = 100 * MS}},
        {160, {240, {SECOND}, .batch_time = 100 * MS, .refresh_rate = 200}},
        {1600, {2400, {SECOND}, .batch = 10, .batch_time = 100 * MS}},
        {800, {1200, {SECOND}, .batch = 250, .key_time = 20 * MS}},
        {160, {240, {SECOND}, .batch = 250, .key_time = 100 * MS}},
    };
    for (size_t i = 0; i < 2 * COUNT_OF(cases); i++) {
        struct scene scene = cases[i / 2].scene;
        scene.via_peer = i % 2;
        size_t percent = 100 * goodput(scene) / cases[i / 2].capacity;
        if (percent < 80)
            fail_msg("case %zu%s: %zu%%", i / 2, i % 2 ? ", via a peer" : "", percent);
    }
}

static void assert_started_in_order(const struct model *model, size_t from) {
    for (size_t i = from + 1; i < model->count; i++)
        assert_true(model->gets[i - 1].load.started || !model->gets[i].load.started);
}

TEST(without_overload_loads_start_in_order_and_so_again_after_it) {
    struct model *model = model_new((struct scene){130, {5 * SECOND}, .batch_time = 100 * MS});
    for (int round = 0; round < 2; round++) {
        size_t from = model->count;
        for (int i = 0; i < 500; i++) /* three seconds' work */
            submit(model, 5 * SECOND);
        for (int step = 0; step < 100; step++) {
            run(model, 50 * MS);
            assert_started_in_order(model, from);
        }
        model->scene.rate = 500;
        run(model, 5 * SECOND);
        model->scene.rate = 100;
        run(model, 20 * SECOND);
    }
    free(model);
}

TEST(a_fresh_miss_does_not_wait_behind_a_backlog) {
    static const micros timeouts[] = {0, 50 * MS, 5 * SECOND, 60 * SECOND};
    for (size_t i = 0; i < COUNT_OF(timeouts); i++) {
        struct model *model = model_new((struct scene){.batch_time = 100 * MS});
        for (int n = 0; n < 2500; n++)
            submit(model, timeouts[i]);
        run(model, 60 * MS);
        const struct get *fresh = submit(model, SECOND);
        run(model, 50 * MS);
        assert_true(fresh->load.started);
        run(model, 25 * SECOND);
        assert_true(queue_is_idle(&model->queue));
        assert_int_equal(model->dropped, 0);
        free(model);
    }
}

TEST(hung_background_loads_leave_slots_for_readers_who_may_promote_one) {
    struct model *model = model_new((struct scene){.batch_time = 60 * SECOND});
    for (int n = 0; n < 100; n++)
        submit(model, 0);
    run(model, SECOND);
    assert_int_equal(model->queue.running, 12);
    covey_load *joined = &model->gets[50].load;
    joined->wanted_until = model->now + SECOND;
    queue_reprioritize(&model->queue, joined, model->now);
    const struct get *fresh = submit(model, SECOND);
    run(model, MS);
    assert_true(joined->started && fresh->load.started);
    assert_int_equal(model->queue.running, 14);
    free(model);
}

TEST(under_overload_a_key_that_gains_a_reader_is_served_and_so_are_refreshes) {
    struct model *model =
        model_new((struct scene){400, {5 * SECOND}, .batch_time = 100 * MS, .refresh_rate = 5});
    run(model, 20 * SECOND);
    assert_in_range(model->refreshed, 70, 130);
    struct get *buried = &model->gets[model->count - 400];
    while (buried->load.started || buried->load.is_refresh)
        buried++;
    buried->deadline = model->now + 5 * SECOND;
    buried->load.wanted_until = buried->deadline;
    queue_reprioritize(&model->queue, &buried->load, model->now);
    run(model, 5 * SECOND);
    assert_true(buried->is_served);
    free(model);
}

TEST(background_loads_are_bounded_in_size_and_in_time) {
    struct model *model = model_new((struct scene){.batch_time = 60 * SECOND});
    for (int n = 0; n < MOST_LOADS; n++)
        submit(model, 0);
    run(model, MS);
    assert_in_range(MOST_LOADS - model->dropped, 50000, 60000);
    run(model, TIMEOUT + SECOND);
    assert_int_equal(MOST_LOADS - model->dropped, 12);
    free(model);
}

static void submit_many(struct model *model, int count, micros timeout) {
    for (int i = 0; i < count; i++)
        submit(model, timeout);
}

/* Lets the queue empty, frees the model, and returns how many readers were not served in time. */
static size_t finish(struct model *model) {
    model->scene.rate = model->scene.refresh_rate = 0;
    run(model, 20 * SECOND);
    size_t missed = 0;
    for (size_t i = 0; i < model->count; i++)
        missed += !model->gets[i].load.is_refresh && !model->gets[i].is_served;
    free(model);
    return missed;
}

/* A source of 100 ms that has had `usual` loads, and then one that took `outlier`. */
static struct model *model_after(struct scene scene, int usual, micros outlier) {
    scene.batch_time = 100 * MS;
    struct model *model = model_new(scene);
    submit_many(model, usual, 20 * SECOND);
    submit(model, 20 * SECOND)->time = outlier;
    run(model, 10 * SECOND);
    return model;
}

TEST(neither_an_urgent_get_nor_an_outlier_costs_a_burst_its_turn) {
    for (int i = 0; i < 4; i++) {
        struct model *model = model_after((struct scene){.deadlines = {5 * SECOND}}, i / 2 * 14,
                                          i % 2 ? 3 * SECOND : 100 * MS);
        submit_many(model, 400, 5 * SECOND);
        model->scene.rate = 120;
        run(model, 200 * MS);
        submit(model, 500 * MS);
        run(model, 7 * SECOND);
        assert_int_equal(finish(model), 0);
    }
}

TEST(an_urgent_get_moves_ahead_alone) {
    struct model *model = model_after((struct scene){0}, 0, 100 * MS);
    submit_many(model, 100, 2 * SECOND);
    run(model, 50 * MS);
    submit_many(model, 800, 60 * SECOND);
    run(model, 50 * MS);
    submit(model, 500 * MS);
    assert_int_equal(finish(model), 0);
}

TEST(slow_loads_in_the_past_do_not_put_a_reader_behind_a_bulk_job) {
    for (int slow = 1; slow <= 3; slow++) {
        struct model *model = model_new((struct scene){.batch_time = 100 * MS, .concurrency = 1});
        for (int i = 0; i < slow; i++)
            submit(model, 60 * SECOND)->time = 8 * SECOND;
        run(model, 25 * SECOND);
        submit(model, 900 * MS);
        submit_many(model, 40, 60 * SECOND);
        assert_int_equal(finish(model), 0);
    }
}

TEST(short_gets_pass_a_bulk_job_though_some_loads_are_slower_than_they_allow) {
    struct model *model =
        model_new((struct scene){20, {300 * MS}, .batch_time = 20 * MS, .slow_time = 800 * MS});
    submit_many(model, 1600, 30 * SECOND);
    run(model, 8 * SECOND);
    size_t gets = model->count - 1600;
    assert_in_range(finish(model), 0, gets / 5);
}

TEST(a_load_that_lets_urgent_ones_go_first_outlasts_the_sources_timeout) {
    struct model *model =
        model_new((struct scene){125, {SECOND}, .batch_time = 100 * MS, .timeout = 5 * SECOND});
    submit_many(model, 400, 60 * SECOND);
    run(model, 7 * SECOND);
    assert_int_equal(finish(model), 0);
}

TEST(more_patient_readers_who_join_a_load_do_not_put_it_back) {
    struct model *model = model_new((struct scene){.batch_time = 100 * MS, .concurrency = 1});
    covey_load *joined = &submit(model, SECOND)->load;
    submit_many(model, 40, 5 * SECOND);
    joined->wanted_until = model->now + 60 * SECOND;
    queue_reprioritize(&model->queue, joined, model->now);
    assert_int_equal(finish(model), 0);
}

TEST(refreshes_use_the_room_that_there_is_though_one_load_hangs) {
    static const struct {
        struct scene scene;
        micros hung_reader; /* 0 for a refresh */
    } cases[] = {
        {{125, .refresh_rate = 20}, 0},
        {{125, .refresh_rate = 20}, 60 * SECOND},
        {{2, .refresh_rate = 5, .concurrency = 2}, 0},
        {{0, .refresh_rate = 5, .concurrency = 2}, 60 * SECOND},
        {{30, .refresh_rate = 5, .concurrency = 2, .batch = 500}, 0},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct model *model = model_new(cases[i].scene);
        model->scene.deadlines[0] = 5 * SECOND;
        model->scene.batch_time = 100 * MS;
        submit(model, cases[i].hung_reader)->time = 60 * SECOND;
        run(model, 20 * SECOND);
        size_t asked = 0;
        for (size_t n = 0; n < model->count; n++)
            asked += model->gets[n].load.is_refresh;
        if (model->refreshed < asked * 9 / 10)
            fail_msg("case %zu: %zu of %zu", i, model->refreshed, asked);
        free(model);
    }
}

TEST(other_loads_fill_the_empty_places_of_readers_batches) {
    struct model *model = model_new(
        (struct scene){40, {5 * SECOND}, .batch = 500, .batch_time = 200 * MS, .concurrency = 1});
    run(model, SECOND);
    for (int round = 0; round < 10; round++) {
        const struct get *hasty = submit(model, 100 * MS);
        const struct get *refresh = submit(model, 0);
        run(model, 250 * MS);
        assert_true(hasty->load.started && refresh->load.started);
    }
    free(model);
}

TEST(a_reader_is_not_made_late_by_the_loads_that_fill_its_batch) {
    struct model *model = model_new((struct scene){.batch = 250, .key_time = 20 * MS});
    submit_many(model, 20000, 0);
    for (int i = 0; i < 20; i++) {
        run(model, 700 * MS);
        submit(model, SECOND);
    }
    assert_int_equal(finish(model), 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(most_of_an_overloaded_sources_work_reaches_readers_in_time),
        cmocka_unit_test(without_overload_loads_start_in_order_and_so_again_after_it),
        cmocka_unit_test(a_fresh_miss_does_not_wait_behind_a_backlog),
        cmocka_unit_test(hung_background_loads_leave_slots_for_readers_who_may_promote_one),
        cmocka_unit_test(under_overload_a_key_that_gains_a_reader_is_served_and_so_are_refreshes),
        cmocka_unit_test(background_loads_are_bounded_in_size_and_in_time),
        cmocka_unit_test(neither_an_urgent_get_nor_an_outlier_costs_a_burst_its_turn),
        cmocka_unit_test(an_urgent_get_moves_ahead_alone),
        cmocka_unit_test(slow_loads_in_the_past_do_not_put_a_reader_behind_a_bulk_job),
        cmocka_unit_test(short_gets_pass_a_bulk_job_though_some_loads_are_slower_than_they_allow),
        cmocka_unit_test(a_load_that_lets_urgent_ones_go_first_outlasts_the_sources_timeout),
        cmocka_unit_test(more_patient_readers_who_join_a_load_do_not_put_it_back),
        cmocka_unit_test(refreshes_use_the_room_that_there_is_though_one_load_hangs),
        cmocka_unit_test(other_loads_fill_the_empty_places_of_readers_batches),
        cmocka_unit_test(a_reader_is_not_made_late_by_the_loads_that_fill_its_batch),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
