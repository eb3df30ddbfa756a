#include "source/mysql_in_list.h"

#include "base/bytes.h"
#include "base/status.h"

#include <ctype.h>
#include <stdlib.h>

/* The tokens that have not been read yet. They are read from the last to the first. */
struct tokens {
    covey_bytes *items;
    size_t count;
};

static bool is_in_word(char c) {
    return isalnum((unsigned char)c) || c == '_' || c == '$' || (unsigned char)c >= 0x80;
}

static bool is_comment(const char *at) {
    bool is_run_by_server = strncmp(at, "/*!", 3) == 0 || strncmp(at, "/*M!", 4) == 0;
    return strncmp(at, "/*", 2) == 0 && !is_run_by_server;
}

static const char *skip_spaces_and_comments(const char *at) {
    for (;;) {
        const char *end;
        if (isspace((unsigned char)*at))
            at++;
        else if (*at == '#' || (strncmp(at, "--", 2) == 0 && (unsigned char)at[2] <= ' '))
            at += strcspn(at, "\n");
        else if (is_comment(at) && (end = strstr(at + 2, "*/")))
            at = end + 2;
        else
            return at;
    }
}

static const char *skip_token(const char *at, bool has_backslash_escapes) {
    char first = *at++;
    while (is_in_word(first) && is_in_word(*at))
        at++;
    if (!strchr("'\"`", first))
        return at;
    for (; *at && (*at != first || at[1] == first); at++) {
        if (*at == first || (*at == '\\' && at[1] && first != '`' && has_backslash_escapes))
            at++;
    }
    return *at ? at + 1 : at;
}

/* Each of the words has a space after it. */
static bool token_is_among(covey_bytes token, const char *words) {
    for (const char *at = words; *at; at = strchr(at, ' ') + 1) {
        if (bytes_equal_ignoring_case(token, bytes_of(at, strcspn(at, " "))))
            return true;
    }
    return false;
}

static bool take(struct tokens *tokens, const char *text) {
    bool there =
        tokens->count > 0 && bytes_are_ignoring_case(tokens->items[tokens->count - 1], text);
    tokens->count -= there;
    return there;
}

static bool take_name(struct tokens *tokens, covey_bytes *name) {
    if (tokens->count == 0)
        return false;
    covey_bytes token = tokens->items[--tokens->count];
    const char *text = token.data;
    bool is_quoted = (text[0] == '`' || text[0] == '"') && token.size > 2;
    *name = is_quoted ? bytes_of(text + 1, token.size - 2) : token;
    return is_quoted || is_in_word(text[0]);
}

static bool take_column(struct tokens *tokens, struct column_reference *column) {
    covey_bytes database;
    *column = (struct column_reference){0};
    size_t count = tokens->count;
    if (!take_name(tokens, &column->name) ||
        (take(tokens, ".") && !take_name(tokens, &column->table)) ||
        (take(tokens, ".") && !take_name(tokens, &database)))
        return false;
    const char *start = tokens->items[tokens->count].data;
    covey_bytes last = tokens->items[count - 1];
    column->text = bytes_of(start, (size_t)((const char *)last.data - start) + last.size);
    return true;
}

/* So that the column is not the end of a longer expression, nor a function's argument. */
static bool take_start_of_condition(struct tokens *tokens) {
    return take(tokens, "WHERE") || take(tokens, "AND") || take(tokens, "ON") ||
           take(tokens, "HAVING") || take(tokens, "(");
}

static void take_columns(struct tokens *tokens, struct in_list *list) {
    struct column_reference reversed[MOST_KEY_PARTS];
    size_t count = 0;
    bool is_row = take(tokens, ")");
    do {
        if (count == MOST_KEY_PARTS || !take_column(tokens, &reversed[count++]))
            return;
    } while (is_row && take(tokens, ","));
    if (is_row && !take(tokens, "("))
        return;
    const char *start = tokens->items[tokens->count].data;
    if (!take_start_of_condition(tokens))
        return;
    if (count > 1)
        list->before.size = (size_t)(start - (const char *)list->before.data);
    while (count > 0)
        list->columns[list->column_count++] = reversed[--count];
}

/* Such as `uid IN (SELECT ...)`, whose columns are not those that the query returns. */
static bool is_in_subquery_of_condition(const struct tokens *tokens) {
    int depth = 0;
    for (size_t i = tokens->count; i > 1; i--) {
        covey_bytes token = tokens->items[i - 1];
        depth += bytes_are(token, ")") - bytes_are(token, "(");
        if (depth < 0 && bytes_are_ignoring_case(tokens->items[i], "SELECT") &&
            !token_is_among(tokens->items[i - 2], "FROM JOIN AS , ( UNION ALL "))
            return true;
        depth = GREATER(depth, 0);
    }
    return false;
}

static bool find(struct in_list *list, const char *text, struct tokens tokens) {
    while (take(&tokens, ";"))
        continue;
    size_t marks = 0;
    size_t place = 0;
    for (size_t i = 0; i < tokens.count; i++) {
        if (bytes_are(tokens.items[i], "?")) {
            marks++;
            place = i;
        }
    }
    if (marks != 1 || place + 1 == tokens.count || !bytes_are(tokens.items[place + 1], ")"))
        return false;
    const char *mark = tokens.items[place].data;
    covey_bytes last = tokens.items[tokens.count - 1];
    list->before = bytes_of(text, (size_t)(mark - text));
    list->after = bytes_of(mark + 1, (size_t)((const char *)last.data - mark) + last.size - 1);
    tokens.count = place;
    if (!take(&tokens, "(") || !take(&tokens, "IN") || take(&tokens, "NOT") ||
        is_in_subquery_of_condition(&tokens))
        return false;
    take_columns(&tokens, list);
    return true;
}

covey_status in_list_find(struct in_list *list, const char *text, bool has_backslash_escapes,
                          covey_error *error) {
    *list = (struct in_list){0};
    struct tokens tokens = {.items = calloc(strlen(text) + 1, sizeof *tokens.items)};
    if (!tokens.items)
        return FAIL_MEMORY(error);
    for (const char *at = text, *end; *(at = skip_spaces_and_comments(at)); at = end) {
        end = skip_token(at, has_backslash_escapes);
        tokens.items[tokens.count++] = bytes_of(at, (size_t)(end - at));
    }
    bool is_found = find(list, text, tokens);
    free(tokens.items);
    return is_found
               ? COVEY_OK
               : FAIL(
                     error, COVEY_SOURCE_ERROR,
                     "batch_query must have exactly one parameter, for all of the keys, and not in a condition's subquery: write "
                     "name IN (?), or with key_separator (a, b) IN (?)");
}

/* The whole query may be in parentheses. */
enum query_limit query_limit_of(const char *text, bool has_backslash_escapes) {
    enum query_limit limit = QUERY_UNLIMITED;
    int depth = 0;
    bool has_begun = false;
    for (const char *at = text, *end; *(at = skip_spaces_and_comments(at)); at = end) {
        end = skip_token(at, has_backslash_escapes);
        covey_bytes token = bytes_of(at, (size_t)(end - at));
        has_begun |= *at != '(';
        depth += (has_begun && *at == '(') - (*at == ')');
        if (depth > 0 || (at > text && at[-1] == '.'))
            continue;
        if (limit != QUERY_UNLIMITED && token_is_among(token, ", OFFSET "))
            return QUERY_OFFSET;
        if (token_is_among(token, "LIMIT FETCH "))
            limit = QUERY_LIMITED;
    }
    return limit;
}

bool query_compares_whole_key(const char *text, bool has_backslash_escapes) {
    covey_bytes before = covey_text("");
    for (const char *at = text, *end; *(at = skip_spaces_and_comments(at)); at = end) {
        end = skip_token(at, has_backslash_escapes);
        covey_bytes token = bytes_of(at, (size_t)(end - at));
        if (*at == '?' &&
            !token_is_among(before, "= < > IN LIKE BETWEEN AND OR WHERE ON LIMIT OFFSET "))
            return false;
        if (!token_is_among(token, "( LOWER UPPER TRIM BINARY "))
            before = token;
    }
    return true;
}
