/* What `covey stats` and `covey stats --watch` share: the request and the heading. */
#include "cli/cli.h"

#include "client/call.h"

covey_status stats_fetch(const struct invocation *invocation, const msgpack_object **stats,
                         covey_error *error) {
    call_begin(invocation->client, CALL_QUERY, "stats", 0);
    covey_status status = call_send(invocation->client, stats, error);
    const msgpack_object *groups = read_field(*stats, "groups");
    if (status != COVEY_OK)
        return status;
    if (!read_is(groups, MSGPACK_OBJECT_MAP))
        return call_fail_malformed(invocation->client, error);
    if (invocation->operand_count &&
        !read_is(read_field(groups, invocation->operands[0]), MSGPACK_OBJECT_MAP))
        return FAIL(error, COVEY_NO_GROUP, "there is no group %s",
                    quote(covey_text(invocation->operands[0])).text);
    return COVEY_OK;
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
