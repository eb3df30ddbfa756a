#include "cluster/item.h"

#include "cache/group.h"

void put_lifetime_details(struct buffer *buffer, const struct answer *answer, micros now) {
    put_bool(buffer, answer->has_group_ttl);
    put_duration(buffer, now - answer->expires);
    put_bool(buffer, answer->must_revalidate);
}

void read_lifetime_details(const msgpack_object *array, size_t index, struct group *group,
                           micros now, struct answer *answer) {
    /* Without them, any lifetime that the group could have given is taken to be its. */
    if (index >= read_length(array)) {
        answer->has_group_ttl = answer->expires == NEVER ||
                                answer->expires <= micros_after(now, group_policy(group).ttl);
        return;
    }
    answer->has_group_ttl = read_flag(read_item(array, index));
    answer->expires -= read_duration(read_item(array, index + 1));
    answer->must_revalidate = read_flag(read_item(array, index + 2));
}

void put_item(struct buffer *buffer, size_t index, const struct answer *answer, bool is_peek,
              micros now) {
    if (answer->unfinished || answer->same || answer->overtaken) {
        put_array(buffer, 2);
        put_uint(buffer, index);
        put_uint(buffer, answer->same        ? ITEM_SAME
                         : answer->overtaken ? ITEM_OVERTAKEN
                                             : ITEM_UNFINISHED);
        return;
    }
    put_array(buffer, is_peek ? 10 : answer->token ? 9 : 7);
    put_uint(buffer, index);
    put_uint(buffer, answer->status);
    if (answer->status == COVEY_OK)
        put_bin(buffer, entry_value(answer->entry));
    else if (answer_failed(answer))
        put_str(buffer, answer_message(answer));
    else
        put_nil(buffer);
    put_duration(buffer, time_left(answer->expires, now));
    put_bool(buffer, answer->stale);
    put_duration(buffer, answer->lease);
    put_uint(buffer, answer->version);
    if (is_peek) {
        put_lifetime_details(buffer, answer, now);
    } else if (answer->token) {
        put_uint(buffer, answer->token);
        put_bool(buffer, answer->is_fallback);
    }
}

struct answer read_item_answer(const msgpack_object *item, const struct peer_read *peer_read) {
    uint64_t kind = COVEY_UNAVAILABLE;
    covey_bytes bytes = covey_text("");
    read_uint(read_item(item, 1), &kind);
    read_bytes(read_item(item, 2), &bytes);
    if (kind == ITEM_UNFINISHED || kind == ITEM_SAME || kind == ITEM_OVERTAKEN)
        return (struct answer){.status = COVEY_TIMEOUT,
                               .unfinished = kind == ITEM_UNFINISHED,
                               .overtaken = kind == ITEM_OVERTAKEN,
                               .same = kind == ITEM_SAME};

    struct answer answer = {.status = COVEY_NOT_FOUND};
    if (kind == COVEY_OK) {
        answer.entry = peer_read->peek ? group_new_entry(peer_read->group, peer_read->key, bytes)
                                       : entry_new(peer_read->key, bytes);
        answer.status = answer.entry ? COVEY_OK : COVEY_OVERLOADED;
    } else if (kind != COVEY_NOT_FOUND) {
        bool is_for_client = kind <= COVEY_DENIED && kind != COVEY_NO_GROUP;
        answer = answer_failure(is_for_client ? (covey_status)kind : COVEY_UNAVAILABLE, "%.*s",
                                (int)bytes.size, (const char *)bytes.data);
    }
    answer.via = VIA_PEER;
    answer.expires = micros_after(peer_read->sent, read_duration(read_item(item, 3)));
    if (peer_read->peek)
        read_lifetime_details(item, 7, peer_read->group, peer_read->sent, &answer);
    if (peer_read->hold && read_uint(read_item(item, 7), &answer.token))
        answer.is_fallback = read_flag(read_item(item, 8));
    answer.stale = read_flag(read_item(item, 4));
    answer.lease = read_duration(read_item(item, 5));
    read_uint(read_item(item, 6), &answer.version);
    return answer;
}
