/* The elimination of condensation.py, for symmetric leaves whose interiors are definite. */

#include <stdlib.h>
#include <string.h>

#include "dense.h"

/* The results for one space, each leaf after the other. Its matrices are stored column by column. */
typedef struct {
    double *schur;    /* outer x (outer + 1) */
    double *interior; /* inner x (outer + 1) */
    double *factor;   /* L, inner x inner; or null if it is not wanted */
    const int64_t *columns; /* the outer dofs of this space, and then the load's column */
    int64_t outer, inner;
} Space;

/* Condense the leaves' symmetric matrices and loads in the coarse and then in the rich space, whose
 * outer dofs come first in them. Tell whether that has worked, as it does for definite interiors. */
int condense(const double *matrices, const double *loads, int64_t leaves, const Space *spaces) {
    const int64_t outer = spaces[1].outer, inner = spaces[1].inner, size = outer + inner;
    /* W holds the interior's rows, S the outer ones, and X the interior's solutions. */
    const int64_t stride = rounded(size + 1) + COLUMNS, narrow = rounded(outer + 1) + COLUMNS;
    const int64_t room = rounded(inner) * (stride + narrow) + rounded(outer) * narrow;
    double *W = calloc(room, sizeof(double));
    if (!W) return 0;
    double *S = W + rounded(inner) * stride, *X = S + rounded(outer) * narrow;
    double *half = W + inner; /* [K_io, f_i], which becomes L^-1 times that */
    int64_t leaf = 0;
    for (; leaf < leaves; leaf++) {
        const double *K = matrices + leaf * size * size, *f = loads + leaf * size;
        for (int64_t i = 0; i < size; i++) {
            double *row = i < outer ? S + i * narrow : half + (i - outer) * stride;
            memcpy(row, K + i * size, outer * sizeof(double));
            row[outer] = f[i];
            if (i >= outer) memcpy(row - inner, K + i * size + outer, inner * sizeof(double));
        }
        memset(W + inner * stride, 0, (rounded(inner) - inner) * stride * sizeof(double));
        if (!factorize(W, stride, inner, inner, size + 1)) break;
        for (const Space *space = spaces; space < spaces + 2; space++) {
            /* The rich Schur complement goes on from the coarse one, with the other rows. */
            const int64_t done = space == spaces ? 0 : spaces->inner;
            const int64_t *columns = space->columns, o = space->outer, n = space->inner;
            const double *added = half + done * stride;
            for (int64_t top = 0; top < outer; top += ROWS)
                subtract(S + top * narrow, narrow, added + top, 1, stride, added, stride, n - done,
                         outer + 1);
            memset(X, 0, rounded(n) * narrow * sizeof(double));
            for (int64_t i = 0; i < n; i++)
                for (int64_t j = 0; j <= o; j++) X[i * narrow + j] = half[i * stride + columns[j]];
            substitute(X, narrow, W, stride, n, o + 1);
            double *schur = space->schur + leaf * (o + 1) * o;
            double *interior = space->interior + leaf * (o + 1) * n;
            for (int64_t j = 0; j <= o; j++) {
                /* A column of the symmetric part is read as a row. */
                const double *source = j < o ? S + columns[j] * narrow : S + outer;
                for (int64_t i = 0; i < o; i++) *schur++ = source[columns[i] * (j < o ? 1 : narrow)];
                for (int64_t i = 0; i < n; i++) *interior++ = X[i * narrow + j];
            }
            for (int64_t i = 0; space->factor && i < n; i++)
                memcpy(space->factor + (leaf * n + i) * n + i, W + i * stride + i,
                       (n - i) * sizeof(double));
        }
    }
    free(W);
    return leaf == leaves;
}
