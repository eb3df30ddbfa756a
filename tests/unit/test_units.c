#include "unit/check.h"

#include "base/units.h"

static void check_size(const char *text, uint64_t expected) {
    uint64_t size = 1;
    assert_true(units_read_size(text, &size));
    assert_int_equal(size, expected);
}

static void check_duration(const char *text, micros expected) {
    micros duration = 1;
    assert_true(units_read_duration(text, &duration));
    assert_int_equal(duration, expected);
}

TEST(sizes_are_decimal_with_a_b_and_binary_otherwise) {
    check_size("64MB", 64000000);
    check_size("64 mb", 64000000);
    check_size("64 MiB", 64 * MIB);
    check_size("64Mi", 64 * MIB);
    check_size("64m", 64 * MIB);
    check_size(" 1.5GiB\n", 1536 * MIB);
    check_size("0.1kB", 100);
    check_size(".5k", 512);
    check_size("2T", UINT64_C(2) << 40);
    check_size("1_000", 1000);
    check_size("12 bytes", 12);
    check_size("18446744073709551615", UINT64_MAX);
}

TEST(malformed_and_overflowing_sizes_are_refused) {
    const char *const wrong[] = {"",      "MB",     "-1",          "1e6",
                                 "1.5",   "1,5GB",  "1 000",       "64MBs",
                                 "1.MB",  "1__0",   "64MiB/s",     "1GiB512MiB",
                                 "0x100", "64 MiX", "16777216TiB", "18446744073709551616"};
    uint64_t size = 7;
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        assert_false(units_read_size(wrong[i], &size));
    assert_int_equal(size, 7);
}

TEST(a_rate_may_say_per_second) {
    uint64_t size;
    assert_true(units_read_rate("8MB/s", &size));
    assert_int_equal(size, 8000000);
    assert_true(units_read_rate("8MiB", &size));
    assert_int_equal(size, 8 * MIB);
    assert_false(units_read_rate("8MB/min", &size));
    assert_false(units_read_rate("8Mbit/s", &size));
}

TEST(durations_take_fractions_and_falling_units) {
    check_duration("90s", 90 * SECOND);
    check_duration("1.5m", 90 * SECOND);
    check_duration("250ms", 250 * MILLISECOND);
    check_duration("0.29s", 290 * MILLISECOND);
    check_duration("1h30m", 5400 * SECOND);
    check_duration("1d 1s", 86401 * SECOND);
    check_duration("1w", 604800 * SECOND);
    check_duration("2 weeks 1d", 1296000 * SECOND);
    check_duration("5 Minutes", 300 * SECOND);
    check_duration("0", 0);
    check_duration("0s", 0);
}

TEST(durations_that_could_be_misread_are_refused) {
    const char *const wrong[] = {"",     "30", "1h30", "1h0",  "30m1h", "1s1s",     "1M",
                                 "1,5m", "s",  "-1s",  "1d1w", "never", "20000000d"};
    micros duration = 7;
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        assert_false(units_read_duration(wrong[i], &duration));
    assert_int_equal(duration, 7);
}

TEST(counts_are_whole) {
    uint64_t count;
    assert_true(units_read_count("100_000", &count));
    assert_int_equal(count, 100000);
    assert_false(units_read_count("10.000", &count));
    assert_false(units_read_count("10,000", &count));
    assert_false(units_read_count("10k", &count));
    assert_false(units_read_count("", &count));
}

TEST(a_percentage_needs_its_sign) {
    double share;
    assert_true(units_read_percentage("12.5 %", &share));
    assert_true(share == 0.125);
    assert_true(units_read_percentage("0", &share));
    assert_true(share == 0);
    assert_false(units_read_percentage("0.1", &share));
    assert_false(units_read_percentage("10", &share));
    assert_false(units_read_percentage("10%%", &share));
}

TEST(amounts_are_written_exactly) {
    assert_string_equal(units_write_size(64 * MIB).text, "64MiB");
    assert_string_equal(units_write_size(UINT64_MAX).text, "18446744073709551615B");
    assert_string_equal(units_write_size(0).text, "0");
    assert_string_equal(units_write_duration(90 * SECOND).text, "90s");
    assert_string_equal(units_write_duration(600 * SECOND).text, "10m");
    assert_string_equal(units_write_duration(NEVER).text, "never");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_decimal_with_a_b_and_binary_otherwise),
        cmocka_unit_test(malformed_and_overflowing_sizes_are_refused),
        cmocka_unit_test(a_rate_may_say_per_second),
        cmocka_unit_test(durations_take_fractions_and_falling_units),
        cmocka_unit_test(durations_that_could_be_misread_are_refused),
        cmocka_unit_test(counts_are_whole),
        cmocka_unit_test(a_percentage_needs_its_sign),
        cmocka_unit_test(amounts_are_written_exactly),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
