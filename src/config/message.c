#include "config/message.h"

#include "base/bytes.h"

#include <ctype.h>
#include <stdio.h>

#define LONGEST_FILE 160 /* so that the cause still fits in the message */
#define LONGEST_COMPARED 40

void message_locate(covey_error *error, covey_status status, const char *file, unsigned line) {
    if (!error || status != COVEY_BAD_REQUEST)
        return;
    size_t size = strlen(file);
    size_t cut = size > LONGEST_FILE ? size - LONGEST_FILE : 0;
    char number[16] = "";
    if (line)
        snprintf(number, sizeof number, ":%u", line);
    error_format(error, status, "%s%s%s: %s", cut ? "..." : "", file + cut, number, error->message);
}

bool message_has_control_character(const char *text) {
    for (const uint8_t *at = (const uint8_t *)text; *at; at++) {
        if (*at < 0x20 || *at == 0x7F || (*at == 0xC2 && at[1] < 0xA0))
            return true;
    }
    return false;
}

static bool alike(char a, char b) {
    return tolower((unsigned char)a) == tolower((unsigned char)b);
}

/* How many letters must be added, dropped, changed or swapped to turn `a` into `b`. */
static size_t edit_distance(const char *a, const char *b) {
    size_t rows = strnlen(a, LONGEST_COMPARED);
    size_t columns = strnlen(b, LONGEST_COMPARED);
    size_t cost[LONGEST_COMPARED + 1][LONGEST_COMPARED + 1] = {0};
    for (size_t i = 0; i <= rows; i++) {
        for (size_t j = 0; j <= columns; j++) {
            size_t best = i + j;
            if (i && j) {
                best = LESSER(cost[i - 1][j], cost[i][j - 1]) + 1;
                best = LESSER(best, cost[i - 1][j - 1] + !alike(a[i - 1], b[j - 1]));
            }
            if (i > 1 && j > 1 && alike(a[i - 1], b[j - 2]) && alike(a[i - 2], b[j - 1]))
                best = LESSER(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[rows][columns];
}

static void list_name(struct suggestion *suggestion, const char *name) {
    size_t used = strlen(suggestion->all);
    size_t room = sizeof suggestion->all - used;
    if (used >= 3 && strcmp(suggestion->all + used - 3, "...") == 0)
        return;
    bool fits = strlen(name) + sizeof ", , ..." <= room;
    snprintf(suggestion->all + used, room, "%s%s", used ? ", " : "", fits ? name : "...");
}

void suggestion_offer(struct suggestion *suggestion, const char *name) {
    const char *wrong = suggestion->wrong;
    size_t distance = edit_distance(wrong, name);
    size_t shorter = LESSER(strlen(name), strlen(wrong));
    bool contained = shorter >= 3 && (strcasestr(name, wrong) || strcasestr(wrong, name));
    bool close = contained || distance <= (strnlen(name, LONGEST_COMPARED) + 1) / 3;
    if (close && (!suggestion->nearest || distance < suggestion->distance)) {
        suggestion->nearest = name;
        suggestion->distance = distance;
    }
    list_name(suggestion, name);
}
