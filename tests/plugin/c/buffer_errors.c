/* The buffer functions' error codes, and buffers at odd addresses. */

#include <assert.h>
#include <deltarice.h>
#include <stdio.h>
#include <string.h>

int main(void)
{
    const unsigned good[] = {8, (unsigned)DELTARICE_WHOLE_CHUNK, 1, 1}, bad[] = {10};
    const unsigned char paper[] = {2, 0, 0, 0, 1, 0, 0, 0, 0x00, 0x00, 0x28, 0xB0};
    const int16_t samples[] = {-2, 25};
    uint64_t storage[8];
    char *data = (char *)storage + 1, *chunk = (char *)storage + 17;
    size_t size;

    memcpy(data, samples, 4);
    assert(deltarice_encode(good, 4, data, 4, chunk, 12, &size) == DELTARICE_OK && size == 12);
    assert(memcmp(chunk, paper, 12) == 0);
    memset(data, 0, 4);
    assert(deltarice_decoded_size(good, 4, chunk, 12, &size) == DELTARICE_OK && size == 4);
    assert(deltarice_decode(good, 4, chunk, 12, data, 4, &size) == DELTARICE_OK && size == 4);
    assert(memcmp(data, samples, 4) == 0);

    assert(deltarice_encode(good, 4, data, 4, chunk, 11, &size) == DELTARICE_ERROR_CAPACITY);
    assert(deltarice_decode(good, 4, paper, 12, data, 3, &size) == DELTARICE_ERROR_CAPACITY);
    assert(deltarice_decode(good, 4, paper, 8, data, 4, &size) == DELTARICE_ERROR_DAMAGED);
    assert(deltarice_encode(good, 4, data, 3, chunk, 12, &size) == DELTARICE_ERROR_INPUT);
    assert(deltarice_encode(good, 4, NULL, 4, chunk, 12, &size) == DELTARICE_ERROR_INPUT);
    assert(deltarice_encode(good, 4, data, 4, chunk, 12, NULL) == DELTARICE_ERROR_INPUT);
    assert(deltarice_encode_bound(NULL, 0, (size_t)1 << 32, &size) == DELTARICE_ERROR_INPUT);
    assert(deltarice_encode_bound(bad, 1, 4, &size) == DELTARICE_ERROR_OPTIONS && size == 0);
    puts(deltarice_last_error());
    return 0;
}
