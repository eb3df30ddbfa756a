/* A loader's reply. The first byte of the input chooses the request: a get, or an mget's size. */
#include "fuzz/fuzz.h"

#include "source/loader_codec.h"
#include "store/entry.h"

enum { MOST_LOADS = 4, MAX_VALUE = 16, ID = 3 };

void fuzz_prepare(struct corpus *corpus) {
    corpus_add_vectors(corpus, "reply_hex", LITERAL("\0"));
    corpus_add_vectors(corpus, "reply_hex", LITERAL("\3"));
    struct buffer seed = {0};
    covey_bytes lifetimes = LITERAL("\2\224\3\242ok\222\241v\300\201\246ttl_ms\222\5\312A\0\0\0");
    buffer_append(&seed, lifetimes.data, lifetimes.size);
    corpus_add(corpus, &seed);
    covey_bytes left = LITERAL("\0\224\3\242ok\241v\202\247left_ms\221\5\245stale\221\303");
    buffer_append(&seed, left.data, left.size);
    corpus_add(corpus, &seed);
    corpus_add_strs(corpus, "ttl_ms left_ms stale");
    for (covey_status status = COVEY_OK; status <= COVEY_DENIED; status++)
        corpus_add_strs(corpus, covey_status_name(status));
}

/* What the loader gave for that key, if it is a value. */
static bool given_value(const struct reply *reply, bool batched, size_t index, covey_bytes *value) {
    if (reply->status != COVEY_OK)
        return false;
    return read_bytes(batched ? read_item(reply->result, index) : reply->result, value);
}

static void check_load(const covey_load *load, const covey_bytes *given) {
    assert_true(load->ttl == TTL_OF_GROUP || (load->ttl >= 0 && load->ttl <= NEVER));
    assert_in_range(load->longest_ttl, 0, NEVER);
    assert_int_equal(load->entry != NULL, load->status == COVEY_OK);
    if (given)
        assert_int_equal(load->status, given->size > MAX_VALUE ? COVEY_TOO_LARGE : COVEY_OK);
    else
        assert_null(load->entry);
    if (given && load->entry) {
        assert_bytes(entry_key(load->entry), load->key);
        assert_bytes(entry_value(load->entry), *given);
    } else if (load->status != COVEY_NOT_FOUND) {
        /* Any other status would tell a client that its own request was at fault. */
        assert_true(load->status == COVEY_SOURCE_ERROR || load->status == COVEY_TOO_LARGE ||
                    load->status == COVEY_TIMEOUT);
        assert_true(load->message && bytes_are_utf8(covey_text(load->message)));
        assert_true(covey_text(load->message).size > 0);
    }
}

static void check_answers(const struct reply *reply, const struct loader_request *request) {
    for (size_t i = 0; i < request->count; i++) {
        const covey_load *load = request->loads[i];
        covey_bytes value;
        check_load(load, given_value(reply, request->batched, i, &value) ? &value : NULL);
        covey_bytes message;
        covey_status said = loader_status(reply, request, i, &message);
        if (said != COVEY_OK && said != COVEY_NOT_FOUND)
            assert_true(load->status != COVEY_OK && load->status != COVEY_NOT_FOUND);
        /* What may be cached comes only from the reply to this very request. */
        if (load->status == COVEY_OK || load->status == COVEY_NOT_FOUND)
            assert_true(reply->has_id && reply->id == ID && reply->status <= COVEY_NOT_FOUND);
    }
}

void fuzz_try(covey_bytes input) {
    size_t batch = take_byte(&input) % (MOST_LOADS + 1);
    covey_load loads[MOST_LOADS];
    covey_load *pointers[MOST_LOADS];
    for (size_t i = 0; i < MOST_LOADS; i++) {
        load_init(&loads[i], bytes_of(&"abcd"[i], 1), MAX_VALUE);
        pointers[i] = &loads[i];
    }
    struct loader_request request = {ID, "g", pointers, GREATER(batch, 1), batch > 0};
    struct reader reader = {0};
    covey_error error;
    struct reply reply;
    bool decoded = reply_decode(&reader, input, &reply, &error) == COVEY_OK;
    bool answered = decoded && loader_answer(&reply, &request, &error) == COVEY_OK;
    if (answered)
        check_answers(&reply, &request);
    else if (decoded)
        check_error(&error, COVEY_SOURCE_ERROR);
    for (size_t i = 0; i < MOST_LOADS; i++) {
        if (!answered || i >= request.count)
            assert_true(loads[i].status == COVEY_NOT_FOUND && loads[i].ttl == TTL_OF_GROUP);
        load_clear(&loads[i]);
    }
    reader_free(&reader);
}
