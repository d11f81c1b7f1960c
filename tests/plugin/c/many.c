#define DELTARICE_NO_HDF5
#include <assert.h>
#include <deltarice.h>
#include <stdio.h>
#include <string.h>

enum { JOBS = 9, BYTES = 400000 };
static unsigned char data[JOBS][BYTES], chunks[JOBS][2 * BYTES], back[JOBS][BYTES];

int main(void)
{
    const unsigned options[] = {DELTARICE_ADAPTIVE}, flags = DELTARICE_FLETCHER32;
    deltarice_job jobs[JOBS];
    for (int i = 0; i < JOBS; i++) {
        for (int at = 0; at < BYTES; at += 2)
            data[i][at] = (unsigned char)(at % (5 + 2 * i));
        jobs[i] = (deltarice_job){data[i], BYTES, chunks[i], sizeof chunks[i], 0, 0};
    }
    assert(deltarice_encode_many(options, 1, 2, jobs, JOBS) == DELTARICE_ERROR_OPTIONS);
    assert(deltarice_encode_many(options, 1, flags, NULL, JOBS) == DELTARICE_ERROR_INPUT);
    assert(deltarice_encode_many(options, 1, flags, jobs, JOBS) == DELTARICE_OK);
    assert(deltarice_decode_range(options, 1, flags, chunks[0], jobs[0].written, 1, back, BYTES) ==
           DELTARICE_ERROR_INPUT);

    for (int i = 0; i < JOBS; i++)
        jobs[i] = (deltarice_job){chunks[i], jobs[i].written, back[i], BYTES, 0, 0};
    chunks[3][99] ^= 1;
    jobs[7].capacity = 10;
    assert(deltarice_decode_many(options, 1, flags, jobs, JOBS) == DELTARICE_ERROR_DAMAGED);
    assert(jobs[7].status == DELTARICE_ERROR_CAPACITY && jobs[3].written == 0);
    for (int i = 0; i < JOBS; i++)
        assert(i == 3 || i == 7 || (jobs[i].written == BYTES && !memcmp(back[i], data[i], BYTES)));
    puts(deltarice_last_error());
    return 0;
}
