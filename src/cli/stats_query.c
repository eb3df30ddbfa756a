/* The request for a node's stats, which also tells which groups it has, and their heading. */
#include "cli/cli.h"

#include "base/names.h"
#include "base/suggestion.h"
#include "client/call.h"

static covey_status ask(const struct invocation *invocation, const msgpack_object **stats,
                        covey_error *error) {
    covey_status status = call_query(invocation->query, invocation->client, "stats", stats, error);
    if (status == COVEY_OK && !read_is(read_field(*stats, "groups"), MSGPACK_OBJECT_MAP))
        return call_fail_malformed(invocation->query, error);
    return status;
}

covey_status stats_fetch(const struct invocation *invocation, const msgpack_object **stats,
                         covey_error *error) {
    covey_status status = ask(invocation, stats, error);
    if (status != COVEY_OK)
        return status;
    const msgpack_object *groups = read_field(*stats, "groups");
    if (invocation->operand_count &&
        !read_is(read_field(groups, invocation->operands[0]), MSGPACK_OBJECT_MAP))
        return FAIL(error, COVEY_NO_GROUP, "there is no group %s",
                    quote(covey_text(invocation->operands[0])).text);
    return COVEY_OK;
}

/* The node leaves this out of its own message: comparing a name with thousands of others would make
 * a refusal cost far more than a hit. */
void suggest_group(const struct invocation *invocation, covey_error *error) {
    const msgpack_object *stats;
    if (error->status != COVEY_NO_GROUP || !invocation->client || !invocation->operand_count ||
        ask(invocation, &stats, NULL) != COVEY_OK)
        return;
    const msgpack_object_map *groups = &read_field(stats, "groups")->via.map;
    covey_names *names = NULL;
    for (uint32_t i = 0; i < groups->size; i++) {
        covey_bytes name;
        if (read_name(&groups->ptr[i].key, &name) && !names_add(&names, name))
            break;
    }
    struct suggestion suggestion = {.wrong = invocation->operands[0]};
    for (size_t i = 0; i < covey_names_count(names); i++)
        suggestion_offer(&suggestion, covey_names_at(names, i));
    if (!suggestion.nearest && names)
        error_format(error, error->status, "%s; the groups are %s", error->message, suggestion.all);
    else if (!names_contain(names, covey_text(suggestion.wrong))) /* a reload may have added it */
        suggestion_add_to(&suggestion, error);
    covey_names_destroy(names);
}

void put_stats_heading(struct buffer *text, const msgpack_object *stats) {
    buffer_print(text, "Node ");
    put_field(text, stats, "node");
    buffer_print(text, ", version ");
    put_field(text, stats, "version");
    buffer_print(text, ", up for ");
    put_time_span(text, read_count(stats, "uptime_ms"));
    buffer_print(text, "\n\n");
}
