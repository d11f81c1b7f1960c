/* Encodes, decodes and tunes under each floating-point state. Usage: float_state FIRST_STATE */

#define _GNU_SOURCE
#include <deltarice.h>
#include <fenv.h>
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { COUNT = 200000, STATES = 6, PART = COUNT / 4, ECHO = 3000 };
static double values[COUNT], back[COUNT];
static int16_t samples[COUNT], echoes[3 * COUNT];
static struct result {
    char chunk[2 * sizeof values], echo_chunk[sizeof echoes];
    size_t size, echo_size;
    deltarice_candidate tuned, searched;
} results[STATES];

#ifdef __x86_64__
#define CONTROL() __builtin_ia32_stmxcsr()
#define FLUSH_TO_ZERO() __builtin_ia32_ldmxcsr(CONTROL() | 0x8040)
#else
#define CONTROL() __builtin_aarch64_get_fpcr()
#define FLUSH_TO_ZERO() __builtin_aarch64_set_fpcr(CONTROL() | 1 << 24)
#endif

static void enter(int state)
{
    const int modes[STATES] = {FE_TONEAREST, FE_DOWNWARD, FE_UPWARD, FE_TOWARDZERO};
    fesetround(modes[state]);
    if (state == 4)
        feenableexcept(FE_ALL_EXCEPT);
    if (state == 5)
        FLUSH_TO_ZERO();
}

int main(int argc, char **argv)
{
    const unsigned adaptive[] = {DELTARICE_ADAPTIVE, PART, 1, DELTARICE_FLOAT64}, classic[] = {8};
    const unsigned echo_rows[] = {DELTARICE_ADAPTIVE, ECHO, 1, DELTARICE_INT16};
    for (int at = 0; at < 3 * COUNT; at++) {
        const double age = at % ECHO, phase = (0.5 + at / ECHO * 37 % 100 / 250.0) * age;
        echoes[at] = (int16_t)(2e4 * exp(-age / 400) * (sin(phase) + 0.4 * sin(1.6 * phase)) + rand() % 7);
    }
    for (int at = 0; at < COUNT; at++) {
        samples[at] = (int16_t)(900 * sin(at / 9.0) + rand() % 30);
        const double kinds[] = {samples[at] * 0.0123 + 0.7, sin(at / 99.0), samples[at] * 1e-320,
                                at % 3 ? samples[at] : at % 2 ? NAN : -DBL_MAX};
        values[at] = kinds[at / PART];
    }
    for (int turn = 0; turn < STATES; turn++) {
        const int state = (turn + atoi(argv[argc - 1])) % STATES;
        struct result *result = &results[state];
        size_t count;
        enter(state);
        const unsigned before = CONTROL();
        int failed = deltarice_encode(adaptive, 4, values, sizeof values, result->chunk,
                                      sizeof result->chunk, &result->size) ||
                     deltarice_decode(adaptive, 4, result->chunk, result->size, back, sizeof back, &count) ||
                     deltarice_encode(echo_rows, 4, echoes, sizeof echoes, result->echo_chunk,
                                      sizeof result->echo_chunk, &result->echo_size) ||
                     deltarice_tune(samples, 4000, 1000, &result->tuned, 1, &count) ||
                     deltarice_search(classic, 1, 1, samples, 4001, &result->searched);
        failed |= CONTROL() != before || memcmp(values, back, sizeof back) != 0;
        /* Only the second fit of the weights makes the echoes this small. */
        failed |= result->echo_size > sizeof echoes * 3 / 8;
        fesetenv(FE_DFL_ENV);
        if (failed)
            return 10 + state;
    }
    for (int state = 1; state < STATES; state++)
        if (memcmp(&results[state], &results[0], sizeof *results) != 0)
            return 20 + state;
    printf("%d states agree\n", STATES);
    return 0;
}
