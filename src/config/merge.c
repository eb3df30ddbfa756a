/* The document's limits bound the depth of merges, and the number of keys that are looked at. */
#include "config/merge.h"

#include "config/message.h"

#define MERGE_KEY "<<"
#define MOST_KEYS 4096 /* each merged key is compared with those before it */

struct merger {
    struct document *document;
    struct key_list *list;
    unsigned *line;
    covey_error *error;
};

static covey_status add_map(const struct merger *merger, const struct item *map);

static bool is_among(const struct item *key, const struct item *const *keys, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (strcmp(keys[i]->text, key->text) == 0)
            return true;
    }
    return false;
}

static covey_status add_key(const struct merger *merger, const struct item *key) {
    struct key_list *list = merger->list;
    if (list->count == MOST_KEYS)
        return REFUSE(merger->error, "a map cannot have more than %d names", MOST_KEYS);
    const struct item **keys = config_grow(&merger->document->memory, list->keys, list->count,
                                           sizeof(const struct item *));
    if (!keys)
        return FAIL_MEMORY(merger->error);
    keys[list->count++] = key;
    list->keys = keys;
    return COVEY_OK;
}

static covey_status add_merged(const struct merger *merger, const struct item *value) {
    bool several = value->kind == ITEM_LIST;
    covey_status status = COVEY_OK;
    for (const struct item *map = several ? value->first : value; map && !status;
         map = several ? map->next : NULL) {
        *merger->line = map->line;
        if (map->kind != ITEM_MAP)
            return REFUSE(merger->error, MERGE_KEY " takes an alias of a map, or a list of them");
        status = add_map(merger, map);
    }
    return status;
}

static covey_status add_map(const struct merger *merger, const struct item *map) {
    size_t earlier = merger->list->count;
    const struct item *merge = NULL;
    covey_status status = COVEY_OK;
    for (const struct item *key = map->first; key && !status; key = key->next->next) {
        *merger->line = key->line;
        bool is_merge = strcmp(key->text, MERGE_KEY) == 0;
        if (is_merge && merge)
            return REFUSE(merger->error, MERGE_KEY " is repeated; list the maps, as in [*a, *b]");
        if (is_merge)
            merge = key;
        else if (!is_among(key, merger->list->keys, earlier))
            status = add_key(merger, key);
    }
    return merge && !status ? add_merged(merger, merge->next) : status;
}

covey_status merge_keys(struct document *document, const struct item *map, struct key_list *list,
                        unsigned *line, covey_error *error) {
    *list = (struct key_list){0};
    return add_map(&(struct merger){document, list, line, error}, map);
}
