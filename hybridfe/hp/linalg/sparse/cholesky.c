/* The inner loops of cholesky.py. NumPy's indexing takes ten times as long for the sums, and BLAS
 * is slow on the narrow products of a solve.
 *
 * A front is a square array whose rows are `stride` apart, and whose upper triangle counts.
 * Structures hold only 64-bit members, so Python fills them as rows of integers.
 */

#include <stdint.h>
#include <string.h>

#include "../dense.h"

/* The rows and columns that the array of a front needs beyond the last, for `dense.h`. */
const int64_t slack = COLUMNS > ROWS ? COLUMNS : ROWS;

typedef struct {
    const double *matrix;    /* symmetric, with rows that are `stride` apart */
    const int64_t *unknowns; /* one for each row */
    int64_t stride, size;
    int64_t differences; /* the rows after the first vertex's that are differences from it */
} Leaf;

typedef struct {
    const double *inverse;  /* of the pivots' triangle of R: count x count */
    const double *rows;     /* the rest of their rows: count x width */
    const int64_t *columns; /* the unknowns of those columns */
    int64_t start, count, width;
} Panel;

/* Add the upper triangle of a child's Schur complement, whose rows go to rising `places`. */
void add_child(double *front, int64_t stride, const double *child, int64_t child_stride,
               const int64_t *places, int64_t size) {
    for (int64_t i = 0; i < size; i++) {
        double *restrict target = front + places[i] * stride;
        const double *restrict source = child + i * child_stride;
        for (int64_t j = i; j < size; j++) target[places[j]] += source[j];
    }
}

/* Add `sign` times row i of K P to a row of the front. linalg/system.py explains P. */
static void add_row(double *restrict target, const Leaf *leaf, int64_t i, double sign,
                    const int64_t *places, int64_t components) {
    const double *restrict source = leaf->matrix + i * leaf->stride;
    for (int64_t j = 0; j < leaf->size; j++) target[places[j]] += sign * source[j];
    for (int64_t j = 0; j < leaf->differences; j++)
        target[places[j % components]] -= sign * source[components + j];
}

/* Add P^T K P for some leaves. `where` gives the row of each unknown in the front. */
void add_leaves(double *front, int64_t stride, const Leaf *leaves, int64_t count,
                const int64_t *where, int64_t components) {
    for (const Leaf *leaf = leaves; leaf < leaves + count; leaf++) {
        int64_t places[leaf->size];
        for (int64_t i = 0; i < leaf->size; i++) places[i] = where[leaf->unknowns[i]];
        for (int64_t i = 0; i < leaf->size; i++)
            add_row(front + places[i] * stride, leaf, i, 1, places, components);
        for (int64_t i = 0; i < leaf->differences; i++)
            add_row(front + places[i % components] * stride, leaf, components + i, -1, places,
                    components);
    }
}

/* Eliminate the first `count` pivots of a small front, and fill in their panel. Tell whether they
 * were positive. */
int eliminate(double *front, int64_t stride, int64_t size, int64_t count, double *inverse,
              double *rows) {
    if (!factorize(front, stride, count, size, size)) return 0;
    const int64_t narrow = count + COLUMNS, width = size - count;
    double X[rounded(count) * narrow];
    memset(X, 0, sizeof X);
    for (int64_t i = 0; i < count; i++) X[i * narrow + i] = 1;
    substitute(X, narrow, front, stride, count, count);
    for (int64_t i = 0; i < count; i++) {
        memcpy(inverse + i * count, X + i * narrow, count * sizeof(double));
        memcpy(rows + i * width, front + i * stride + count, width * sizeof(double));
    }
    return 1;
}

/* For each load, y += A^T x. Four of A's rows at a time stay in the cache for all loads. */
static void add_rows(double *y, const double *A, int64_t height, int64_t width, const double *x,
                     int64_t loads) {
    for (int64_t i = 0; i < height; i += i + 4 <= height ? 4 : 1)
        for (int64_t load = 0; load < loads; load++) {
            const double *a = A + i * width;
            const double *f = x + load * height + i;
            double *sums = y + load * width;
            if (i + 4 <= height) {
                const double *b = a + width, *c = b + width, *d = c + width;
                const double fa = f[0], fb = f[1], fc = f[2], fd = f[3];
#pragma omp simd
                for (int64_t j = 0; j < width; j++)
                    sums[j] += fa * a[j] + fb * b[j] + fc * c[j] + fd * d[j];
            } else {
#pragma omp simd
                for (int64_t j = 0; j < width; j++) sums[j] += f[0] * a[j];
            }
        }
}

/* For each load, y += A x. */
static void add_dots(double *y, const double *A, int64_t height, int64_t width, const double *x,
                     int64_t loads) {
    for (int64_t i = 0; i < height; i += i + 4 <= height ? 4 : 1)
        for (int64_t load = 0; load < loads; load++) {
            const double *a = A + i * width;
            const double *f = x + load * width;
            double *sums = y + load * height + i;
            double sa = 0, sb = 0, sc = 0, sd = 0;
            if (i + 4 <= height) {
                const double *b = a + width, *c = b + width, *d = c + width;
#pragma omp simd reduction(+ : sa, sb, sc, sd)
                for (int64_t j = 0; j < width; j++) {
                    sa += a[j] * f[j];
                    sb += b[j] * f[j];
                    sc += c[j] * f[j];
                    sd += d[j] * f[j];
                }
                sums[1] += sb;
                sums[2] += sc;
                sums[3] += sd;
            } else {
#pragma omp simd reduction(+ : sa)
                for (int64_t j = 0; j < width; j++) sa += a[j] * f[j];
            }
            sums[0] += sa;
        }
}

/* Replace x, which is unknowns x loads, by R^-T x. `work` holds twice the largest front's loads. */
void forward(const Panel *panels, int64_t count, double *x, int64_t loads, double *work) {
    for (const Panel *p = panels; p < panels + count; p++) {
        double *given = work, *solved = given + p->count * loads, *rest = solved + p->count * loads;
        double *own = x + p->start * loads;
        for (int64_t i = 0; i < p->count; i++)
            for (int64_t n = 0; n < loads; n++) given[n * p->count + i] = own[i * loads + n];
        memset(solved, 0, (p->count + p->width) * loads * sizeof(double));
        add_rows(solved, p->inverse, p->count, p->count, given, loads);
        add_rows(rest, p->rows, p->count, p->width, solved, loads);
        for (int64_t i = 0; i < p->count; i++)
            for (int64_t n = 0; n < loads; n++) own[i * loads + n] = solved[n * p->count + i];
        for (int64_t j = 0; j < p->width; j++)
            for (int64_t n = 0; n < loads; n++)
                x[p->columns[j] * loads + n] -= rest[n * p->width + j];
    }
}

/* Replace x by R^-1 x. */
void backward(const Panel *panels, int64_t count, double *x, int64_t loads, double *work) {
    while (count--) {
        const Panel *p = panels + count;
        double *given = work, *solved = given + p->count * loads, *rest = solved + p->count * loads;
        double *own = x + p->start * loads;
        for (int64_t i = 0; i < p->count; i++)
            for (int64_t n = 0; n < loads; n++) given[n * p->count + i] = own[i * loads + n];
        for (int64_t j = 0; j < p->width; j++)
            for (int64_t n = 0; n < loads; n++)
                rest[n * p->width + j] = -x[p->columns[j] * loads + n];
        memset(solved, 0, p->count * loads * sizeof(double));
        add_dots(given, p->rows, p->count, p->width, rest, loads);
        add_dots(solved, p->inverse, p->count, p->count, given, loads);
        for (int64_t i = 0; i < p->count; i++)
            for (int64_t n = 0; n < loads; n++) own[i * loads + n] = solved[n * p->count + i];
    }
}
