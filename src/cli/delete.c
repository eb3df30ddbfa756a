#include "cli/cli.h"

#include "base/names.h"
#include "cli/keys.h"

/* Adds the nodes that it missed to `*unreached`. */
static covey_status delete_some(const struct invocation *invocation, const covey_bytes *keys,
                                size_t count, covey_names **unreached, covey_error *error) {
    covey_names *missed;
    covey_status status = covey_client_delete(invocation->client, invocation->operands[0], keys,
                                              count, &missed, error);
    for (size_t i = 0; i < covey_names_count(missed) && status == COVEY_OK; i++) {
        if (!names_add(unreached, covey_text(covey_names_at(missed, i))))
            status = FAIL_MEMORY(error);
    }
    covey_names_destroy(missed);
    return status;
}

static enum exit_code run(const struct invocation *invocation) {
    struct keys keys;
    covey_names *unreached = NULL;
    covey_error error;
    covey_status status = keys_collect(invocation, &keys, &error);
    for (size_t done = 0; status == COVEY_OK && done < keys.count; done += KEYS_IN_REQUEST) {
        status = delete_some(invocation, keys.items + done,
                             LESSER(keys.count - done, KEYS_IN_REQUEST), &unreached, &error);
        if (status != COVEY_OK)
            keys_note_progress(&keys, done, "deleted", &error);
    }
    keys_free(&keys);
    return report_write(invocation, status, unreached, &error);
}

const struct command delete_command = {
    .name = "delete",
    .operands = "GROUP KEY...",
    .summary = "drop keys from the cache",
    .details =
        "Drops the keys on every node, so that the next get loads them again. A key that is\n"
        "not cached is no error. A KEY of - stands for the lines of standard input.",
    .least_operands = 2,
    .most_operands = SIZE_MAX,
    .flags = CLIENT_FLAGS,
    .run = run,
};
