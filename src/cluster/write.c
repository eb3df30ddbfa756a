#include "cluster/write.h"

#include "cache/apply_write.h"
#include "cache/group.h"
#include "wire/reply.h"

covey_status write_check(const struct write *write, covey_error *error) {
    if (write->kind == WRITE_SWAP && group_has_source(write->group))
        return FAIL(error, COVEY_BAD_REQUEST, NO_SWAP_WITH_SOURCE, group_name(write->group));
    return write_stores(write->kind)
               ? group_check_value(write->group, write->keys[0], write->value.size, error)
               : COVEY_OK;
}

static void put_result(struct buffer *reply, const struct write *write, bool is_for_peer) {
    const char *flag = write_names(write->kind)->flag;
    bool lists = is_for_peer || !write_uses_token(write->kind);
    bool has_value = write->kind == WRITE_SWAP && !(is_for_peer && write->succeeded);
    put_map(reply, (size_t)is_for_peer + (flag != NULL) + has_value + lists);
    if (is_for_peer)
        put_bool_field(reply, "again", false);
    if (flag)
        put_bool_field(reply, flag, write->succeeded);
    if (has_value) {
        put_text(reply, "value");
        if (write->outcome.entry)
            put_bin(reply, entry_value(write->outcome.entry));
        else
            put_nil(reply);
    }
    if (lists) {
        put_text(reply, "unreached");
        put_names(reply, write->unreached);
    }
}

void write_put_reply(struct buffer *reply, uint64_t id, const struct write *write, bool is_for_peer,
                     bool tells_refusal) {
    covey_status status = write->outcome.status;
    if (status != COVEY_OK && tells_refusal && !write->may_have_applied) {
        reply_refusal(reply, &id, status, answer_message(&write->outcome));
        return;
    }
    reply_begin(reply, &id, status);
    if (status == COVEY_OK)
        put_result(reply, write, is_for_peer);
    else
        put_str(reply, answer_message(&write->outcome));
}
