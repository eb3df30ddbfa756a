#include "cli/grid.h"

#include "cli/cli.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

void grid_end_cell(struct grid *grid) {
    buffer_append(&grid->cells, "", 1);
}

void grid_add(struct grid *grid, covey_bytes cell) {
    put_visible(&grid->cells, cell, false);
    grid_end_cell(grid);
}

void grid_addf(struct grid *grid, const char *format, ...) {
    char cell[64];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cell, sizeof cell, format, arguments);
    va_end(arguments);
    grid_add(grid, covey_text(cell));
}

void grid_add_field(struct grid *grid, const msgpack_object *map, const char *name) {
    uint64_t count;
    covey_bytes text = covey_text("-");
    read_bytes(read_field(map, name), &text);
    if (read_uint(read_field(map, name), &count))
        grid_addf(grid, "%" PRIu64, count);
    else
        grid_add(grid, text);
}

void grid_add_size(struct grid *grid, uint64_t bytes) {
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB"};
    double size = (double)bytes;
    size_t unit = 0;
    for (; size >= 1024 && unit + 1 < COUNT_OF(units); unit++)
        size /= 1024;
    grid_addf(grid, "%.*f %s", unit ? 1 : 0, size, units[unit]);
}

void grid_add_share(struct grid *grid, double part, double whole) {
    if (whole > 0)
        grid_addf(grid, "%.1f%%", 100 * part / whole);
    else
        grid_addf(grid, "-");
}

void grid_add_headings(struct grid *grid, const char *headings) {
    while (*headings) {
        size_t size = strcspn(headings, " ");
        grid_add(grid, bytes_of(headings, size));
        headings += size + strspn(headings + size, " ");
    }
}

static size_t characters_in(const char *cell) {
    size_t count = 0;
    for (; *cell; cell++)
        count += (*cell & 0xC0) != 0x80;
    return count;
}

static void put_cell(struct buffer *text, const char *cell, size_t width, bool right, bool last) {
    int padding = (int)(width - characters_in(cell));
    if (right)
        buffer_print(text, "%*s%s", padding, "", cell);
    else
        buffer_print(text, "%s%*s", cell, last ? 0 : padding, "");
    buffer_print(text, last ? "\n" : "  ");
}

void grid_finish(struct grid *grid, struct buffer *text) {
    size_t columns = strlen(grid->alignment);
    size_t widths[GRID_MOST_COLUMNS] = {0};
    const char *cells = grid->cells.data;
    size_t size = grid->cells.failed ? 0 : grid->cells.size;
    for (size_t at = 0, i = 0; at < size; at += strlen(cells + at) + 1, i = (i + 1) % columns)
        widths[i] = GREATER(widths[i], characters_in(cells + at));
    for (size_t at = 0, i = 0; at < size; at += strlen(cells + at) + 1, i = (i + 1) % columns)
        put_cell(text, cells + at, widths[i], grid->alignment[i] == '>', i + 1 == columns);
    text->failed |= grid->cells.failed;
    buffer_free(&grid->cells);
}
