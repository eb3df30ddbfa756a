/* A warning of a bad conversion quotes the text, and does not say where that came from. It may be a
 * row's, as in `SELECT flag = 1` with an empty flag, and that does no harm. It may be the key, or a
 * piece that the query has cut from the key. To tell them apart, the query runs once more with a
 * marker in the key. What is then quoted with the marker is what the query converts of the key. */
#include "source/mysql_warnings.h"

#include <ctype.h>
#include <mysqld_error.h>
#include <stdlib.h>

#define MARKER "qz"

enum {
    MOST_WARNINGS = 65535,   /* that the protocol can count */
    LONGEST_PLAIN_TEXT = 64, /* messages cut longer ones */
};

struct warnings {
    MYSQL_RES *list;
    bool are_partial; /* the server has kept only the first */
};

struct conversion {
    const char *message;
    covey_bytes text; /* as the message quotes it */
};

/* The message of the next warning with one of the numbers, or NULL. */
static const char *next_warning(const struct warnings *warnings, long number, long other_number) {
    for (MYSQL_ROW row; warnings->list && (row = mysql_fetch_row(warnings->list));) {
        long found = mysql_num_fields(warnings->list) >= 3 && row[1] ? strtol(row[1], NULL, 10) : 0;
        if ((found == number || found == other_number) && row[2])
            return row[2];
    }
    return NULL;
}

static void rewind_warnings(const struct warnings *warnings) {
    if (warnings->list)
        mysql_data_seek(warnings->list, 0);
}

static bool next_conversion(const struct warnings *warnings, struct conversion *conversion) {
    conversion->message =
        next_warning(warnings, ER_TRUNCATED_WRONG_VALUE, ER_TRUNCATED_WRONG_VALUE_FOR_FIELD);
    if (!conversion->message)
        return false;
    const char *opening = strchr(conversion->message, '\'');
    const char *text = opening ? opening + 1 : conversion->message;
    conversion->text = bytes_of(text, strcspn(text, "'"));
    return true;
}

/* The caller frees the list in any case. */
static covey_status read_warnings(const struct job *job, struct my_session *session, unsigned count,
                                  struct warnings *warnings, covey_error *error) {
    *warnings = (struct warnings){0};
    if (count == 0)
        return COVEY_OK;
    covey_status status = my_run(job, session, "SHOW WARNINGS LIMIT 65535", &warnings->list, error);
    if (status != COVEY_OK)
        return status;
    warnings->are_partial = count == MOST_WARNINGS || mysql_num_rows(warnings->list) < count;
    const char *cut =
        next_warning(warnings, ER_CUT_VALUE_GROUP_CONCAT, ER_WARN_ALLOWED_PACKET_OVERFLOWED);
    return cut ? FAIL(error, COVEY_SOURCE_ERROR, "%s", cut) : COVEY_OK;
}

typedef bool text_test(covey_bytes quoted, covey_bytes value);

/* The message of the first conversion whose text passes the test, or NULL. */
static const char *find_conversion(const struct warnings *warnings, text_test *test,
                                   covey_bytes value) {
    rewind_warnings(warnings);
    for (struct conversion conversion; next_conversion(warnings, &conversion);) {
        if (test(conversion.text, value))
            return conversion.message;
    }
    return NULL;
}

static bool is_anything(covey_bytes quoted, covey_bytes value) {
    (void)quoted;
    (void)value;
    return true;
}

static bool contains(covey_bytes quoted, covey_bytes value) {
    return memmem(quoted.data, quoted.size, value.data, value.size) != NULL;
}

/* An empty text can only be an empty piece of a key. Any other may be that piece in disguise. */
static bool may_be_piece(covey_bytes quoted, covey_bytes piece) {
    return quoted.size > 0 || piece.size == 0;
}

/* Puts the marker at both ends, and wherever the query might cut the part. */
static void put_marked(struct buffer *marked, covey_bytes part) {
    const uint8_t *data = part.data;
    buffer_print(marked, MARKER);
    for (size_t i = 0; i < part.size; i++) {
        buffer_append(marked, &data[i], 1);
        if (ispunct(data[i]) || data[i] == ' ' || i + 1 == part.size)
            buffer_print(marked, MARKER);
    }
}

/* Copies a quoted text without the markers. False if it has none. */
static bool remove_markers(covey_bytes quoted, char *text, size_t capacity, covey_bytes *piece) {
    const char *data = quoted.data;
    size_t size = 0;
    bool is_marked = false;
    for (size_t i = 0; i < quoted.size && size < capacity;) {
        bool is_marker = strncasecmp(&data[i], MARKER, strlen(MARKER)) == 0;
        if (!is_marker)
            text[size++] = data[i];
        i += is_marker ? strlen(MARKER) : 1;
        is_marked |= is_marker;
    }
    *piece = bytes_of(text, size);
    return is_marked;
}

/* Gives the message of a warning that was the part's, or NULL. */
static const char *compare_runs(const struct warnings *real, const struct warnings *marked,
                                covey_bytes part) {
    static const char unknown[] = "the query gave too many warnings to tell if one is the key's";
    rewind_warnings(marked);
    for (struct conversion conversion; next_conversion(marked, &conversion);) {
        char text[MYSQL_ERRMSG_SIZE];
        covey_bytes piece;
        if (!remove_markers(conversion.text, text, sizeof text, &piece))
            continue;
        const char *message =
            find_conversion(real, bytes_equal(piece, part) ? bytes_equal : may_be_piece, piece);
        if (message || real->are_partial)
            return message ? message : unknown;
    }
    return marked->are_partial ? unknown : NULL;
}

static covey_status judge_part(const struct job *job, struct my_session *session,
                               MYSQL_STMT *statement, struct key_parts key, size_t index,
                               const struct warnings *real, covey_error *error) {
    covey_bytes part = key.items[index];
    struct buffer text = {0};
    put_marked(&text, part);
    if (text.failed) {
        buffer_free(&text);
        return FAIL_MEMORY(error);
    }
    key.items[index] = buffer_bytes(&text);
    struct my_result result;
    my_result_begin(&result, job, session, statement, key.items);
    while (my_result_next(&result))
        continue;
    covey_status status = my_result_end(&result, error);
    buffer_free(&text);
    if (result.is_outdated)
        return error->status = COVEY_UNAVAILABLE;

    struct warnings marked = {0};
    const char *message = NULL;
    if (status == COVEY_SOURCE_ERROR) { /* so the server does more than warn of a bad key */
        message = find_conversion(real, bytes_equal, part);
        status = COVEY_OK;
    } else if (status == COVEY_OK && (status = read_warnings(job, session, result.warnings, &marked,
                                                             error)) == COVEY_OK) {
        message = compare_runs(real, &marked, part);
    }
    mysql_free_result(marked.list);
    return message ? FAIL(error, COVEY_SOURCE_ERROR, "%s", message) : status;
}

/* An integer is a good number, though it may be a bad date. */
static bool may_have_warned(const struct warnings *warnings, covey_bytes part) {
    if (key_part_is_integer(part, &(long long){0}))
        return find_conversion(warnings, contains, part) != NULL;
    return warnings->are_partial || find_conversion(warnings, is_anything, part);
}

covey_status my_judge_warnings(const struct job *job, struct my_session *session,
                               MYSQL_STMT *statement, const struct key_parts *key, unsigned count,
                               covey_error *error) {
    struct warnings warnings;
    covey_status status = read_warnings(job, session, count, &warnings, error);
    for (size_t i = 0; i < key->count && count > 0 && status == COVEY_OK; i++) {
        if (may_have_warned(&warnings, key->items[i]))
            status = judge_part(job, session, statement, *key, i, &warnings, error);
    }
    mysql_free_result(warnings.list);
    return status;
}

static bool is_quoted_unchanged(covey_bytes value) {
    const uint8_t *data = value.data;
    bool is_plain = value.size <= LONGEST_PLAIN_TEXT;
    for (size_t i = 0; is_plain && i < value.size; i++)
        is_plain = data[i] > ' ' && data[i] <= '~' && data[i] != '\'' && data[i] != '\\';
    return is_plain;
}

covey_status my_judge_batch_warnings(const struct job *job, struct my_session *session,
                                     const covey_bytes *values, size_t value_count, unsigned count,
                                     covey_error *error) {
    struct warnings warnings;
    covey_status status = read_warnings(job, session, count, &warnings, error);
    for (size_t i = 0; i < value_count && count > 0 && status == COVEY_OK; i++) {
        text_test *test = is_quoted_unchanged(values[i]) ? bytes_equal : is_anything;
        if (warnings.are_partial || find_conversion(&warnings, test, values[i]))
            status = FAIL(error, COVEY_SOURCE_ERROR, "a warning may be about one of the keys");
    }
    mysql_free_result(warnings.list);
    return status;
}
