#include "base/units.h"

#include "base/bytes.h"

#include <inttypes.h>
#include <stdio.h>

#define BLANKS " \t\r\n"
#define LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"

struct unit {
    uint64_t scale;
    const char *names[5]; /* the first is the one that is written */
};

/* Each table runs from its largest unit down, and ends with a scale of 0. */
static const struct unit binary_sizes[] = {
    {UINT64_C(1) << 40, {"TiB", "Ti", "T"}}, {UINT64_C(1) << 30, {"GiB", "Gi", "G"}},
    {UINT64_C(1) << 20, {"MiB", "Mi", "M"}}, {UINT64_C(1) << 10, {"KiB", "Ki", "K"}},
    {1, {"B", "byte", "bytes", ""}},         {0},
};

static const struct unit decimal_sizes[] = {
    {1000000000000, {"TB"}}, {1000000000, {"GB"}}, {1000000, {"MB"}}, {1000, {"kB"}}, {0},
};

static const struct unit durations[] = {
    {604800 * SECOND, {"w", "wk", "wks", "week", "weeks"}},
    {86400 * SECOND, {"d", "day", "days"}},
    {3600 * SECOND, {"h", "hr", "hrs", "hour", "hours"}},
    {60 * SECOND, {"m", "min", "mins", "minute", "minutes"}},
    {SECOND, {"s", "sec", "secs", "second", "seconds"}},
    {MILLISECOND, {"ms", "msec", "msecs", "millisecond", "milliseconds"}},
    {1, {"us"}},
    {0},
};

struct number {
    uint64_t whole;
    double fraction;
};

static const char *skip_blanks(const char *at) {
    return at + strspn(at, BLANKS);
}

static bool is_digit(char c) {
    return c >= '0' && c <= '9';
}

/* Reads a number and the blanks on both sides of it. */
static bool take_number(const char **text, struct number *number) {
    const char *at = skip_blanks(*text);
    *number = (struct number){0};
    if (!is_digit(at[*at == '.']))
        return false;
    for (; is_digit(*at); at += at[1] == '_' && is_digit(at[2]) ? 2 : 1) {
        if (__builtin_mul_overflow(number->whole, 10, &number->whole) ||
            __builtin_add_overflow(number->whole, *at - '0', &number->whole))
            return false;
    }
    if (*at == '.' && is_digit(at[1])) {
        double place = 1;
        for (at++; is_digit(*at); at++) {
            place /= 10;
            number->fraction += (*at - '0') * place;
        }
    }
    *text = skip_blanks(at);
    return true;
}

static bool is_zero(struct number number) {
    return number.whole == 0 && number.fraction == 0;
}

/* Reads a unit and the blanks after it. Returns its scale, or 0 if it is not in the table. */
static uint64_t take_unit(const char **text, const struct unit *unit) {
    size_t size = strspn(*text, LETTERS);
    for (; unit->scale; unit++) {
        for (size_t i = 0; i < COUNT_OF(unit->names) && unit->names[i]; i++) {
            if (bytes_are_ignoring_case(bytes_of(*text, size), unit->names[i])) {
                *text = skip_blanks(*text + size);
                return unit->scale;
            }
        }
    }
    return 0;
}

static bool add_scaled(uint64_t *sum, struct number number, uint64_t scale) {
    uint64_t whole;
    uint64_t rounded = (uint64_t)(number.fraction * (double)scale * 2 + 1) / 2;
    return scale && !__builtin_mul_overflow(number.whole, scale, &whole) &&
           !__builtin_add_overflow(*sum, whole, sum) && !__builtin_add_overflow(*sum, rounded, sum);
}

bool units_read_count(const char *text, uint64_t *count) {
    struct number number;
    /* No point at all: to many people 10.000 is ten thousand. */
    if (strchr(text, '.') || !take_number(&text, &number) || *text)
        return false;
    *count = number.whole;
    return true;
}

static bool read_size(const char *text, bool per_second, uint64_t *size) {
    struct number number;
    if (!take_number(&text, &number))
        return false;
    uint64_t scale = take_unit(&text, decimal_sizes);
    if (!scale)
        scale = take_unit(&text, binary_sizes);
    if (per_second && strncmp(text, "/s", 2) == 0)
        text = skip_blanks(text + 2);
    uint64_t sum = 0;
    if (*text || (scale == 1 && number.fraction > 0) || !add_scaled(&sum, number, scale))
        return false;
    *size = sum;
    return true;
}

bool units_read_size(const char *text, uint64_t *size) {
    return read_size(text, false, size);
}

bool units_read_rate(const char *text, uint64_t *size) {
    return read_size(text, true, size);
}

bool units_read_duration(const char *text, micros *duration) {
    uint64_t sum = 0;
    uint64_t previous = UINT64_MAX;
    do {
        struct number number;
        if (!take_number(&text, &number))
            return false;
        if (!*text && is_zero(number) && previous == UINT64_MAX)
            break;
        bool maybe_months = *text == 'M' && strspn(text, LETTERS) == 1;
        uint64_t scale = take_unit(&text, durations);
        if (maybe_months || scale >= previous || !add_scaled(&sum, number, scale))
            return false;
        previous = scale;
    } while (*text);
    if (sum >= NEVER)
        return false;
    *duration = (micros)sum;
    return true;
}

bool units_read_percentage(const char *text, double *share) {
    struct number number;
    if (!take_number(&text, &number))
        return false;
    if (*text == '%' ? *skip_blanks(text + 1) != '\0' : *text || !is_zero(number))
        return false;
    *share = ((double)number.whole + number.fraction) / 100;
    return true;
}

static struct amount write_amount(uint64_t value, const struct unit *unit) {
    struct amount amount = {"0"};
    while (value % unit->scale)
        unit++;
    if (value)
        snprintf(amount.text, sizeof amount.text, "%" PRIu64 "%s", value / unit->scale,
                 unit->names[0]);
    return amount;
}

struct amount units_write_size(uint64_t size) {
    return write_amount(size, binary_sizes);
}

struct amount units_write_duration(micros duration) {
    return duration >= NEVER ? (struct amount){"never"}
                             : write_amount((uint64_t)duration, durations);
}
