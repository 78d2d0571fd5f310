/* The inner loop of fluxes.py, which passes over the points once where torch takes twenty passes. */

#include <stdint.h>
#include <string.h>

/* The points that are worked on together. Their jets stay in the first cache. */
enum { RUN = 64 };

/* An array whose last axis holds the points. Its other axes have these strides. */
typedef struct {
    double *data;
    int64_t varies; /* 0 if one value stands for all points of a leaf */
    int64_t strides[5];
} Array;

/* y += a x at n points, where a is the entry at `offset` from the point `start` on. */
static inline void add(double *restrict y, const Array *a, int64_t offset, int64_t start,
                       const double *restrict x, int64_t n) {
    const double *restrict factors = a->data + offset + a->varies * start;
    if (a->varies) {
#pragma omp simd
        for (int64_t q = 0; q < n; q++) y[q] += factors[q] * x[q];
    } else if (factors[0] != 0) { /* most of an isotropic tangent is zero */
        const double factor = factors[0];
#pragma omp simd
        for (int64_t q = 0; q < n; q++) y[q] += factor * x[q];
    }
}

/* Replace jets in the leaves' coordinates by their fluxes there. `arrays` holds the jets, the
 * slopes, the measure and the tangent. The jets have the streams from `first` up to `streams`. */
void fluxes(const Array *arrays, int64_t leaves, int64_t first, int64_t streams,
            int64_t components, int64_t points) {
    const Array *jets = arrays, *slopes = arrays + 1, *measure = arrays + 2, *tangent = arrays + 3;
    const int64_t *J = jets->strides, *S = slopes->strides, *T = tangent->strides;
    double physical[streams][components][RUN], flux[streams][RUN], local[RUN];
    for (int64_t leaf = 0; leaf < leaves; leaf++)
        for (int64_t start = 0; start < points; start += RUN) {
            const int64_t n = points - start < RUN ? points - start : RUN;
            double *own = jets->data + leaf * J[0] + start;
#define JET(stream, component) (own + (stream - first) * J[1] + component * J[2])
#define SLOPE(by_xi, by_x) slopes, leaf * S[0] + (by_xi - 1) * S[1] + (by_x - 1) * S[2], start
            for (int64_t t = first; t < streams; t++)
                for (int64_t j = 0; j < components; j++) {
                    memset(local, 0, sizeof local);
                    for (int64_t k = 1; t && k < streams; k++) add(local, SLOPE(k, t), JET(k, j), n);
                    memset(physical[t][j], 0, sizeof local);
                    add(physical[t][j], measure, leaf * measure->strides[0], start,
                        t ? local : JET(0, j), n);
                }
            for (int64_t i = 0; i < components; i++) {
                memset(flux, 0, sizeof flux);
                for (int64_t s = first; s < streams; s++)
                    for (int64_t t = first; t < streams; t++)
                        for (int64_t j = 0; j < components; j++)
                            add(flux[s], tangent,
                                leaf * T[0] + s * T[1] + t * T[2] + i * T[3] + j * T[4], start,
                                physical[t][j], n);
                for (int64_t k = first; k < streams; k++) {
                    memset(local, 0, sizeof local);
                    for (int64_t s = 1; k && s < streams; s++) add(local, SLOPE(k, s), flux[s], n);
                    memcpy(JET(k, i), k ? local : flux[0], n * sizeof(double));
                }
            }
        }
}
