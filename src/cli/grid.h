/* Columns of text for people. Cells are added row by row, the headings first.
 *
 * Private to src/cli. */
#ifndef COVEY_CLI_GRID_H
#define COVEY_CLI_GRID_H

#include "base/buffer.h"
#include "wire/reader.h"

enum { GRID_MOST_COLUMNS = 12 };

struct grid {
    const char *alignment; /* for each column, '<' for left or '>' for right */
    struct buffer cells;   /* each ends with a NUL */
};

/* Adds a cell, with anything that a terminal should not be sent escaped. */
void grid_add(struct grid *grid, covey_bytes cell);
PRINTF_LIKE(2, 3) void grid_addf(struct grid *grid, const char *format, ...);
/* Adds a map's text or count, or "-" if it has none. */
void grid_add_field(struct grid *grid, const msgpack_object *map, const char *name);
void grid_add_size(struct grid *grid, uint64_t bytes);
/* Adds a percentage, or "-" if the whole is nothing. */
void grid_add_share(struct grid *grid, double part, double whole);
/* Adds one cell for each word. */
void grid_add_headings(struct grid *grid, const char *headings);
/* Ends a cell that the caller has appended to `cells`. */
void grid_end_cell(struct grid *grid);

/* Appends the grid to `text`, and frees it. */
void grid_finish(struct grid *grid, struct buffer *text);

#endif
