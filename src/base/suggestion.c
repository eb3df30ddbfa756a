#include "base/suggestion.h"

#include "base/bytes.h"

#include <ctype.h>
#include <stdio.h>

#define LONGEST_COMPARED 40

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

void suggestion_add_to(const struct suggestion *suggestion, covey_error *error) {
    if (error && suggestion->nearest)
        error_format(error, error->status, "%s; did you mean %s?", error->message,
                     quote(covey_text(suggestion->nearest)).text);
}
