/* Each fuzz_NAME.c is one libFuzzer target, which `./dev fuzz` builds and runs. It defines the
 * first two functions here. A failed cmocka assertion aborts, so libFuzzer keeps the input. */
#ifndef COVEY_TESTS_FUZZ_H
#define COVEY_TESTS_FUZZ_H

#include "unit/check.h"
#include "unit/vectors.h"

struct corpus;

/* Runs once, and gives the first inputs and the dictionary. */
void fuzz_prepare(struct corpus *corpus);
void fuzz_try(covey_bytes input);

/* Takes the buffer, and leaves it empty. */
void corpus_add(struct corpus *corpus, struct buffer *seed);
/* Adds the field `name` of each exchange in tests/vectors/protocol.json, after `prefix`. */
void corpus_add_vectors(struct corpus *corpus, const char *name, covey_bytes prefix);
void corpus_add_word(struct corpus *corpus, covey_bytes word);
/* Adds each of the words, which have spaces between them, as a msgpack str. */
void corpus_add_strs(struct corpus *corpus, const char *words);

/* These take from the front of the input, and give 0 or less than was asked for at its end. */
uint8_t take_byte(covey_bytes *input);
covey_bytes take_bytes(covey_bytes *input, size_t size);

/* An error is fit to be sent and shown: it has this status, and its message is UTF-8. */
void check_error(const covey_error *error, covey_status status);

#endif
