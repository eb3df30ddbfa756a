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
};

struct get {
    covey_load load;
    struct list waiting;
    micros deadline;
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
    queue_init(&model->queue, SLOTS, GREATER(scene.batch, 1), TIMEOUT);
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

static micros time_of(struct model *model, size_t keys) {
    micros time = model->scene.batch_time + (micros)keys * model->scene.key_time;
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
            model->in_time += model->now < get->deadline;
            model->refreshed += get->load.is_refresh;
            list_remove(&get->waiting);
        }
        queue_done(&model->queue, batch, model->now);
    }
    bool taken = queue_take(&model->queue, model->now, batch);
    model->ends[slot] = taken ? model->now + time_of(model, batch->count) : 0;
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
        run(model, 7 * SECOND);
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
    buried->load.wanted_until = model->now + 5 * SECOND;
    queue_reprioritize(&model->queue, &buried->load, model->now);
    model->scene.rate = 0;
    run(model, 100 * MS);
    assert_true(buried->load.started);
    free(model);
}

TEST(background_loads_are_bounded_in_size_and_in_time) {
    struct model *model = model_new((struct scene){.batch_time = 60 * SECOND});
    for (int n = 0; n < MOST_LOADS; n++)
        submit(model, 0);
    run(model, MS);
    assert_in_range(MOST_LOADS - model->dropped, 50000, 60000);
    run(model, TIMEOUT + MS);
    assert_int_equal(MOST_LOADS - model->dropped, 12);
    free(model);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(most_of_an_overloaded_sources_work_reaches_readers_in_time),
        cmocka_unit_test(without_overload_loads_start_in_order_and_so_again_after_it),
        cmocka_unit_test(a_fresh_miss_does_not_wait_behind_a_backlog),
        cmocka_unit_test(hung_background_loads_leave_slots_for_readers_who_may_promote_one),
        cmocka_unit_test(under_overload_a_key_that_gains_a_reader_is_served_and_so_are_refreshes),
        cmocka_unit_test(background_loads_are_bounded_in_size_and_in_time),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
