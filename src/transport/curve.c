/* zcert writes these files, but a library cannot read them with it: zcert_load takes bad Z85 for a
 * key, prefers a neighbouring "_secret" file to the one that is named, and at a syntax error starts
 * czmq's logger, which prints and takes the program's signals. */
#include "transport/curve.h"

#include "base/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>
#include <zmq.h>

enum { LARGEST_FILE = 16 * KIB };

static bool is_key(const char *text) {
    uint8_t bytes[CURVE_KEY_BYTES];
    return strlen(text) == CURVE_KEY_TEXT && zmq_z85_decode(bytes, text);
}

/* Someone may have given a secret key, or a whole certificate, where its file was wanted. */
static const char *shown(const char *path) {
    const char *suffix = strrchr(path, '.');
    bool is_path = suffix && (strcmp(suffix, ".key") == 0 || strcmp(suffix, ".key_secret") == 0);
    return is_path || access(path, F_OK) == 0
               ? path
               : "a key file whose name does not end in .key or .key_secret";
}

/* O_NONBLOCK, so that a FIFO with no writer holds nobody up. */
static covey_status read_file(const char *path, char text[LARGEST_FILE + 1], covey_error *error) {
    int file = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    ssize_t got = file < 0 || fcntl(file, F_SETFL, 0) != 0 ? -1 : 1;
    size_t size = 0;
    while (got > 0 && size < LARGEST_FILE &&
           (got = TEMP_FAILURE_RETRY(read(file, text + size, LARGEST_FILE - size))) > 0)
        size += (size_t)got;
    int cause = errno;
    if (file >= 0)
        close(file);
    text[size] = '\0';
    if (got < 0)
        return FAIL(error, COVEY_BAD_REQUEST, "cannot read %s: %s", shown(path), strerror(cause));
    return COVEY_OK;
}

/* Finds the line `name = "KEY"`. The last one counts, as the metadata comes first. */
static bool find_key(const char *text, const char *name, struct curve_key *key) {
    *key = (struct curve_key){0};
    for (const char *at = text; *at; at += strcspn(at, "\n")) {
        at += strspn(at, " \t\r\n");
        if (!starts_with(at, name))
            continue;
        at += strlen(name);
        at += strspn(at, " ");
        at += *at == '='; /* just one: a key may start with another */
        at += strspn(at, " \"'");
        *key = (struct curve_key){0};
        if (strcspn(at, " \"'\r\n") == CURVE_KEY_TEXT)
            memcpy(key->text, at, CURVE_KEY_TEXT);
    }
    return is_key(key->text);
}

static covey_status read_keys(const char *path, struct curve_pair *pair, covey_error *error) {
    char text[LARGEST_FILE + 1];
    covey_status status = read_file(path, text, error);
    if (status == COVEY_OK && !find_key(text, "public-key", &pair->public))
        status = FAIL(error, COVEY_BAD_REQUEST,
                      "%s has no valid public-key; `covey keygen` makes a key file", path);
    if (!find_key(text, "secret-key", &pair->secret))
        pair->secret = (struct curve_key){0};
    explicit_bzero(text, sizeof text);
    return status;
}

covey_status curve_read_public(const char *path, struct curve_key *key, covey_error *error) {
    struct curve_pair pair = {0};
    covey_status status = read_keys(path, &pair, error);
    *key = pair.public;
    return status;
}

covey_status curve_read_pair(const char *path, struct curve_pair *pair, covey_error *error) {
    covey_status status = read_keys(path, pair, error);
    if (status != COVEY_OK)
        return status;
    if (!curve_key_is_set(&pair->secret))
        return FAIL(error, COVEY_BAD_REQUEST,
                    "%s has no valid secret-key; give the file that ends in .key_secret", path);
    struct curve_key derived = {0};
    if (zmq_curve_public(derived.text, pair->secret.text) != 0)
        return FAIL(error, COVEY_BAD_REQUEST, "this libzmq was built without CURVE");
    if (strcmp(derived.text, pair->public.text) != 0)
        return FAIL(error, COVEY_BAD_REQUEST, "the two keys in %s are not a pair", path);
    return COVEY_OK;
}

static bool set_key(void *socket, int option, const struct curve_key *key) {
    return zmq_setsockopt(socket, option, key->text, sizeof key->text) == 0;
}

bool curve_connect_as(void *socket, const struct credentials *credentials) {
    if (!credentials || !curve_key_is_set(&credentials->server))
        return true;
    return set_key(socket, ZMQ_CURVE_SERVERKEY, &credentials->server) &&
           set_key(socket, ZMQ_CURVE_PUBLICKEY, &credentials->own.public) &&
           set_key(socket, ZMQ_CURVE_SECRETKEY, &credentials->own.secret);
}
