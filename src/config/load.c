/* From a file to a config: walks the YAML tree as the option table directs. The first mistake ends
 * the walk, and `line` then says where it is. */
#include "config/build.h"

#include "config/document.h"
#include "config/environment.h"
#include "config/file.h"
#include "config/merge.h"
#include "config/message.h"
#include "config/value.h"

#define IGNORED_PREFIX "x-" /* of a top-level key that only holds anchors, as in Compose files */

struct loader {
    covey_config *config;
    const char *path; /* NULL for text that is not from a file */
    struct document *document;
    unsigned line;
    const char *header; /* the name of the one that is being read */
    size_t allowance;   /* the bytes that the environment may still add */
    covey_error *error;
};

/* The key that gives each of a section's options, by row; its value is the next item. */
struct keys {
    const struct item *of[SECTION_MOST_OPTIONS];
};

static covey_status read_section(struct loader *loader, const struct section *section,
                                 const struct item *key, void *settings);

static covey_status list_keys(struct loader *loader, const struct item *map,
                              struct key_list *list) {
    return merge_keys(loader->document, map, list, &loader->line, loader->error);
}

static covey_status collect(struct loader *loader, const struct section *section,
                            const struct item *map, struct keys *keys) {
    struct key_list list;
    covey_status status = list_keys(loader, map, &list);
    for (size_t i = 0; i < list.count && !status; i++) {
        const struct item *key = list.keys[i];
        loader->line = key->line;
        if (section == &top_section && starts_with(key->text, IGNORED_PREFIX))
            continue;
        const struct option *option = option_find(section, key->text);
        if (!option) {
            option_explain_unknown(section, key->text, loader->error);
            return COVEY_BAD_REQUEST;
        }
        const struct item **slot = &keys->of[option - section->options];
        if (*slot)
            return config_refuse_repeat("setting", key->text, (*slot)->line, loader->error);
        *slot = key;
    }
    return status;
}

static covey_status add_redacted_path(covey_config *config, const char *path, const char *written,
                                      covey_error *error) {
    struct redacted_path *redacted_path = config_allocate(&config->memory, sizeof *redacted_path);
    const char *copy = config_copy(&config->memory, covey_text(written));
    if (!redacted_path || !copy)
        return FAIL_MEMORY(error);
    *redacted_path = (struct redacted_path){path, copy, config->redacted_paths};
    config->redacted_paths = redacted_path;
    return COVEY_OK;
}

static covey_status read_value(struct loader *loader, const struct option *option,
                               const struct item *item, void *settings) {
    loader->line = item->line;
    if (item->kind != ITEM_TEXT)
        return REFUSE(loader->error, "%s needs %s: %s", option->name,
                      item->kind == ITEM_NOTHING ? "a value" : "a single value", option->help);
    struct expansion expansion = {0};
    covey_status status =
        environment_expand(item->text, &expansion, &loader->allowance, loader->error);
    struct value value = {expansion.text.data, expansion.shown.data, loader->path, loader->header};
    if (!status)
        status = value_store(option, value, settings, &loader->config->memory, loader->error);
    if (!status && option->type == OPTION_PATH && strcmp(value.text, value.written) != 0)
        status =
            add_redacted_path(loader->config, *(const char **)((char *)settings + option->offset),
                              value.written, loader->error);
    expansion_free(&expansion);
    return status;
}

static covey_status read_list(struct loader *loader, const struct option *option,
                              const struct item *list, void *settings) {
    if (!list->first && option->required)
        return REFUSE(loader->error, "%s needs a value: %s", option->name, option->help);
    covey_status status = COVEY_OK;
    size_t count = 0;
    for (const struct item *item = list->first; item && !status; item = item->next) {
        if (++count > MOST_LIST_ITEMS)
            return REFUSE(loader->error, "%s cannot list more than %d values", option->name,
                          MOST_LIST_ITEMS);
        status = read_value(loader, option, item, settings);
    }
    return status;
}

static covey_status read_headers(struct loader *loader, const struct option *option,
                                 const struct item *map, void *settings) {
    if (map->kind != ITEM_MAP)
        return REFUSE(loader->error, "%s must be a map, such as {Accept: text/plain}",
                      option->name);
    struct key_list list;
    covey_status status = list_keys(loader, map, &list);
    for (size_t i = 0; i < list.count && !status; i++) {
        const struct item *key = list.keys[i];
        loader->line = key->line;
        if (i == MOST_LIST_ITEMS)
            return REFUSE(loader->error, "there cannot be more than %d headers", MOST_LIST_ITEMS);
        for (const struct item **first = list.keys; first < list.keys + i; first++) {
            if (strcasecmp((*first)->text, key->text) == 0)
                return config_refuse_repeat("header", key->text, (*first)->line, loader->error);
        }
        loader->header = key->text;
        status = read_value(loader, option, key->next, settings);
    }
    return status;
}

static covey_status read_node(struct loader *loader, const struct item *key) {
    struct node_config node;
    covey_status status = config_begin_node(loader->config, key->text, &node, loader->error);
    if (status)
        return status;
    node.line = key->line;
    if (key->next->kind == ITEM_TEXT)
        status = read_value(loader, option_find(&node_section, "endpoint"), key->next, &node);
    else
        status = read_section(loader, &node_section, key, &node);
    if (status)
        return status;
    loader->line = key->line;
    return config_add_node(loader->config, &node, loader->error);
}

static covey_status read_group(struct loader *loader, const struct item *key) {
    /* Catch a group setting, such as `memory: 1GiB`, that has lost its indent. */
    if (key->next->kind == ITEM_TEXT && option_find(&group_section, key->text))
        return REFUSE(loader->error, "%s belongs %s", key->text, group_section.where);
    struct group_config group;
    covey_status status = config_begin_group(loader->config, key->text, &group, loader->error);
    if (status)
        return status;
    group.line = key->line;
    status = read_section(loader, &group_section, key, &group);
    if (status)
        return status;
    loader->line = key->line;
    return config_add_group(loader->config, &group, loader->error);
}

static covey_status read_named(struct loader *loader, const struct option *option,
                               const struct item *map) {
    if (map->kind != ITEM_MAP && map->kind != ITEM_NOTHING)
        return REFUSE(loader->error, "%s must be a map with a \"name:\" for each, not %s",
                      option->name, map->kind == ITEM_LIST ? "a list" : "a single value");
    struct key_list list;
    covey_status status = list_keys(loader, map, &list);
    for (size_t i = 0; i < list.count && !status; i++) {
        const struct item *key = list.keys[i];
        loader->line = key->line;
        status = option->type == OPTION_NODES ? read_node(loader, key) : read_group(loader, key);
    }
    return status;
}

static covey_status read_option(struct loader *loader, const struct option *option,
                                const struct item *key, void *settings) {
    loader->line = key->line;
    if (option->type == OPTION_NODES || option->type == OPTION_GROUPS)
        return read_named(loader, option, key->next);
    if (option_is_list(option) && key->next->kind == ITEM_LIST)
        return read_list(loader, option, key->next, settings);
    if (option->type == OPTION_HEADERS)
        return read_headers(loader, option, key->next, settings);
    if (!option->section)
        return read_value(loader, option, key->next, settings);
    void *inner = (char *)settings + option->offset;
    if (option->section->line_at)
        *(unsigned *)((char *)inner + option->section->line_at) = key->line;
    return read_section(loader, option->section, key, inner);
}

/* Applies the rows that every kind takes if `kind` is NULL, and otherwise the rest. */
static covey_status read_rows(struct loader *loader, const struct section *section,
                              const struct keys *keys, const char *kind, void *settings) {
    covey_status status = COVEY_OK;
    for (size_t row = 0; row < section->count && !status; row++) {
        const struct option *option = &section->options[row];
        if (!keys->of[row] || !option->kinds != !kind)
            continue;
        loader->line = keys->of[row]->line;
        status = option_check_kind(option, kind, loader->error);
        if (!status)
            status = read_option(loader, option, keys->of[row], settings);
    }
    return status;
}

/* `line` is where the section is named, for the mistakes that have no line of their own. */
static covey_status read_settings(struct loader *loader, const struct section *section,
                                  const struct keys *keys, unsigned line, void *settings) {
    covey_status status = read_rows(loader, section, keys, NULL, settings);
    const char *kind = section->kind ? section->kind(settings) : NULL;
    if (!status && kind)
        status = read_rows(loader, section, keys, kind, settings);
    if (status)
        return status;
    loader->line = line;
    if (section->kind && !kind)
        return REFUSE(loader->error, "%s", section->no_kind_message);
    for (size_t row = 0; row < section->count; row++) {
        const struct option *option = &section->options[row];
        if (!keys->of[row] && option_is_required(option, kind))
            return REFUSE(loader->error, "%s needs \"%s\": %s", section->name, option->name,
                          option->help);
    }
    return COVEY_OK;
}

static covey_status read_section(struct loader *loader, const struct section *section,
                                 const struct item *key, void *settings) {
    if (key->next->kind != ITEM_MAP && key->next->kind != ITEM_NOTHING)
        return REFUSE(loader->error, "%s must be a map of settings, such as \"%s: ...\"",
                      quote(covey_text(key->text)).text, section->options[0].name);
    struct keys keys = {0};
    covey_status status = collect(loader, section, key->next, &keys);
    return status ? status : read_settings(loader, section, &keys, key->line, settings);
}

static covey_status read_top(struct loader *loader, const struct item *root) {
    loader->line = root->line;
    if (root->kind != ITEM_MAP)
        return REFUSE(loader->error, "a config is a map of settings, such as \"nodes:\" and "
                                     "\"groups:\"");
    struct keys keys = {0};
    covey_status status = collect(loader, &top_section, root, &keys);
    return status ? status : read_settings(loader, &top_section, &keys, root->line, loader->config);
}

static covey_status parse(covey_bytes yaml, const char *path, covey_config **result,
                          covey_error *error) {
    covey_config *config = covey_config_new();
    if (config && path)
        config->file = config_copy(&config->memory, covey_text(path));
    if (!config || !config->file) {
        covey_config_destroy(config);
        return FAIL_MEMORY(error);
    }
    struct document document;
    covey_status status = document_read(&document, yaml, config->file, error);
    if (!status) {
        struct loader loader = {config, path, &document, .allowance = DOCUMENT_MOST_BYTES,
                                .error = error};
        status = read_top(&loader, document.root);
        message_locate(error, status, config->file, loader.line);
    }
    config_memory_free(document.memory);
    if (status)
        covey_config_destroy(config);
    else
        *result = config;
    return status;
}

covey_status covey_config_parse(covey_bytes yaml, covey_config **config, covey_error *error) {
    *config = NULL;
    return parse(yaml, NULL, config, error);
}

covey_status covey_config_load(const char *path, covey_config **config, covey_error *error) {
    *config = NULL;
    if (!path || !path[0])
        return REFUSE(error, "no config file is named");
    struct buffer text = {0};
    covey_status status = file_read(path, "the config", &text, error);
    message_locate(error, status, path, 0);
    if (!status)
        status = parse(buffer_bytes(&text), path, config, error);
    buffer_free(&text);
    return status;
}
