/* libFuzzer's entry points. Seeds go to corpus/ and words to `dictionary`, in the working
 * directory, before libFuzzer reads either. */
#include "fuzz/fuzz.h"

#include "wire/writer.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

int LLVMFuzzerInitialize(const int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

struct corpus {
    unsigned seeds;
    struct buffer dictionary;
};

static void save(const char *path, struct buffer *content) {
    FILE *file = fopen(path, "we");
    if (!file || fwrite(content->data, 1, content->size, file) != content->size || fclose(file)) {
        perror(path);
        abort();
    }
    buffer_free(content);
}

void corpus_add(struct corpus *corpus, struct buffer *seed) {
    char path[32];
    snprintf(path, sizeof path, "corpus/seed-%u", corpus->seeds++);
    save(path, seed);
}

void corpus_add_vectors(struct corpus *corpus, const char *name, covey_bytes prefix) {
    cJSON *vectors = vectors_load("tests/vectors/protocol.json");
    const cJSON *exchange;
    cJSON_ArrayForEach(exchange, cJSON_GetObjectItem(vectors, "exchanges")) {
        struct buffer frame = from_hex(vector_text(exchange, name));
        struct buffer seed = {0};
        buffer_append(&seed, prefix.data, prefix.size);
        buffer_append(&seed, frame.data, frame.size);
        corpus_add(corpus, &seed);
        buffer_free(&frame);
    }
    cJSON_Delete(vectors);
}

void corpus_add_word(struct corpus *corpus, covey_bytes word) {
    buffer_print(&corpus->dictionary, "\"");
    for (size_t i = 0; i < word.size; i++)
        buffer_print(&corpus->dictionary, "\\x%02x", ((const uint8_t *)word.data)[i]);
    buffer_print(&corpus->dictionary, "\"\n");
}

void corpus_add_strs(struct corpus *corpus, const char *words) {
    while (*words) {
        struct buffer str = {0};
        size_t size = strcspn(words, " ");
        put_str(&str, bytes_of(words, size));
        corpus_add_word(corpus, buffer_bytes(&str));
        buffer_free(&str);
        words += size + (words[size] == ' ');
    }
}

covey_bytes take_bytes(covey_bytes *input, size_t size) {
    covey_bytes taken = bytes_of(input->data, LESSER(size, input->size));
    *input = bytes_of((const char *)input->data + taken.size, input->size - taken.size);
    return taken;
}

uint8_t take_byte(covey_bytes *input) {
    covey_bytes taken = take_bytes(input, 1);
    return taken.size ? *(const uint8_t *)taken.data : 0;
}

void check_error(const covey_error *error, covey_status status) {
    assert_int_equal(error->status, status);
    assert_in_range(strnlen(error->message, sizeof error->message), 1, sizeof error->message - 1);
    assert_true(bytes_are_utf8(covey_text(error->message)));
}

int LLVMFuzzerInitialize(const int *argc, char ***argv) {
    (void)argc, (void)argv;
    struct corpus corpus = {0};
    clearenv(); /* a config can read variables, and a finding must not depend on the caller's */
    setenv("CMOCKA_TEST_ABORT", "1", 1);
    mkdir("corpus", 0777);
    fuzz_prepare(&corpus);
    save("dictionary", &corpus.dictionary);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    fuzz_try(bytes_of(data, size));
    return 0;
}
