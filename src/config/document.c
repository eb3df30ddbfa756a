/* The tree is built from libyaml's events because its own loader has no limits and allows cycles.
 * An anchor is known only once its item is complete, so no item can contain itself, and an alias
 * is charged the full size and depth of what it stands for. */
#include "config/document.h"

#include "config/message.h"

#include <ctype.h>
#include <yaml.h>

#define MOST_DEPTH 16
#define MOST_ANCHORS 256
#define MOST_EXPANDED (8 * MIB) /* the tree's size with every alias written out */

struct extent {
    size_t size;
    unsigned depth;
};

struct anchor {
    const char *name;
    const struct item *item;
    struct extent extent;
};

/* A list or a map whose end has not come yet. */
struct open_item {
    struct item *item;
    struct item *last;
    size_t children;
    const char *anchor;
    struct extent extent;
};

struct builder {
    struct document *document;
    covey_error *error;
    unsigned line;
    size_t expanded;
    struct open_item open[MOST_DEPTH];
    unsigned depth;
    struct anchor *anchors;
    size_t anchor_count;
};

static covey_status refuse_depth(const struct builder *builder) {
    return REFUSE(builder->error, "this is nested more than %d deep", MOST_DEPTH);
}

static covey_status remember(struct builder *builder, struct anchor anchor) {
    if (builder->anchor_count == MOST_ANCHORS)
        return REFUSE(builder->error, "there are more than %d anchors", MOST_ANCHORS);
    struct anchor *anchors = config_grow(&builder->document->memory, builder->anchors,
                                         builder->anchor_count, sizeof anchor);
    if (!anchors)
        return FAIL_MEMORY(builder->error);
    anchors[builder->anchor_count++] = anchor;
    builder->anchors = anchors;
    return COVEY_OK;
}

/* Hands a complete item to its parent. */
static covey_status attach(struct builder *builder, const struct open_item *done) {
    if (builder->depth == 0) {
        builder->document->root = done->item;
        return COVEY_OK;
    }
    struct open_item *parent = &builder->open[builder->depth - 1];
    bool is_key = parent->item->kind == ITEM_MAP && parent->children % 2 == 0;
    if (is_key && (done->item->kind == ITEM_LIST || done->item->kind == ITEM_MAP))
        return REFUSE(builder->error, "a name is expected here, not a list or a map");
    *(parent->last ? &parent->last->next : &parent->item->first) = done->item;
    parent->last = done->item;
    parent->children++;
    parent->extent.size += done->extent.size;
    parent->extent.depth = GREATER(parent->extent.depth, done->extent.depth + 1);
    if (!done->anchor)
        return COVEY_OK;
    return remember(builder, (struct anchor){done->anchor, done->item, done->extent});
}

static covey_status begin(struct builder *builder, struct open_item *fresh, size_t size,
                          const yaml_char_t *anchor, const yaml_char_t *tag) {
    /* Ignoring a tag such as !env or !include would give a value that was not meant. */
    if (tag && strcmp((const char *)tag, YAML_STR_TAG) != 0)
        return REFUSE(builder->error, "YAML tags are not supported; quote a value that starts "
                                      "with !");
    builder->expanded += size;
    if (builder->expanded > MOST_EXPANDED)
        return REFUSE(builder->error, "there are too many values, counting those behind aliases");
    struct config_memory **memory = &builder->document->memory;
    *fresh = (struct open_item){.item = config_allocate(memory, sizeof(struct item)),
                                .extent.size = size};
    if (anchor)
        fresh->anchor = config_copy(memory, covey_text((const char *)anchor));
    if (!fresh->item || (anchor && !fresh->anchor))
        return FAIL_MEMORY(builder->error);
    *fresh->item = (struct item){.line = builder->line, .text = ""};
    return COVEY_OK;
}

static covey_status add_scalar(struct builder *builder, const yaml_event_t *event) {
    covey_bytes text = bytes_of(event->data.scalar.value, event->data.scalar.length);
    if (memchr(text.data, '\0', text.size))
        return REFUSE(builder->error, "a name or a value cannot hold a NUL character");
    /* Text copied from a web page often has no-break spaces, which look like plain ones. */
    if (event->data.scalar.plain_implicit && strstr(text.data, "\xC2\xA0"))
        return REFUSE(builder->error,
                      "there is a no-break space (U+00A0) here; type a plain space, "
                      "or quote the text if it is meant");
    struct open_item scalar;
    covey_status status = begin(builder, &scalar, sizeof(struct item) + text.size,
                                event->data.scalar.anchor, event->data.scalar.tag);
    if (status)
        return status;
    bool nothing = event->data.scalar.plain_implicit &&
                   (text.size == 0 || bytes_are(text, "~") || bytes_are(text, "null") ||
                    bytes_are(text, "Null") || bytes_are(text, "NULL"));
    scalar.item->kind = nothing ? ITEM_NOTHING : ITEM_TEXT;
    scalar.item->text = config_copy(&builder->document->memory, text);
    return scalar.item->text ? attach(builder, &scalar) : FAIL_MEMORY(builder->error);
}

static covey_status add_alias(struct builder *builder, const char *name) {
    size_t after = builder->anchor_count;
    while (after > 0 && strcmp(builder->anchors[after - 1].name, name) != 0)
        after--;
    if (after == 0)
        return REFUSE(builder->error, "this alias names no anchor that ends before it; quote a "
                                      "value that starts with *");
    const struct anchor *anchor = &builder->anchors[after - 1];
    if (builder->depth + anchor->extent.depth > MOST_DEPTH)
        return refuse_depth(builder);
    struct open_item alias;
    covey_status status = begin(builder, &alias, anchor->extent.size, NULL, NULL);
    if (status)
        return status;
    *alias.item = *anchor->item;
    alias.item->line = builder->line;
    alias.item->next = NULL;
    alias.extent = anchor->extent;
    return attach(builder, &alias);
}

static covey_status open_collection(struct builder *builder, enum item_kind kind,
                                    const yaml_char_t *anchor, const yaml_char_t *tag) {
    if (builder->depth == MOST_DEPTH)
        return refuse_depth(builder);
    struct open_item *fresh = &builder->open[builder->depth];
    covey_status status = begin(builder, fresh, sizeof(struct item), anchor, tag);
    if (status)
        return status;
    fresh->item->kind = kind;
    builder->depth++;
    return COVEY_OK;
}

static covey_status add_event(struct builder *builder, const yaml_event_t *event) {
    const struct item *root = builder->document->root;
    builder->line = (unsigned)event->start_mark.line + 1;
    /* Only an empty document may follow, as a stray --- at the end makes one. */
    if (root && event->type == YAML_SCALAR_EVENT && event->data.scalar.length == 0)
        return COVEY_OK;
    if (root && event->type != YAML_DOCUMENT_START_EVENT &&
        event->type != YAML_DOCUMENT_END_EVENT && event->type != YAML_STREAM_END_EVENT)
        return REFUSE(builder->error, "a second YAML document starts here; remove the --- above");
    switch (event->type) {
    case YAML_SCALAR_EVENT:
        return add_scalar(builder, event);
    case YAML_ALIAS_EVENT:
        return add_alias(builder, (const char *)event->data.alias.anchor);
    case YAML_SEQUENCE_START_EVENT:
        return open_collection(builder, ITEM_LIST, event->data.sequence_start.anchor,
                               event->data.sequence_start.tag);
    case YAML_MAPPING_START_EVENT:
        return open_collection(builder, ITEM_MAP, event->data.mapping_start.anchor,
                               event->data.mapping_start.tag);
    case YAML_SEQUENCE_END_EVENT:
    case YAML_MAPPING_END_EVENT:
        return builder->depth ? attach(builder, &builder->open[--builder->depth]) : COVEY_OK;
    default:
        return COVEY_OK;
    }
}

/* libyaml reports a bad character by its offset alone. */
static unsigned line_at(covey_bytes yaml, yaml_encoding_t encoding, size_t offset) {
    const uint8_t *data = yaml.data;
    bool wide = encoding == YAML_UTF16LE_ENCODING || encoding == YAML_UTF16BE_ENCODING;
    size_t low = encoding == YAML_UTF16BE_ENCODING;
    unsigned line = 1;
    for (size_t at = 0; at + wide < LESSER(offset, yaml.size); at += wide ? 2 : 1)
        line += data[at + low] == '\n' && (!wide || data[at + 1 - low] == 0);
    return line;
}

/* Whether that line, counted from 0, has the end of something like [::1]:7001. */
static bool has_ipv6_endpoint(covey_bytes yaml, size_t wanted) {
    const char *text = yaml.data;
    size_t line = 0;
    for (size_t at = 0; at + 2 < yaml.size; line += text[at++] == '\n') {
        if (line == wanted && memcmp(text + at, "]:", 2) == 0 && isdigit((uint8_t)text[at + 2]))
            return true;
    }
    return false;
}

/* A hint at the usual cause when libyaml stops at this character. */
static const char *hint(const yaml_parser_t *parser, covey_bytes yaml) {
    const yaml_char_t *next = parser->buffer.pointer;
    int at = parser->error == YAML_SCANNER_ERROR && next < parser->buffer.last ? *next : 0;
    if (at == '\t')
        return "; indent with spaces, not tabs";
    if (at == '`')
        return "; remove the backticks, or quote a value that starts with one";
    if (parser->context && strstr(parser->context, "alias"))
        return "; quote a value that starts with *";
    if (has_ipv6_endpoint(yaml, parser->problem_mark.line))
        return "; quote an endpoint that has an IPv6 address";
    if (parser->context && strstr(parser->context, "flow"))
        return "; inside {} or [], quote a value that holds a comma, a ?, a bracket or ${NAME}";
    return "";
}

static covey_status explain(struct builder *builder, const yaml_parser_t *parser,
                            covey_bytes yaml) {
    if (parser->error == YAML_MEMORY_ERROR || !parser->problem)
        return FAIL_MEMORY(builder->error);
    if (parser->error == YAML_READER_ERROR) {
        builder->line = line_at(yaml, parser->encoding, parser->problem_offset);
        return REFUSE(builder->error, "%s; save the file as UTF-8 text", parser->problem);
    }
    builder->line = (unsigned)parser->problem_mark.line + 1;
    if (!parser->context || parser->context_mark.line == parser->problem_mark.line)
        return REFUSE(builder->error, "invalid YAML: %s%s", parser->problem, hint(parser, yaml));
    return REFUSE(builder->error, "invalid YAML: %s %s from line %zu%s", parser->problem,
                  parser->context, parser->context_mark.line + 1, hint(parser, yaml));
}

static bool start_parser(yaml_parser_t *parser, covey_bytes yaml) {
    const uint8_t *data = yaml.size ? yaml.data : "";
    if (!yaml_parser_initialize(parser))
        return false;
    yaml_parser_set_input_string(parser, data, yaml.size);
    /* libyaml knows UTF-16 by its byte-order mark only. */
    if (yaml.size >= 2 && (data[0] == 0) != (data[1] == 0))
        yaml_parser_set_encoding(parser, data[0] ? YAML_UTF16LE_ENCODING : YAML_UTF16BE_ENCODING);
    return true;
}

/* The parser takes quadratic time over %TAG lines before it gives an event, so the scanner looks
 * for them first. Any other mistake is left for the parser, which stops at the same place. */
static covey_status refuse_tag_directives(struct builder *builder, covey_bytes yaml) {
    yaml_parser_t scanner;
    if (!start_parser(&scanner, yaml))
        return FAIL_MEMORY(builder->error);
    yaml_token_t token;
    yaml_token_type_t type = YAML_NO_TOKEN;
    int depth = 0;
    while (type != YAML_STREAM_END_TOKEN && type != YAML_TAG_DIRECTIVE_TOKEN && depth >= 0 &&
           depth <= MOST_DEPTH && yaml_parser_scan(&scanner, &token)) {
        type = token.type;
        depth += type == YAML_FLOW_SEQUENCE_START_TOKEN || type == YAML_FLOW_MAPPING_START_TOKEN;
        depth -= type == YAML_FLOW_SEQUENCE_END_TOKEN || type == YAML_FLOW_MAPPING_END_TOKEN;
        builder->line = (unsigned)token.start_mark.line + 1;
        yaml_token_delete(&token);
    }
    bool out_of_memory = scanner.error == YAML_MEMORY_ERROR;
    yaml_parser_delete(&scanner);
    if (type == YAML_TAG_DIRECTIVE_TOKEN)
        return REFUSE(builder->error, "YAML tags are not supported");
    return out_of_memory ? FAIL_MEMORY(builder->error) : COVEY_OK;
}

static covey_status build(struct builder *builder, covey_bytes yaml) {
    if (yaml.size > DOCUMENT_MOST_BYTES)
        return REFUSE(builder->error, "a config cannot be larger than 1MiB");
    covey_status status = refuse_tag_directives(builder, yaml);
    if (status)
        return status;
    yaml_parser_t parser;
    if (!start_parser(&parser, yaml))
        return FAIL_MEMORY(builder->error);
    for (bool ended = false; !ended && !status;) {
        yaml_event_t event;
        if (!yaml_parser_parse(&parser, &event)) {
            status = explain(builder, &parser, yaml);
            break;
        }
        ended = event.type == YAML_STREAM_END_EVENT;
        status = add_event(builder, &event);
        yaml_event_delete(&event);
    }
    yaml_parser_delete(&parser);
    return status;
}

covey_status document_read(struct document *document, covey_bytes yaml, const char *file,
                           covey_error *error) {
    *document = (struct document){0};
    struct builder builder = {.document = document, .error = error};
    covey_status status = build(&builder, yaml);
    /* Refuse an empty file. A reload that read a half-written one would remove every group. */
    if (!status && (!document->root || document->root->kind == ITEM_NOTHING)) {
        builder.line = 0;
        status = REFUSE(error, "the config is empty");
    }
    message_locate(error, status, file, builder.line);
    return status;
}
