#include "unit/check.h"

#include "base/base64.h"
#include "base/keymap.h"
#include "base/log.h"
#include "base/names.h"
#include "base/random.h"
#include "base/timers.h"

#include <stdio.h>

TEST(quoting_leaves_nothing_that_could_forge_a_line) {
    assert_string_equal(quote(LITERAL("a\"b\\\n\0\xff\xc2\x9bé")).text,
                        "\"a\\\"b\\\\\\x0a\\x00\\xff\\xc2\\x9bé\"");
    char wide[500];
    memset(wide, 0x80, sizeof wide);
    assert_contains(quote(bytes_of(wide, sizeof wide)).text, "\\x80\"...");
}

TEST(only_the_case_of_letters_is_ignored) {
    assert_true(bytes_are_ignoring_case(covey_text("Az-1"), "aZ-1"));
    assert_false(bytes_are_ignoring_case(covey_text("@["), "`{"));
    assert_false(bytes_are_ignoring_case(covey_text("a"), "ab"));
    assert_true(starts_with_ignoring_case("HTTPS://host", "https://"));
    assert_false(starts_with_ignoring_case("HTTP", "https://"));
}

TEST(utf8_is_checked_strictly) {
    assert_true(bytes_are_utf8(LITERAL("a\0é€\xf0\x9f\x90\xa6")));
    const char *const bad[] = {"\xc0\xaf", "\xed\xa0\x80", "\xf4\x90\x80\x80", "\xe2\x82", "\x80"};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_false(bytes_are_utf8(covey_text(bad[i])));
}

TEST(a_message_that_is_cut_stays_utf8) {
    char text[1001] = "";
    for (int i = 0; i < 1000; i += 2)
        bytes_copy(text + i, LITERAL("é"));
    covey_error error;
    error_format(&error, COVEY_TIMEOUT, "%s", text);
    assert_true(bytes_are_utf8(covey_text(error.message)));
    assert_int_equal(strlen(error.message), sizeof error.message - 1);
}

static void keep_line(void *context, covey_log_level level, const char *line) {
    (void)level;
    snprintf(context, 64, "%s", line);
}

TEST(a_log_line_is_one_line_and_heeds_the_level) {
    char line[64] = "";
    struct log log = {keep_line, line, COVEY_LOG_INFO};
    LOG_NOTE(&log, "a%sb", "\r\n");
    LOG_TRACE(&log, "unwanted");
    assert_string_equal(line, "a  b");
}

TEST(names_are_sorted_and_kept_once) {
    covey_names *names = NULL;
    const char *const given[] = {"b", "c", "a", "b"};
    for (size_t i = 0; i < COUNT_OF(given); i++)
        assert_true(names_add(&names, covey_text(given[i])));
    assert_int_equal(covey_names_count(names), 3);
    assert_string_equal(covey_names_at(names, 0), "a");
    assert_string_equal(covey_names_at(names, 2), "c");
    assert_null(covey_names_at(names, 3));
    covey_names_destroy(names);
}

TEST(base64_matches_the_rfc_both_ways) {
    const char *const pairs[][2] = {{"f", "Zg=="}, {"fo", "Zm8="}, {"foobar", "Zm9vYmFy"}};
    struct buffer buffer = {0};
    for (size_t i = 0; i < COUNT_OF(pairs); i++) {
        base64_encode(&buffer, covey_text(pairs[i][0]));
        assert_bytes(buffer_bytes(&buffer), covey_text(pairs[i][1]));
        buffer_reset(&buffer);
        assert_true(base64_decode(&buffer, covey_text(pairs[i][1])));
        assert_bytes(buffer_bytes(&buffer), covey_text(pairs[i][0]));
        buffer_reset(&buffer);
    }
    assert_false(base64_decode(&buffer, covey_text("Z!")));
    buffer_free(&buffer);
}

TEST(timers_give_the_earliest_whatever_is_added_and_removed) {
    struct timer items[200];
    bool added[COUNT_OF(items)] = {0};
    struct timers timers = {0};
    uint64_t random = 1;
    for (int step = 0; step < 20000; step++) {
        size_t i = random_next(&random) % COUNT_OF(items);
        if (timers.first && step % 5 == 0)
            i = (size_t)(timers.first - items);
        if (added[i])
            timers_remove(&timers, &items[i]);
        else
            timers_add(&timers, &items[i], (micros)(random_next(&random) % 1000));
        added[i] = !added[i];
        micros earliest = NEVER;
        for (i = 0; i < COUNT_OF(items); i++)
            earliest = added[i] ? LESSER(earliest, items[i].due) : earliest;
        assert_int_equal(timers_next(&timers), earliest);
    }
}

TEST(a_keymap_tells_apart_keys_with_one_hash_and_ends_empty) {
    struct keyed items[1000];
    int keys[COUNT_OF(items)];
    struct keymap map = {0};
    for (int i = 0; i < (int)COUNT_OF(items); i++) {
        keys[i] = i;
        items[i] = (struct keyed){.hash = (uint64_t)i / 2, .key = bytes_of(&keys[i], sizeof(int))};
        keymap_add(&map, &items[i]);
    }
    for (size_t i = 0; i < COUNT_OF(items); i++) {
        assert_ptr_equal(keymap_find(&map, items[i].hash, items[i].key), &items[i]);
        keymap_remove(&map, &items[i]);
        assert_null(keymap_find(&map, items[i].hash, items[i].key));
    }
    assert_null(map.buckets);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(quoting_leaves_nothing_that_could_forge_a_line),
        cmocka_unit_test(only_the_case_of_letters_is_ignored),
        cmocka_unit_test(utf8_is_checked_strictly),
        cmocka_unit_test(a_message_that_is_cut_stays_utf8),
        cmocka_unit_test(a_log_line_is_one_line_and_heeds_the_level),
        cmocka_unit_test(names_are_sorted_and_kept_once),
        cmocka_unit_test(base64_matches_the_rfc_both_ways),
        cmocka_unit_test(timers_give_the_earliest_whatever_is_added_and_removed),
        cmocka_unit_test(a_keymap_tells_apart_keys_with_one_hash_and_ends_empty),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
