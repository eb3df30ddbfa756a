/* Creates and destroys a config, and sets its options and groups from C. */
#include "config/build.h"

#include "base/bounds.h"
#include "base/bytes.h"
#include "config/message.h"
#include "config/value.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define SOURCE_PREFIX "source."

covey_config *covey_config_new(void) {
    covey_config *config = calloc(1, sizeof *config);
    if (config) {
        config->file = "config";
        value_store_defaults(&top_section, config);
    }
    return config;
}

void covey_config_destroy(covey_config *config) {
    if (!config)
        return;
    config_memory_free(config->memory);
    free(config);
}

void covey_config_set_logger(covey_config *config, covey_logger *logger, void *context) {
    config->logger = logger;
    config->logger_context = context;
}

covey_status covey_config_set_option(covey_config *config, const char *name, const char *value,
                                     covey_error *error) {
    if (!name || !value)
        return REFUSE(error, "a setting needs a name and a value");
    if (config->node_count || config->group_count)
        return REFUSE(error, "%s must be set before nodes and groups are added",
                      quote(covey_text(name)).text);
    const struct section *section = &top_section;
    char *settings = (char *)config;
    char prefix[32];
    snprintf(prefix, sizeof prefix, "%.*s", (int)strcspn(name, "."), name);
    const struct option *outer = strchr(name, '.') ? option_find(section, prefix) : NULL;
    if (outer && outer->section) {
        section = outer->section;
        settings += outer->offset;
        name += strlen(prefix) + 1;
    }
    const struct option *option = option_find(section, name);
    if (!option) {
        option_explain_unknown(section, name, error);
        return COVEY_BAD_REQUEST;
    }
    if (section->kind)
        return REFUSE(error, "%s can be set in YAML only", section->name);
    return value_store(option, (struct value){.text = value, .written = value}, settings,
                       &config->memory, error);
}

covey_status config_take_name(covey_config *config, const char *what, const char *name,
                              const char **copy, covey_error *error) {
    covey_bytes bytes = covey_text(name);
    if (bytes.size == 0)
        return REFUSE(error, "a %s's name cannot be empty", what);
    if (bytes.size > LIMIT_NAME)
        return REFUSE(error, "a %s's name cannot be longer than %zu bytes", what, LIMIT_NAME);
    if (!bytes_are_utf8(bytes) || message_has_control_character(name))
        return REFUSE(error, "a %s's name must be UTF-8 with no control characters, not %s", what,
                      quote(bytes).text);
    *copy = config_copy(&config->memory, bytes);
    return *copy ? COVEY_OK : FAIL_MEMORY(error);
}

covey_status config_refuse_repeat(const char *what, const char *name, unsigned first_line,
                                  covey_error *error) {
    if (first_line == 0)
        return REFUSE(error, "the %s %s is repeated", what, quote(covey_text(name)).text);
    return REFUSE(error, "the %s %s is repeated; it is also on line %u", what,
                  quote(covey_text(name)).text, first_line);
}

static struct group_config *find_group(const covey_config *config, const char *name) {
    for (size_t i = 0; name && i < config->group_count; i++) {
        if (strcmp(config->groups[i].name, name) == 0)
            return &config->groups[i];
    }
    return NULL;
}

covey_status config_begin_group(covey_config *config, const char *name, struct group_config *group,
                                covey_error *error) {
    *group = (struct group_config){.policy.max_value = config->max_value};
    value_store_defaults(&group_section, group);
    const struct group_config *first = find_group(config, name);
    if (first)
        return config_refuse_repeat("group", name, first->line, error);
    return config_take_name(config, "group", name, &group->name, error);
}

covey_status config_add_group(covey_config *config, const struct group_config *group,
                              covey_error *error) {
    if (config->group_count == CONFIG_MOST_GROUPS)
        return REFUSE(error, "there cannot be more than %d groups", CONFIG_MOST_GROUPS);
    struct group_config *groups =
        config_grow(&config->memory, config->groups, config->group_count, sizeof *group);
    if (!groups)
        return FAIL_MEMORY(error);
    groups[config->group_count++] = *group;
    config->groups = groups;
    return COVEY_OK;
}

/* Formats the number and parses it again, so that it gets the same bounds checks as in YAML. */
static covey_status store_number(const struct section *section, const char *name, uint64_t number,
                                 void *settings, covey_error *error) {
    char text[24];
    snprintf(text, sizeof text, "%" PRIu64, number);
    return value_store(option_find(section, name), (struct value){.text = text, .written = text},
                       settings, NULL, error);
}

covey_status covey_config_add_group(covey_config *config, const char *name, uint64_t memory,
                                    covey_error *error) {
    struct group_config group;
    covey_status status = config_begin_group(config, name, &group, error);
    if (!status)
        status = store_number(&group_section, "memory", memory, &group, error);
    return status ? status : config_add_group(config, &group, error);
}

static covey_status no_group(const char *name, covey_error *error) {
    return FAIL(error, COVEY_NO_GROUP, "the config has no group %s", quote(covey_text(name)).text);
}

static covey_status set_source_option(covey_config *config, struct source_settings *source,
                                      const char *name, struct value value, covey_error *error) {
    const struct option *option = option_find(&source_section, name);
    if (!option) {
        option_explain_unknown(&source_section, name, error);
        return COVEY_BAD_REQUEST;
    }
    if (!source->type)
        return REFUSE(error, "the group has no source to set %s on", name);
    if (option->type == OPTION_WORD || option->type == OPTION_ENDPOINTS ||
        option->type == OPTION_HEADERS)
        return REFUSE(error, "a source's %s can be set in YAML only", name);
    covey_status status = option_check_kind(option, source->type, error);
    return status ? status : value_store(option, value, source, &config->memory, error);
}

covey_status covey_config_set_group_option(covey_config *config, const char *group,
                                           const char *name, const char *value,
                                           covey_error *error) {
    struct group_config *found = find_group(config, group);
    if (!found)
        return no_group(group, error);
    if (!name || !value)
        return REFUSE(error, "a setting needs a name and a value");
    struct value given = {.text = value, .written = value};
    if (starts_with(name, SOURCE_PREFIX))
        return set_source_option(config, &found->source, name + strlen(SOURCE_PREFIX), given,
                                 error);
    const struct option *option = option_find(&group_section, name);
    if (option)
        return value_store(option, given, found, &config->memory, error);
    option_explain_unknown(&group_section, name, error);
    return COVEY_BAD_REQUEST;
}

covey_status covey_config_set_getter(covey_config *config, const char *group, covey_getter *getter,
                                     void *context, unsigned concurrency, covey_error *error) {
    struct group_config *found = find_group(config, group);
    if (!found)
        return no_group(group, error);
    if (!getter)
        return REFUSE(error, "the getter cannot be NULL");
    struct source_settings source = {.type = "getter", .getter = getter, .getter_context = context};
    value_store_defaults(&source_section, &source);
    covey_status status = COVEY_OK;
    if (concurrency)
        status = store_number(&source_section, "concurrency", concurrency, &source, error);
    if (!status)
        found->source = source;
    return status;
}

covey_status covey_config_set_eviction_callback(covey_config *config, const char *group,
                                                covey_eviction_callback *callback, void *context,
                                                covey_error *error) {
    struct group_config *found = find_group(config, group);
    if (!found)
        return no_group(group, error);
    found->on_eviction = callback;
    found->eviction_context = context;
    return COVEY_OK;
}
