/* set, delete, flush and swap. */
#include "client/leases.h"
#include "client/outcome.h"
#include "client/reads.h"
#include "client/split.h"

/* What a write has come to. */
struct write {
    covey_client *client;
    covey_status status;
    bool may_be_applied;
    covey_names *unreached;
    covey_error *error;
};

static void take_unreached(struct write *write, struct call *call) {
    if (write->status == COVEY_OK &&
        !read_names(read_field(call->reply.result, "unreached"), &write->unreached))
        write->status = call_fail_malformed(call, write->error);
    write->may_be_applied |= call->may_be_applied || call->status == COVEY_OK;
}

static struct write run(struct call *call, covey_error *error) {
    struct write write = {.client = call->client, .status = call_run(call, error), .error = error};
    take_unreached(&write, call);
    return write;
}

static covey_status finish(struct write *write, covey_names **unreached) {
    if (write->status != COVEY_OK || !unreached) {
        covey_names_destroy(write->unreached);
        write->unreached = NULL;
    }
    if (unreached)
        *unreached = write->unreached;
    return outcome_of_write(write->client, write->status, write->may_be_applied, write->error);
}

covey_status covey_client_set(covey_client *client, const char *group, covey_bytes key,
                              covey_bytes value, uint64_t ttl_ms, covey_names **unreached,
                              covey_error *error) {
    struct call call;
    put_bin(call_begin_on_key(&call, client, CALL_SET, "set", group, &key, 1), value);
    call.ttl_ms = ttl_ms;
    struct write write = run(&call, error);
    call_free(&call);
    leases_drop_copies(client, group, &key, 1);
    return finish(&write, unreached);
}

covey_status covey_client_delete(covey_client *client, const char *group, const covey_bytes *keys,
                                 size_t key_count, covey_names **unreached, covey_error *error) {
    struct split split = {.kind = CALL_INVALIDATE,
                          .operation = "delete",
                          .group = group,
                          .keys = keys,
                          .key_count = key_count,
                          .deadline = clock_now() + client->timeout};
    struct write write = {.client = client, .error = error};
    write.status = split_run(&split, client, error);
    for (size_t i = 0; i < split.call_count; i++)
        take_unreached(&write, &split.calls[i]);
    split_free(&split);
    if (key_count > 0)
        leases_drop_copies(client, group, keys, key_count);
    return finish(&write, unreached);
}

covey_status covey_client_flush(covey_client *client, const char *group, covey_names **unreached,
                                covey_error *error) {
    struct call call;
    call_begin(&call, client, CALL_INVALIDATE, "flush", group, 0);
    struct write write = run(&call, error);
    call_free(&call);
    leases_drop_copies(client, group, NULL, 0);
    return finish(&write, unreached);
}

static void put_optional(struct buffer *request, const covey_bytes *bytes) {
    if (bytes)
        put_bin(request, *bytes);
    else
        put_nil(request);
}

static covey_status take_swap(struct call *call, bool *swapped, covey_value **held,
                              covey_error *error) {
    const msgpack_object *flag = read_field(call->reply.result, "swapped");
    const msgpack_object *value = read_field(call->reply.result, "value");
    if (!read_is(flag, MSGPACK_OBJECT_BOOLEAN))
        return call_fail_malformed(call, error);
    covey_status status = COVEY_OK;
    if (held && !read_is(value, MSGPACK_OBJECT_NIL))
        status = read_take_value(call, value, held, error);
    *swapped = status == COVEY_OK && read_flag(flag);
    return status;
}

covey_status covey_client_swap(covey_client *client, const char *group, covey_bytes key,
                               const covey_bytes *expected, const covey_bytes *value,
                               uint64_t ttl_ms, bool *swapped, covey_value **held,
                               covey_names **unreached, covey_error *error) {
    bool ignored;
    swapped = swapped ? swapped : &ignored;
    *swapped = false;
    if (held)
        *held = NULL;
    /* One that only reads may be repeated. It counts as a write, so that it waits out a restart. */
    bool writes = expected || value;
    struct call call;
    struct buffer *request = call_begin_on_key(&call, client, writes ? CALL_SET : CALL_INVALIDATE,
                                               "swap", group, &key, 2);
    put_optional(request, expected);
    put_optional(request, value);
    call.ttl_ms = ttl_ms;
    struct write write = run(&call, error);
    if (write.status == COVEY_OK)
        write.status = take_swap(&call, swapped, held, error);
    call_free(&call);
    write.may_be_applied &= writes;
    if (writes)
        leases_drop_copies(client, group, &key, 1);
    return finish(&write, unreached);
}
