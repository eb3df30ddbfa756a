/* Key files, as czmq writes them. */
#include "unit/check.h"

#include "transport/curve.h"

#include <czmq.h>

/* Z85 has "=", "#" and other characters that mean something in a certificate's syntax. */
TEST(a_key_is_read_back_whatever_it_starts_with) {
    char path[] = "/tmp/covey-key-XXXXXX";
    close(mkstemp(path));
    zsys_handler_set(NULL);
    for (int first = 0; first <= UINT8_MAX; first++) {
        uint8_t secret[CURVE_KEY_BYTES];
        uint8_t public[CURVE_KEY_BYTES];
        struct curve_pair written = {0};
        struct curve_pair read;
        memset(secret, first, sizeof secret);
        zmq_z85_encode(written.secret.text, secret, sizeof secret);
        assert_int_equal(zmq_curve_public(written.public.text, written.secret.text), 0);
        zmq_z85_decode(public, written.public.text);
        zcert_t *certificate = zcert_new_from(public, secret);
        zcert_set_meta(certificate, "public-key", "of a note, and not the key");
        assert_int_equal(zcert_save_secret(certificate, path), 0);
        zcert_destroy(&certificate);

        assert_int_equal(curve_read_pair(path, &read, NULL), COVEY_OK);
        assert_memory_equal(&read, &written, sizeof read);
    }
    unlink(path);
}

TEST(what_is_no_key_file_is_refused) {
    struct curve_key key;
    covey_error error;
    assert_int_equal(curve_read_public("/dev/zero", &key, &error), COVEY_BAD_REQUEST);
    assert_contains(error.message, "no valid public-key");
    assert_int_equal(curve_read_public("/", &key, &error), COVEY_BAD_REQUEST);
    assert_contains(error.message, "Is a directory");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_key_is_read_back_whatever_it_starts_with),
        cmocka_unit_test(what_is_no_key_file_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
