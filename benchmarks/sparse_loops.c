/* One instance of TD(λ) or GTD(λ) on lists of active features, as fast as we can write it.
 *
 * There are two ways to keep a trace sparse, and both drop what has fallen below rounding.
 * `listed` visits every non-zero trace at each step, which is the usual way.
 * `scaled` stores z as scale·u and w as w + owed·u, and settles up only now and then.
 */

#include <stdint.h>
#include <stdlib.h>

#define ACTIVE 10
#define NEGLIGIBLE 1e-13
#define SMALLEST_SCALE 1e-5 /* Below this, w + owed·u would cancel too many digits. */
#define EACH(k) for (int k = 0; k < ACTIVE; k++)
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    double reward, gamma, pi, b;
    int32_t run, truncated, x[ACTIVE], x_next[ACTIVE];
} Step;

typedef struct {
    const Step *steps;
    long count, size;
    double alpha, lambda, eta;
    double *weights; /* Given as zeros, and filled in. */
} Problem;

void td_0(const Problem *p) {
    double *restrict w = p->weights, alpha = p->alpha;
    for (const Step *t = p->steps; t < p->steps + p->count; t++) {
        double now = 0, next = 0;
        EACH(k) now += w[t->x[k]], next += w[t->x_next[k]];
        double change = alpha * t->pi / t->b * (t->reward + t->gamma * next - now);
        EACH(k) w[t->x[k]] += change;
    }
}

INLINE void listed(const Problem *p, int gradient) {
    double *restrict w = p->weights, *restrict v = calloc(p->size, sizeof *v);
    double *restrict z = malloc(p->size * sizeof *z); /* By place in the list. */
    int32_t *feature = malloc(p->size * sizeof *feature), *place = calloc(p->size, sizeof *place);
    double alpha = p->alpha, beta = p->alpha * p->eta, lambda = p->lambda, gamma = 0;
    int length = 0;
    for (const Step *t = p->steps; t < p->steps + p->count; gamma = t++->gamma) {
        double rho = t->pi / t->b, decay = rho * gamma * lambda, now = 0, next = 0, vx = 0, vz = 0;
        if (decay == 0) length = 0;
        if ((t - p->steps) % 8 == 0) {
            int kept = 0;
            for (int j = 0; j < length; j++)
                if (z[j] > NEGLIGIBLE) z[kept] = z[j], place[feature[kept] = feature[j]] = kept, kept++;
            length = kept;
        }
        for (int j = 0; j < length; j++) z[j] *= decay;
        EACH(k) {
            int i = t->x[k];
            if (place[i] >= length || feature[place[i]] != i)
                feature[length] = i, z[length] = 0, place[i] = length++;
            z[place[i]] += rho;
            now += w[i], next += w[t->x_next[k]], vx += v[i];
        }
        double delta = t->reward + t->gamma * next - now;
        for (int j = 0; j < length; j++) {
            w[feature[j]] += alpha * delta * z[j];
            if (gradient) vz += v[feature[j]] * z[j], v[feature[j]] += beta * delta * z[j];
        }
        if (gradient)
            EACH(k) w[t->x_next[k]] -= alpha * t->gamma * (1 - lambda) * vz, v[t->x[k]] -= beta * vx;
    }
    free(v), free(z), free(feature), free(place);
}

INLINE void scaled(const Problem *p, int gradient) {
    struct { double w, u, v, unused; } *f = calloc(p->size, sizeof *f);
    int32_t *feature = malloc((p->size + 1) * sizeof *feature); /* Those whose u is not 0. */
    double alpha = p->alpha, eta = p->eta, lambda = p->lambda, gamma = 0;
    double scale = 1, owed = 0, vz = 0, zz = 0;
    int length = 0;
    for (const Step *t = p->steps; t < p->steps + p->count; gamma = t++->gamma) {
        double rho = t->pi / t->b, decay = rho * gamma * lambda;
        if ((scale *= decay) < SMALLEST_SCALE) {
            int kept = 0;
            for (int j = 0; j < length; j++) {
                int i = feature[kept] = feature[j];
                f[i].w += owed * f[i].u;
                if (gradient) f[i].v += eta * owed * f[i].u;
                double u = f[i].u * scale;
                kept += u > NEGLIGIBLE, f[i].u = u > NEGLIGIBLE ? u : 0;
            }
            length = kept, scale = 1, owed = 0;
        }
        double now = 0, next = 0, vx = 0, ux = 0, ux_next = 0, added = rho / scale;
        EACH(k) {
            int i = t->x[k], j = t->x_next[k];
            now += f[i].w, ux += f[i].u, vx += f[i].v, next += f[j].w, ux_next += f[j].u;
        }
        double delta = t->reward + t->gamma * (next + owed * ux_next) - (now + owed * ux);
        double zx = scale * ux + rho * ACTIVE;
        vx += eta * owed * ux;
        vz = decay * vz + rho * vx;
        zz = decay * decay * zz + rho * (scale * ux + zx);
        EACH(k) {
            int i = feature[length] = t->x[k];
            length += f[i].u == 0 && added != 0;
            f[i].u += added, f[i].w -= owed * added;
            if (gradient) f[i].v -= eta * (owed * added + alpha * vx);
        }
        if (gradient) EACH(k) f[t->x_next[k]].w -= alpha * t->gamma * (1 - lambda) * vz;
        vz += eta * alpha * (delta * zz - vx * zx);
        owed += alpha * delta * scale;
    }
    for (long i = 0; i < p->size; i++) p->weights[i] = f[i].w + owed * f[i].u;
    free(f), free(feature);
}

void td_listed(const Problem *p) { listed(p, 0); }
void gtd_listed(const Problem *p) { listed(p, 1); }
void td_scaled(const Problem *p) { scaled(p, 0); }
void gtd_scaled(const Problem *p) { scaled(p, 1); }
