/* Under AddressSanitizer, a use of a store's free space is reported. It is built under that alone.
 */
#include "unit/store_rig.h"

#include <sanitizer/asan_interface.h>

static const char *middle_of_value(struct store_rig *rig, int key) {
    covey_bytes value = stored_value(store_get(rig, key));
    return (const char *)value.data + value.size / 2;
}

TEST(a_removed_entry_is_poisoned_and_its_neighbours_are_not) {
    for (size_t size = 100; size < MIB; size *= 30) {
        struct store_rig rig;
        store_rig_open(&rig, (struct store_limits){0});
        store_fill(&rig, 0, 500, size);
        for (int key = 0; key < 500; key += 2) {
            const char *middle = middle_of_value(&rig, key);
            assert_false(__asan_address_is_poisoned(middle));
            store_delete(&rig, key);
            assert_true(__asan_address_is_poisoned(middle));
        }
        assert_int_equal(store_held(&rig, 0, 500), 250);
        store_destroy(rig.store);
    }
}

TEST(the_room_after_a_page_s_last_entry_is_poisoned) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    store_put_until(&rig, 1, 20, NEVER);
    assert_true(__asan_address_is_poisoned(middle_of_value(&rig, 1) + 32));
    store_destroy(rig.store);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_removed_entry_is_poisoned_and_its_neighbours_are_not),
        cmocka_unit_test(the_room_after_a_page_s_last_entry_is_poisoned),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
