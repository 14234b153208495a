/* The E-step of an Erlang mixture at exact times, vectorised over the times. */
#ifndef SKLPH_ERLANG_H
#define SKLPH_ERLANG_H

#include "vector.h"

#define CHUNK 64

typedef struct {
    int size;
    /* A branch's weighted log-density is offset + power * log(t) - rate * t. */
    double *offsets, *powers, *rates;
    double *counts, *times; /* OUT, added to: its expected rows, and their total time */
    double *work;           /* CHUNK numbers for each branch */
} Branches;

LOOP void expect_exact_loop(const Branches *b, ptrdiff_t n, const double *times,
                            const double *logs, const double *weights, double *value)
{
    for (ptrdiff_t first = 0; first < n; first += CHUNK) {
        const int count = n - first < CHUNK ? n - first : CHUNK;
        const double *NO_ALIAS t = times + first, *NO_ALIAS log_t = logs + first;
        double peak[CHUNK], sum[CHUNK], timed[CHUNK];
        for (int k = 0; k < count; k++) peak[k] = -DBL_MAX, sum[k] = 0;
        for (int j = 0; j < b->size; j++) {
            double *NO_ALIAS term = b->work + j * CHUNK;
            const double offset = b->offsets[j], power = b->powers[j], rate = b->rates[j];
            for (int k = 0; k < count; k++) {
                term[k] = offset + power * log_t[k] - rate * t[k];
                peak[k] = term[k] > peak[k] ? term[k] : peak[k];
            }
        }
        for (int j = 0; j < b->size; j++) {
            double *NO_ALIAS term = b->work + j * CHUNK;
            for (int k = 0; k < count; k++) {
                term[k] = inline_exp(term[k] - peak[k]);
                sum[k] += term[k];
            }
        }
        for (int k = 0; k < count; k++) {
            peak[k] += inline_log(sum[k]);
            sum[k] = weights[first + k] / sum[k];
            timed[k] = sum[k] * t[k];
        }
        *value += inline_dot(count, weights + first, peak);
        for (int j = 0; j < b->size; j++) {
            b->counts[j] += inline_dot(count, sum, b->work + j * CHUNK);
            b->times[j] += inline_dot(count, timed, b->work + j * CHUNK);
        }
    }
}
DISPATCH(expect_exact,
         (const Branches *b, ptrdiff_t n, const double *t, const double *logs, const double *w,
          double *value),
         (b, n, t, logs, w, value))

#endif
