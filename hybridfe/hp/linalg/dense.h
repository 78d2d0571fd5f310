/* Dense kernels for matrices of a few hundred rows, on which LAPACK reaches a fraction of its speed.
 * Nearly all the work is in `subtract`, which keeps a tile of its result in registers. Its tiles
 * reach beyond a matrix, whose array needs up to ROWS more rows and COLUMNS more columns.
 */

#include <math.h>
#include <stdint.h>

enum { ROWS = 4, LANES = 4, PACKS = 3, COLUMNS = LANES * PACKS };
typedef double Pack __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

static int64_t rounded(int64_t count) { return (count + ROWS - 1) / ROWS * ROWS; }

/* C -= A B for ROWS rows of C. A's entry (i, k) is A[i * down + k * along]. */
static void subtract(double *C, int64_t C_stride, const double *A, int64_t down, int64_t along,
                     const double *B, int64_t B_stride, int64_t depth, int64_t width) {
    for (int64_t j = 0; j < width; j += COLUMNS) {
        Pack sums[ROWS][PACKS] = {0};
        for (int64_t k = 0; k < depth; k++) {
            const Pack *row = (const Pack *)(B + k * B_stride + j);
#pragma GCC unroll 4
            for (int i = 0; i < ROWS; i++)
#pragma GCC unroll 3
                for (int p = 0; p < PACKS; p++) sums[i][p] += A[i * down + k * along] * row[p];
        }
#pragma GCC unroll 4
        for (int i = 0; i < ROWS; i++)
#pragma GCC unroll 3
            for (int p = 0; p < PACKS; p++) ((Pack *)(C + i * C_stride + j))[p] -= sums[i][p];
    }
}

/* y = a y + b x */
static void combine(double a, double *y, double b, const double *x, int64_t count) {
#pragma omp simd
    for (int64_t j = 0; j < count; j++) y[j] = a * y[j] + b * x[j];
}

/* Eliminate the first `pivots` of some rows of a symmetric matrix, whose upper triangle counts. They
 * become rows of L^T, and the others get the Schur complement. Tell whether all were positive. */
static int factorize(double *W, int64_t stride, int64_t pivots, int64_t height, int64_t width) {
    for (int64_t top = 0; top < height; top += ROWS) {
        subtract(W + top * stride + top, stride, W + top, 1, stride, W + top, stride,
                 top < pivots ? top : pivots, width - top);
        for (int64_t i = top; i < top + ROWS && i < height; i++) {
            double *row = W + i * stride + i;
            for (int64_t k = top; k < i && k < pivots; k++)
                combine(1, row, -W[k * stride + i], W + k * stride + i, width - i);
            if (i >= pivots) continue;
            if (!(row[0] > 0 && isfinite(row[0]))) return 0;
            combine(1 / sqrt(row[0]), row, 0, row, width - i);
        }
    }
    return 1;
}

/* Replace the rows X by L^-T X, where the first `inner` rows of W start with L^T. */
static void substitute(double *X, int64_t X_stride, const double *W, int64_t stride, int64_t inner,
                       int64_t width) {
    for (int64_t top = rounded(inner) - ROWS; top >= 0; top -= ROWS) {
        const int64_t next = top + ROWS < inner ? top + ROWS : inner;
        subtract(X + top * X_stride, X_stride, W + top * stride + next, stride, 1,
                 X + next * X_stride, X_stride, inner - next, width);
        for (int64_t i = next - 1; i >= top; i--) {
            double *row = X + i * X_stride;
            for (int64_t k = i + 1; k < next; k++)
                combine(1, row, -W[i * stride + k], X + k * X_stride, width);
            combine(1 / W[i * stride + i], row, 0, row, width);
        }
    }
}
