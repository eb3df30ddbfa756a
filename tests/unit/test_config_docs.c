/* Holds the option table, docs/configuration.md and conf/ to each other. */
#include "unit/check.h"

#include "config/value.h"

#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define EXAMPLE_START "```yaml\n"

static char *read_page(void) {
    FILE *file = fopen(COVEY_SOURCE_DIR "/docs/configuration.md", "r");
    assert_non_null(file);
    char *page = NULL;
    size_t capacity = 0;
    assert_true(getdelim(&page, &capacity, '\0', file) > 0);
    fclose(file);
    return page;
}

TEST(every_option_has_a_row_with_its_default) {
    char *page = read_page();
    for (const struct section *const *section = all_sections; *section; section++) {
        for (size_t i = 0; i < (*section)->count; i++) {
            const struct option *option = &(*section)->options[i];
            char row[128];
            if (option->fallback)
                snprintf(row, sizeof row, "\n| `%s` | `%s` |", option->name, option->fallback);
            else
                snprintf(row, sizeof row, "\n| `%s` |", option->name);
            if (!strstr(page, row))
                fail_msg("the page has no row that starts with%s", row);
        }
    }
    free(page);
}

TEST(every_default_is_valid) {
    struct config_memory *memory = NULL;
    void *settings = config_allocate(&memory, sizeof(covey_config) + sizeof(struct group_config));
    for (const struct section *const *section = all_sections; *section; section++) {
        assert_in_range((*section)->count, 1, SECTION_MOST_OPTIONS);
        for (size_t i = 0; i < (*section)->count; i++) {
            const struct option *option = &(*section)->options[i];
            struct value value = {.text = option->fallback, .written = option->fallback};
            covey_error error;
            assert_non_null(option->help);
            if (option->fallback && value_store(option, value, settings, &memory, &error))
                fail_msg("%s", error.message);
        }
    }
    config_memory_free(memory);
}

TEST(every_example_parses) {
    setenv("CACHE_MEMORY", "1GiB", 1);
    setenv("LOADER_HOST", "localhost", 1);
    char *page = read_page();
    size_t examples = 0;
    for (const char *at = strstr(page, EXAMPLE_START); at; at = strstr(at, EXAMPLE_START)) {
        at += strlen(EXAMPLE_START);
        covey_bytes example = bytes_of(at, (size_t)(strstr(at, "```") - at));
        covey_config *config;
        covey_error error;
        examples++;
        if (covey_config_parse(example, &config, &error))
            fail_msg("example %zu: %s", examples, error.message);
        covey_config_destroy(config);
    }
    assert_true(examples > 0);
    free(page);
}

TEST(every_file_in_conf_parses) {
    glob_t files;
    setenv("DATABASE_URL", "postgresql://localhost/shop", 1);
    setenv("COVEY_TOKEN", "sesame", 1);
    assert_int_equal(chdir(COVEY_SOURCE_DIR), 0);
    assert_int_equal(glob("conf/*.yaml", 0, NULL, &files), 0);
    for (size_t i = 0; i < files.gl_pathc; i++) {
        covey_config *config;
        covey_error error;
        if (covey_config_load(files.gl_pathv[i], &config, &error))
            fail_msg("%s", error.message);
        covey_config_destroy(config);
    }
    globfree(&files);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_option_has_a_row_with_its_default),
        cmocka_unit_test(every_default_is_valid),
        cmocka_unit_test(every_example_parses),
        cmocka_unit_test(every_file_in_conf_parses),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
