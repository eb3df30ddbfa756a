#include "cli/cli.h"

#include "transport/curve.h"

#include <czmq.h>

/* Makes the file first, because zcert would write over one that is there. */
static covey_status create_exclusive(const char *path, mode_t mode, covey_error *error) {
    int file = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (file < 0 && errno == EEXIST)
        return FAIL(error, COVEY_BAD_REQUEST, "%s exists already, and is left as it is", path);
    if (file < 0)
        return FAIL(error, COVEY_UNAVAILABLE, "cannot make %s: %s", path, strerror(errno));
    close(file);
    return COVEY_OK;
}

/* zcert does not report a full disk, so the files are read back. */
static bool write_keys(const char *public_path, const char *secret_path) {
    struct curve_pair pair;
    zsys_handler_set(NULL);
    zcert_t *certificate = zcert_new();
    bool saved = certificate && zcert_save_public(certificate, public_path) == 0 &&
                 zcert_save_secret(certificate, secret_path) == 0;
    zcert_destroy(&certificate);
    return saved && curve_read_pair(secret_path, &pair, NULL) == COVEY_OK &&
           curve_read_public(public_path, &pair.public, NULL) == COVEY_OK;
}

static covey_status generate(const char *public_path, const char *secret_path, covey_error *error) {
    covey_status status = create_exclusive(secret_path, 0600, error);
    if (status != COVEY_OK)
        return status;
    status = create_exclusive(public_path, 0644, error);
    if (status == COVEY_OK && !write_keys(public_path, secret_path)) {
        status = FAIL(error, COVEY_UNAVAILABLE, "cannot write %s", secret_path);
        unlink(public_path);
    }
    if (status != COVEY_OK)
        unlink(secret_path);
    return status;
}

static enum exit_code run(const struct invocation *invocation) {
    const char *name = invocation->operands[0];
    const char *suffix = strrchr(name, '.');
    struct buffer public_path = {0};
    struct buffer secret_path = {0};
    struct buffer text = {0};
    covey_error error;
    suffix = suffix && strcmp(suffix, ".key") == 0 ? "" : ".key";
    buffer_print(&public_path, "%s%s", name, suffix);
    buffer_print(&secret_path, "%s%s_secret", name, suffix);
    covey_status status;
    if (!name[0] || name[strlen(name) - 1] == '/')
        status =
            FAIL(&error, COVEY_BAD_REQUEST, "keygen needs a name, such as cluster or keys/app");
    else if (public_path.failed || secret_path.failed)
        status = FAIL_MEMORY(&error);
    else
        status = generate(public_path.data, secret_path.data, &error);
    if (status == COVEY_OK) {
        buffer_print(&text, "Wrote ");
        put_visible(&text, buffer_bytes(&public_path), false);
        buffer_print(&text, ", to hand out, and ");
        put_visible(&text, buffer_bytes(&secret_path), false);
        buffer_print(&text, ", to keep private.\n");
    }
    buffer_free(&public_path);
    buffer_free(&secret_path);
    return status == COVEY_OK ? print_text(&text) : report_failure(invocation, &error);
}

const struct command keygen_command = {
    .name = "keygen",
    .operands = "NAME",
    .summary = "make a key pair",
    .details =
        "Writes a CURVE key pair as czmq certificates: the public key to NAME.key, and both\n"
        "keys to NAME.key_secret, which only its owner can read. It overwrites nothing.",
    .least_operands = 1,
    .most_operands = 1,
    .run = run,
};
