/* Peers' requests and replies, fed to a real cache and cluster. Random bytes would seldom get past
 * a call's id or a sender's incarnation. So three real nodes talk, and the input is a script: it
 * has clients ask, time pass and links break, and it changes values in messages to the first node.
 *
 * The rig's checks hold throughout. Afterwards the other two nodes restart, which ends whatever was
 * claimed in their names, and the first must settle with them and serve the source's values. */
#include "fuzz/fuzz.h"

#include "cluster/item.h"
#include "unit/cluster_rig.h"

enum { MOST_STEPS = 48, MOST_EDITS = 8, LONGEST_VALUE = 32 };

/* A step is this byte and an argument byte. EDIT goes on: see add_edit. */
enum step {
    GET,
    WRITE,
    WAIT,
    DELIVER,
    EDIT,
    REPEAT,
    LINK,
    CUT,
    LIST,
    RESTART,
    LEAVE,
    STALL,
    CLAIM,
    USE, /* a swap, or a use of a token */
    STEPS
};

/* Waits for a message of its kind, and replaces one value in it, counted depth first. */
struct edit {
    enum peer_op op;
    bool is_reply;
    unsigned position;
    struct buffer value; /* empty once it has been used */
};

struct script {
    struct cluster_rig *rig;
    covey_bytes input;
    size_t edit_count;
    struct edit edits[MOST_EDITS];
};

static int append(void *buffer, const char *data, size_t size) {
    buffer_append(buffer, data, size);
    return 0;
}

static unsigned count_values(const msgpack_object *object) {
    unsigned count = 1;
    for (size_t i = 0; i < read_length(object); i++)
        count += count_values(read_item(object, i));
    for (uint32_t i = 0; object->type == MSGPACK_OBJECT_MAP && i < object->via.map.size; i++)
        count += 1 + count_values(&object->via.map.ptr[i].val);
    return count;
}

static void put_edited(struct buffer *frame, const msgpack_object *object, const struct edit *edit,
                       unsigned *position) {
    if ((*position)++ == edit->position) {
        buffer_append(frame, edit->value.data, edit->value.size);
    } else if (object->type == MSGPACK_OBJECT_ARRAY) {
        put_array(frame, object->via.array.size);
        for (uint32_t i = 0; i < object->via.array.size; i++)
            put_edited(frame, &object->via.array.ptr[i], edit, position);
    } else if (object->type == MSGPACK_OBJECT_MAP) {
        put_map(frame, object->via.map.size);
        for (uint32_t i = 0; i < object->via.map.size; i++) {
            put_edited(frame, &object->via.map.ptr[i].key, edit, position);
            put_edited(frame, &object->via.map.ptr[i].val, edit, position);
        }
    } else {
        msgpack_pack_object(&(msgpack_packer){frame, append}, *object);
    }
}

static void intercept(void *context, struct rig_node *to, enum peer_op op,
                      struct message *message) {
    struct script *script = context;
    struct reader *reader = &script->rig->reader;
    for (struct edit *edit = script->edits; edit < script->edits + script->edit_count; edit++) {
        msgpack_object root;
        if (to != script->rig->nodes || !edit->value.size || edit->op != op ||
            edit->is_reply != message->is_reply ||
            reader_decode(reader, buffer_bytes(&message->frame), &root, NULL) != COVEY_OK)
            continue;
        struct buffer frame = {0};
        edit->position %= count_values(&root);
        put_edited(&frame, &root, edit, &(unsigned){0});
        buffer_free(&edit->value);
        buffer_free(&message->frame);
        message->frame = frame;
        message->forged = true;
    }
}

static void put_telling_value(struct buffer *value, unsigned choice) {
    static const uint64_t numbers[] = {
        0,      1,         COVEY_DENIED, ITEM_UNFINISHED, ITEM_SAME, ITEM_OVERTAKEN,
        SECOND, NEVER - 1, INT64_MAX,    UINT64_MAX};
    static const char *const others[] = {"\300",      "\302",      "\303",         "\377",
                                         "\200",      "\220",      "\240",         "\241a",
                                         "\241c",     "\241x",     "\241\377",     "\242k1",
                                         "\221\241a", "\221\241c", "\221\241\377", "\221\240"};
    unsigned which = choice / 4;
    if (choice % 4 == 0)
        put_uint(value, numbers[which % COUNT_OF(numbers)]);
    else if (choice % 4 == 1)
        put_text(value, covey_status_name(which % (COVEY_DENIED + 1)));
    else
        buffer_print(value, "%s", others[which % COUNT_OF(others)]);
}

/* After the argument come the position and the value: a size and that much msgpack, or else a
 * larger byte that picks a telling value. */
static void add_edit(struct script *script, unsigned argument) {
    if (script->edit_count == MOST_EDITS)
        return;
    struct edit *edit = &script->edits[script->edit_count++];
    edit->op = argument / 2 % PEER_OP_COUNT;
    edit->is_reply = argument % 2;
    edit->position = take_byte(&script->input);
    uint8_t choice = take_byte(&script->input);
    if (choice > LONGEST_VALUE) {
        put_telling_value(&edit->value, choice);
    } else {
        covey_bytes value = take_bytes(&script->input, choice);
        buffer_append(&edit->value, value.data, value.size);
    }
}

static void repeat_message(struct cluster_rig *rig) {
    if (rig->delivered == rig->sent)
        return;
    const struct message *next = &rig->messages[rig->delivered % MOST_MESSAGES];
    struct message copy = *next;
    copy.frame = (struct buffer){0};
    buffer_append(&copy.frame, next->frame.data, next->frame.size);
    cluster_rig_post(rig, copy);
}

static void restart(struct rig_node *node) {
    cluster_rig_stop(node);
    assert_int_equal(cluster_rig_start(node, ALL_NODES), COVEY_OK);
}

static void start_write(struct rig_node *node, unsigned detail) {
    enum write_kind kind = detail / RIG_KEYS % 3;
    int first = kind == WRITE_FLUSH ? 0 : (int)(detail % RIG_KEYS);
    cluster_rig_write(node, kind, first, kind == WRITE_SET ? 1 : RIG_KEYS - first);
}

static void take_step(struct script *script, enum step step, unsigned argument) {
    struct cluster_rig *rig = script->rig;
    struct rig_node *node = &rig->nodes[argument % RIG_NODES];
    unsigned detail = argument / RIG_NODES;
    switch (step) {
    case GET:
        for (unsigned i = 0; i <= detail / RIG_KEYS % 5; i++)
            cluster_rig_get(node, (int)(detail % RIG_KEYS));
        break;
    case WRITE:
        start_write(node, detail);
        break;
    case CLAIM:
        cluster_rig_claim(node, (int)(detail % RIG_KEYS));
        break;
    case USE:
        cluster_rig_use(node, WRITE_SWAP + detail / RIG_KEYS % 4, (int)(detail % RIG_KEYS),
                        detail / RIG_KEYS >= 4);
        break;
    case WAIT:
        cluster_rig_wait(rig, MILLISECOND << argument % 12);
        break;
    case DELIVER:
        cluster_rig_deliver(rig);
        break;
    case EDIT:
        add_edit(script, argument);
        break;
    case REPEAT:
        repeat_message(rig);
        break;
    case LINK:
        cluster_rig_link_event(rig->nodes, rig->nodes[0].links[argument % RIG_NODES], detail % 3);
        break;
    case CUT:
        node->cut_off = !node->cut_off;
        break;
    case LIST:
        assert_int_equal(cluster_rig_list(node, detail % (ALL_NODES + 1)), COVEY_OK);
        break;
    case RESTART:
        restart(node);
        break;
    case LEAVE:
        cluster_rig_leave(&rig->nodes[1 + argument % 2]);
        break;
    default:
        rig->stalls = argument % 16;
    }
}

static void check_recovery(struct cluster_rig *rig) {
    rig->intercept = NULL;
    for (int i = 0; i < RIG_NODES; i++)
        rig->nodes[i].cut_off = false;
    while (cluster_rig_deliver(rig) && rig->delivered % MOST_MESSAGES)
        continue;
    assert_int_equal(cluster_rig_list(rig->nodes, ALL_NODES), COVEY_OK);
    restart(&rig->nodes[1]);
    restart(&rig->nodes[2]);
    for (size_t i = 0; i < rig->request_count; i++)
        cluster_rig_await(&rig->requests[i]);
    cluster_rig_settle(rig);
    assert_int_equal(cluster_rig_await(cluster_rig_write(rig->nodes, WRITE_FLUSH, 0, RIG_KEYS)),
                     COVEY_OK);
    /* A forged unlisted node may have been missed, but the three have all been reached. */
    memcpy(rig->floors, rig->versions, sizeof rig->floors);
    rig->judging = true;
    cluster_rig_read_all(rig);
}

void fuzz_try(covey_bytes input) {
    struct policy policy = {.memory = 16 * KIB,
                            .ttl = 3 * SECOND,
                            .negative_ttl = SECOND,
                            .stale_while_revalidate = SECOND,
                            .stale_if_error = 2 * SECOND,
                            .hot_lease = SECOND,
                            .near_lease = input.size % 2 ? 200 * MILLISECOND : 0};
    struct script script = {.rig = cluster_rig_new(policy), .input = input};
    script.rig->judging = false;
    script.rig->intercept = intercept;
    script.rig->context = &script;
    for (int i = 0; i < MOST_STEPS && script.input.size > 0; i++) {
        enum step step = take_byte(&script.input) % STEPS;
        take_step(&script, step, take_byte(&script.input));
    }
    cluster_rig_wait(script.rig, 10 * MILLISECOND);
    check_recovery(script.rig);
    cluster_rig_destroy(script.rig);
    for (size_t i = 0; i < script.edit_count; i++)
        buffer_free(&script.edits[i].value);
}

static void put_step(struct buffer *seed, enum step step, unsigned argument) {
    buffer_append(seed, (uint8_t[]){(uint8_t)step, (uint8_t)argument}, 2);
}

static void put_claims(struct buffer *seed, enum peer_op op) {
    enum write_kind kind = WRITE_SWAP;
    while (op != PEER_CLAIM && write_names(kind)->peer_op != op)
        kind++;
    if (op == PEER_SWAP) /* so that it peeks first */
        put_step(seed, LIST, 3 * RIG_NODES + 1);
    for (unsigned i = 0; i < 2 * RIG_KEYS; i++)
        put_step(seed, CLAIM, i / 2 * RIG_NODES + i % 2);
    put_step(seed, WAIT, 3);
    for (unsigned i = 0; i < 2 * RIG_KEYS; i++)
        put_step(seed, USE, ((kind - WRITE_SWAP) * RIG_KEYS + i / 2) * RIG_NODES + i % 2);
    put_step(seed, WAIT, 10);
}

/* A scenario in which the first node sends and receives messages of this kind. */
static void put_scenario(struct buffer *seed, enum peer_op op) {
    if (op >= PEER_CLAIM) {
        put_claims(seed, op);
        return;
    }
    for (unsigned key = 0; op != PEER_PING && key < RIG_KEYS; key++) {
        unsigned times = op == PEER_RECALL ? 5 : 1; /* enough for a hot copy */
        put_step(seed, GET, ((times - 1) * RIG_KEYS + key) * RIG_NODES);
        put_step(seed, GET, ((times - 1) * RIG_KEYS + key) * RIG_NODES + 1);
    }
    put_step(seed, WAIT, 3);
    if (op == PEER_PEEK || op == PEER_HANDOFF) {
        put_step(seed, LEAVE, 1);
        put_step(seed, LIST, 3 * RIG_NODES);
        put_step(seed, RESTART, 1);
    } else if (op == PEER_DROP) {
        put_step(seed, LINK, 1);
    }
    for (unsigned node = 0; node < 2 && op >= PEER_WRITE && op <= PEER_RECALL; node++) {
        put_step(seed, WRITE, WRITE_DELETE * RIG_KEYS * RIG_NODES + node);
        put_step(seed, WRITE, (WRITE_SET * RIG_KEYS + 1) * RIG_NODES + node);
    }
    for (unsigned key = 0; op == PEER_PEEK && key < RIG_KEYS; key++)
        put_step(seed, GET, key * RIG_NODES + 1);
    put_step(seed, WAIT, 10);
}

void fuzz_prepare(struct corpus *corpus) {
    for (unsigned kind = 0; kind < 2 * PEER_OP_COUNT; kind++) {
        struct buffer seed = {0};
        for (unsigned i = 0; i < 2; i++) {
            put_step(&seed, EDIT, kind);
            buffer_append(&seed, i ? "\6\377" : "\7\2\241x", i ? 2 : 4);
        }
        put_scenario(&seed, kind / 2);
        corpus_add(corpus, &seed);
    }
    corpus_add_strs(corpus,
                    "a b c g k0 k1 ipc://b ok not_found no_group overloaded peer.ping "
                    "peer.fetch peer.peek peer.write peer.drop peer.recall peer.handoff "
                    "peer.claim peer.renew peer.fill peer.release peer.swap busy expected swap "
                    "age again entries gave items keys owes round ttl unreached value");
}
