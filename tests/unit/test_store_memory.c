/* What a store takes from the system, with the host's malloc. It is not built under a sanitizer,
 * which adds memory of its own. */
#include "unit/store_rig.h"

#include "base/random.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define GIB ((uint64_t)1 << 30)

enum { KEY = sizeof(int) };

static size_t resident(void) {
    char line[128];
    FILE *file = fopen("/proc/self/statm", "r");
    assert_non_null(fgets(line, sizeof line, file));
    fclose(file);
    return strtoul(strchr(line, ' '), NULL, 10) * (size_t)sysconf(_SC_PAGESIZE);
}

static size_t allowed(size_t payload, size_t entries) {
    return payload + payload / 50 + 28 * entries;
}

/* Values from `least` to `most` bytes, until they make up about `bytes`. Returns their payload. */
static size_t write_sizes(struct store_rig *rig, int *key, size_t least, size_t most,
                          size_t bytes) {
    uint64_t random = (uint64_t)*key;
    size_t payload = 0;
    for (size_t entries = 0; allowed(payload, entries) < bytes; entries++) {
        size_t size = least + random_next(&random) % (most - least + 1);
        store_put_until(rig, (*key)++, size, NEVER);
        payload += KEY + size;
    }
    return payload;
}

TEST(an_entry_takes_its_payload_and_2_percent_and_28_bytes) {
    static const size_t sizes[][2] = {
        {13, 13},       {53, 53},       {112, 112},      {113, 113}, {256, 256},
        {0, 500},       {1016, 1016},   {4116, 4116},    {0, 20000}, {32763, 32763},
        {33000, 33000}, {20000, 90000}, {300000, 300000}};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        struct store_rig rig;
        int key = 0;
        size_t bytes = sizes[i][1] < 200 ? 32 * MIB : 192 * MIB;
        store_rig_open(&rig, (struct store_limits){0});
        write_sizes(&rig, &key, sizes[i][0], sizes[i][1], bytes / 2);
        store_settle(&rig, 0);
        size_t before = resident();
        write_sizes(&rig, &key, sizes[i][0], sizes[i][1], bytes);
        store_settle(&rig, 0);
        /* Each shard has a page and two segments of its table that are partly used. */
        assert_in_range(resident() - before, bytes / 2, bytes + 256 * KIB);
        store_destroy(rig.store);
    }
}

TEST(the_holes_that_overwrites_leave_are_gone_once_writes_cease) {
    enum { COUNT = 60000 };
    static size_t sizes[COUNT];
    memset(sizes, 0, sizeof sizes);
    size_t before = resident();
    size_t payload = 0;
    uint64_t random = 1;
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    for (int write = 0; write < 4 * COUNT; write++) {
        int key = write < COUNT ? write : (int)(random_next(&random) % COUNT);
        payload -= sizes[key];
        payload += sizes[key] = KEY + 200 + random_next(&random) % 1800;
        store_put_until(&rig, key, sizes[key] - KEY, NEVER);
    }
    store_settle(&rig, 0);
    assert_in_range(resident() - before, payload, allowed(payload, COUNT) + MIB);
    store_destroy(rig.store);
}

TEST(many_small_stores_keep_to_their_budgets_together) {
    static struct store_rig rigs[100];
    size_t before = resident();
    for (size_t i = 0; i < COUNT_OF(rigs); i++) {
        store_rig_open(&rigs[i], (struct store_limits){.bytes = MIB});
        write_sizes(&rigs[i], &(int){0}, 3000, 5000, 3 * MIB);
        store_settle(&rigs[i], 0);
    }
    assert_in_range(resident() - before, 0, COUNT_OF(rigs) * (MIB + MIB / 20 + 48 * KIB));
    for (size_t i = 0; i < COUNT_OF(rigs); i++)
        store_destroy(rigs[i].store);
}

/* Hits on some of the latest keys, so that eviction leaves holes all over the pages. */
static void scatter_hits(struct store_rig *rig, int last, int one_in) {
    for (int key = last - (int)store_entries(rig->store); key < last; key += one_in)
        store_get(rig, key);
}

TEST(pages_move_between_sizes) {
    static const size_t sizes[][2] = {{100, 100}, {1000, 1000},     {0, 600},  {9000, 11000},
                                      {60, 60},   {100000, 100000}, {0, 8000}, {20000, 60000}};
    const size_t budget = 64 * MIB;
    size_t before = resident();
    struct store_rig rig;
    int key = 0;
    store_rig_open(&rig, (struct store_limits){.bytes = budget});
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        for (int part = 0; part < 5; part++) {
            write_sizes(&rig, &key, sizes[i][0], sizes[i][1], budget / 4);
            scatter_hits(&rig, key, 7);
            assert_in_range(resident() - before, 0, budget + budget / 20 + 24 * MIB);
            store_settle(&rig, 0);
            assert_in_range(resident() - before, 0, budget + budget / 20 + 8 * MIB);
        }
        assert_in_range(store_bytes(rig.store), budget - budget / 20, budget);
    }
    store_destroy(rig.store);
    assert_in_range(resident(), 0, before + 2 * MIB);
}

TEST(a_cut_budget_is_followed_whatever_is_left) {
    static const size_t sizes[] = {100, 4000, 32764, 70000};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        const size_t budget = 32 * MIB;
        size_t before = resident();
        struct store_rig rig;
        int key = 0;
        store_rig_open(&rig, (struct store_limits){0});
        write_sizes(&rig, &key, sizes[i], sizes[i], 4 * budget);
        scatter_hits(&rig, key, 4);
        store_set_limits(rig.store, &(struct store_limits){.bytes = budget});
        store_settle(&rig, 0);
        assert_in_range(resident() - before, 0, budget + budget / 20 + 3 * MIB);
        assert_in_range(store_bytes(rig.store), budget * 85 / 100, budget);
        store_clear(&rig);
        store_settle(&rig, 0);
        assert_in_range(resident(), 0, before + MIB);
        store_destroy(rig.store);
    }
}

TEST(small_writes_give_back_what_large_entries_leave_with_no_sweep) {
    const size_t budget = 128 * MIB;
    size_t before = resident();
    struct store_rig rig;
    int key = 0;
    store_rig_open(&rig, (struct store_limits){.bytes = budget});
    write_sizes(&rig, &key, 40000, 40000, budget);
    scatter_hits(&rig, key, 2);
    write_sizes(&rig, &key, 4000, 4000, budget / 2);
    assert_in_range(resident() - before, 0, budget + budget / 20 + 16 * MIB);
    store_destroy(rig.store);
}

TEST(the_table_shrinks_during_a_slow_expiry_scan) {
    size_t before = resident();
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    for (int key = 0; key < 1000000; key++)
        store_put_until(&rig, key, 0, key % 1000 ? NEVER : SECOND);
    store_sweep(rig.store, SECOND, &rig.sink);
    for (int key = 0; key < 1000000; key++) {
        if (key % 1000)
            store_delete(&rig, key);
    }
    for (int pass = 0; pass < 5; pass++) {
        while (store_sweep(rig.store, SECOND, &rig.sink))
            continue;
    }
    assert_in_range(resident(), 0, before + 3 * MIB);
    store_settle(&rig, SECOND);
    assert_int_equal(store_entries(rig.store), 0);
    store_destroy(rig.store);
}

TEST(a_budget_past_64_gib_is_kept) {
    enum { SIZE = 60 * MIB, COUNT = 70 * GIB / SIZE };
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){.bytes = 66 * GIB});
    for (int key = 0; key < COUNT; key++) {
        /* The value is never touched, and so takes address space alone. */
        covey_value *entry = malloc(sizeof *entry + KEY + SIZE);
        assert_non_null(entry);
        *entry =
            (covey_value){{.expires = NEVER}, .references = 1, .value_size = SIZE, .key_size = KEY};
        uint64_t hash = store_hash(rig.store, bytes_copy(entry->bytes, bytes_of(&key, KEY)));
        assert_true(shard_insert(store_shard_of(rig.store, hash), hash, entry, false));
        store_trim(rig.store, entry_cost(entry), &rig.sink);
        covey_value_release(entry);
    }
    assert_in_range(store_bytes(rig.store), 66 * GIB - 65 * MIB, 66 * GIB);
    assert_int_equal(store_entries(rig.store) + rig.removed[COVEY_EVICTED], COUNT);
    store_destroy(rig.store);
}

/* As each shard of a group of 72 GiB does. */
TEST(one_shard_holds_over_2_gib_of_small_entries) {
    enum { SIZE = 30000, COUNT = 72 * GIB / STORE_SHARDS / SIZE };
    struct store_rig rig;
    store_rig_open_with(&rig, 1, (struct store_limits){.bytes = 72 * GIB});
    store_fill(&rig, 0, COUNT, SIZE);
    assert_int_equal(store_held(&rig, 0, COUNT), COUNT);
    store_destroy(rig.store);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_entry_takes_its_payload_and_2_percent_and_28_bytes),
        cmocka_unit_test(the_holes_that_overwrites_leave_are_gone_once_writes_cease),
        cmocka_unit_test(many_small_stores_keep_to_their_budgets_together),
        cmocka_unit_test(pages_move_between_sizes),
        cmocka_unit_test(a_cut_budget_is_followed_whatever_is_left),
        cmocka_unit_test(small_writes_give_back_what_large_entries_leave_with_no_sweep),
        cmocka_unit_test(the_table_shrinks_during_a_slow_expiry_scan),
        cmocka_unit_test(a_budget_past_64_gib_is_kept),
        cmocka_unit_test(one_shard_holds_over_2_gib_of_small_entries),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
