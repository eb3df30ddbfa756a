/* A warning of a bad conversion quotes the text, and does not say where that came from. It may be a
 * row's, as in `SELECT flag = 1` with an empty flag, and that does no harm. It may be the key's.
 *
 * If it looks like the key's, the query runs once more with a marker after the key. As a number or
 * a date that is the same key, so the server warns again and quotes the marker; as text it is
 * another.
 *
 * A function may make anything of the key. Then only an empty text can be shown to be a row's, by
 * markers that leave no piece of the key empty. */
#include "source/mysql_warnings.h"

#include "source/mysql_in_list.h"

#include <ctype.h>
#include <mysqld_error.h>
#include <stdlib.h>

#define MARKER "qz"

enum {
    RESULT_INCOMPLETE = 1931, /* MariaDB's headers have had two names for it */
    MOST_WARNINGS = 65535,    /* that the protocol can count */
    LONGEST_PLAIN_TEXT = 64,  /* messages cut longer ones */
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
    rewind_warnings(warnings);
    cut = cut ? cut : next_warning(warnings, RESULT_INCOMPLETE, RESULT_INCOMPLETE);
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

static bool is_quoted_unchanged(covey_bytes value) {
    const uint8_t *data = value.data;
    bool is_plain = value.size <= LONGEST_PLAIN_TEXT;
    for (size_t i = 0; is_plain && i < value.size; i++)
        is_plain = data[i] > ' ' && data[i] <= '~' && data[i] != '\'' && data[i] != '\\';
    return is_plain;
}

static bool is_not_empty(covey_bytes quoted, covey_bytes value) {
    (void)value;
    return quoted.size > 0;
}

static bool may_be_whole(covey_bytes quoted, covey_bytes part) {
    if (is_quoted_unchanged(part))
        return bytes_equal_ignoring_case(quoted, part);
    unsigned char first = *(const unsigned char *)part.data;
    return !isalnum(first) ||
           bytes_equal_ignoring_case(bytes_of(quoted.data, LESSER(quoted.size, 1)),
                                     bytes_of(part.data, 1));
}

enum probe {
    PROBE_WHOLE,      /* is the part converted? */
    PROBE_LAST_PIECE, /* is an empty piece at its end? */
    PROBE_ANY_PIECE,  /* or at its start, or wherever the query might cut it? */
};

static void put_marked(struct buffer *marked, covey_bytes part, enum probe probe) {
    bool in_pieces = probe == PROBE_ANY_PIECE;
    const uint8_t *data = part.data;
    buffer_print(marked, "%s", in_pieces ? MARKER : "");
    for (size_t i = 0; i < part.size; i++) {
        buffer_append(marked, &data[i], 1);
        if (in_pieces && i + 1 < part.size && (ispunct(data[i]) || data[i] == ' '))
            buffer_print(marked, MARKER);
    }
    buffer_print(marked, MARKER);
}

/* Whether the run with markers shows that the query converts the part, or an empty piece of it. */
static bool quotes_marker(const struct warnings *marked, enum probe probe) {
    rewind_warnings(marked);
    for (struct conversion conversion; next_conversion(marked, &conversion);) {
        covey_bytes text = conversion.text;
        bool is_only_marker = text.size > 0 && strspn(text.data, MARKER "QZ") >= text.size;
        if (probe != PROBE_WHOLE ? is_only_marker : strcasestr(conversion.message, MARKER) != NULL)
            return true;
    }
    return marked->are_partial;
}

/* Sets `*is_converted` unless it has shown that the query does not convert that part. */
static covey_status run_marked(const struct job *job, struct my_session *session,
                               MYSQL_STMT *statement, struct key_parts key, size_t index,
                               enum probe probe, bool *is_converted, covey_error *error) {
    struct buffer text = {0};
    put_marked(&text, key.items[index], probe);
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
    *is_converted =
        status == COVEY_SOURCE_ERROR && probe == PROBE_WHOLE; /* it does more than warn */
    if (status != COVEY_OK)
        return status == COVEY_SOURCE_ERROR ? COVEY_OK : status;
    struct warnings marked;
    status = read_warnings(job, session, result.warnings, &marked, error);
    *is_converted = quotes_marker(&marked, probe);
    mysql_free_result(marked.list);
    return status;
}

/* An integer is a good number, though it may be a bad date. A message leaves out the marker of a
 * long key, or of one with NUL. */
static covey_status judge_part(const struct job *job, struct my_session *session,
                               MYSQL_STMT *statement, const struct key_parts *key, size_t index,
                               const struct warnings *real, covey_error *error) {
    covey_bytes part = key->items[index];
    bool is_whole =
        query_compares_whole_key(job->settings->query, my_has_backslash_escapes(session));
    const char *sure = is_whole ? NULL : find_conversion(real, is_not_empty, part);
    const char *suspect = find_conversion(real, is_whole ? may_be_whole : is_anything, part);
    if (!suspect && real->are_partial && !key_part_is_integer(part, &(long long){0}))
        suspect = "the query gave too many warnings to tell if one is the key's";
    if (is_whole && (part.size > LONGEST_PLAIN_TEXT || memchr(part.data, '\0', part.size)))
        sure = suspect;
    bool is_converted = false;
    covey_status status = COVEY_OK;
    for (enum probe probe = is_whole ? PROBE_WHOLE : PROBE_LAST_PIECE;
         probe <= (is_whole ? PROBE_WHOLE : PROBE_ANY_PIECE) && suspect && !sure && !is_converted &&
         status == COVEY_OK;
         probe++)
        status = run_marked(job, session, statement, *key, index, probe, &is_converted, error);
    return status == COVEY_OK && (sure || is_converted)
               ? FAIL(error, COVEY_SOURCE_ERROR, "%s", sure ? sure : suspect)
               : status;
}

covey_status my_judge_warnings(const struct job *job, struct my_session *session,
                               MYSQL_STMT *statement, const struct key_parts *key, unsigned count,
                               covey_error *error) {
    struct warnings warnings;
    covey_status status = read_warnings(job, session, count, &warnings, error);
    for (size_t i = 0; i < key->count && count > 0 && status == COVEY_OK; i++)
        status = judge_part(job, session, statement, key, i, &warnings, error);
    mysql_free_result(warnings.list);
    return status;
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
