/* The config reader. The dictionary and the checks come from the option table, so they cover a new
 * setting by themselves. Nothing that a config names is opened. */
#include "fuzz/fuzz.h"

#include "base/bounds.h"
#include "base/hash.h"
#include "config/options.h"
#include "wire/endpoint.h"

#include <glob.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* It is changed in place, since setenv keeps every value that it has been given. */
static char variable[24] = "S=";

static void add_names(struct corpus *corpus, const struct section *section) {
    for (const struct option *at = section->options; at < section->options + section->count; at++) {
        struct buffer name = {0};
        buffer_print(&name, "%s: ", at->name);
        corpus_add_word(corpus, buffer_bytes(&name));
        buffer_free(&name);
        if (at->fallback && at->fallback[0])
            corpus_add_word(corpus, covey_text(at->fallback));
        for (const char *const *choice = at->choices; choice && *choice; choice++)
            corpus_add_word(corpus, covey_text(*choice));
    }
}

/* The examples' variables all become the one that is set. */
static void add_example(struct corpus *corpus, const char *path) {
    struct buffer text = project_file(path);
    struct buffer seed = {0};
    for (const char *at = text.data; *at;) {
        if (*at == '#') {
            at += strcspn(at, "\n");
        } else if (strncmp(at, "${", 2) == 0) {
            buffer_print(&seed, "${S");
            at += strcspn(at, "}");
        } else {
            buffer_append(&seed, at++, 1);
        }
    }
    corpus_add(corpus, &seed);
    buffer_free(&text);
}

void fuzz_prepare(struct corpus *corpus) {
    static const char *const words[] = {"${S}", "${S:-", "${U:-",  "x-",     "$${",
                                        "&a ",  "*a",    "<<: ",   "\n  ",   "---",
                                        "%TAG", "50%",   "ipc://", "tcp://", "[::1]"};
    for (size_t i = 0; i < COUNT_OF(words); i++)
        corpus_add_word(corpus, covey_text(words[i]));
    for (const struct section *const *section = all_sections; *section; section++)
        add_names(corpus, *section);
    putenv(variable);
    glob_t examples;
    assert_int_equal(glob(COVEY_SOURCE_DIR "/conf/*.yaml", 0, NULL, &examples), 0);
    for (size_t i = 0; i < examples.gl_pathc; i++)
        add_example(corpus, examples.gl_pathv[i] + sizeof COVEY_SOURCE_DIR);
    globfree(&examples);
    struct buffer seed = {0};
    buffer_print(&seed, "groups:\n  a: &a {ttl: 1h30m, ttl_jitter: 5%%}\n  b: {<<: [*a]}\n");
    corpus_add(corpus, &seed);
}

static void check_section(const struct section *section, const void *settings);

static void check_option(const struct option *option, const void *field) {
    const char *const *text = field;
    if (option->type == OPTION_COUNT) {
        assert_in_range(*(const unsigned *)field, option->least, option->most);
    } else if ((option->type == OPTION_LIFETIME && *(const micros *)field == NEVER) ||
               (option->zero_is_off && *(const micros *)field == 0)) {
        return;
    } else if (option->type == OPTION_BIG_COUNT || option->type == OPTION_SIZE ||
               option->type == OPTION_RATE || option->type == OPTION_DURATION ||
               option->type == OPTION_LIFETIME) {
        assert_in_range(*(const uint64_t *)field, option->least, option->most);
    } else if (option->type == OPTION_PERCENTAGE) {
        assert_true(*(const double *)field >= 0 && *(const double *)field <= 1);
    } else if (option->type == OPTION_CHOICE) {
        assert_non_null(option->choices[*(const unsigned *)field]);
    } else if (option->type == OPTION_PATH && *text) {
        assert_int_equal(**text, '/');
    } else if (option->type == OPTION_ENDPOINT && *text) {
        assert_int_equal(endpoint_check(*text, option->listens, NULL), COVEY_OK);
    } else if (option->type == OPTION_HEADERS) {
        const struct text_list *headers = field;
        for (size_t i = 0; i < headers->count; i++)
            assert_null(strpbrk(headers->items[i], "\r\n"));
    } else if (option->type == OPTION_SECTION) {
        check_section(option->section, field);
    }
}

static void check_section(const struct section *section, const void *settings) {
    for (const struct option *at = section->options; at < section->options + section->count; at++)
        check_option(at, (const char *)settings + at->offset);
}

static void check_name(const char *name) {
    assert_in_range(strlen(name), 1, LIMIT_NAME);
    assert_true(bytes_are_utf8(covey_text(name)) && !strchr(name, '\n'));
}

static void check_config(covey_config *config) {
    check_section(&top_section, config);
    assert_false(config_discovers(config) && config->node_count > 0);
    for (size_t i = 0; i < config->node_count; i++) {
        struct node_config self;
        check_name(config->nodes[i].name);
        check_section(&node_section, &config->nodes[i]);
        assert_int_equal(config_find_self(config, config->nodes[i].name, &self, NULL), COVEY_OK);
        assert_ptr_equal(self.endpoint, config->nodes[i].endpoint);
    }
    for (size_t i = 0; i < config->group_count; i++) {
        const struct group_config *group = &config->groups[i];
        check_name(group->name);
        check_section(&group_section, group);
        assert_true(config_same_source(&group->source, &group->source));
        for (size_t j = 0; j < i; j++)
            assert_string_not_equal(config->groups[j].name, group->name);
    }
}

void fuzz_try(covey_bytes input) {
    covey_config *config;
    covey_error error;
    /* libFuzzer would learn a fixed secret, and spell it out in the input. */
    char *secret = variable + strlen("S=");
    snprintf(secret, sizeof variable - strlen("S="), "s%016" PRIx64, hash_bytes(input, 0));
    if (covey_config_parse(input, &config, &error) == COVEY_OK) {
        check_config(config);
        covey_config_destroy(config);
        return;
    }
    assert_null(config);
    check_error(&error, COVEY_BAD_REQUEST);
    assert_true(strncmp(error.message, "config:", strlen("config:")) == 0);
    assert_null(strchr(error.message, '\n'));
    assert_null(strstr(error.message, secret));
}
