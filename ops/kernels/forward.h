/* The steps of a plain forward pass. native.c includes this once for each type REAL, and TYPED
   gives a name that type's suffix. */

#define TARGET
#define BYTES 16
#define NAME plain_one
#define ROWS 1
#define VECTORS 6
#include "multiply.h"
#define NAME plain_four
#define ROWS 4
#define VECTORS 3
#include "multiply.h"
#undef TARGET
#undef BYTES

#if X86
#define TARGET __attribute__((target("avx2,fma")))
#define BYTES 32
#define NAME avx2_one
#define ROWS 1
#define VECTORS 6
#include "multiply.h"
#define NAME avx2_four
#define ROWS 4
#define VECTORS 3
#include "multiply.h"
#undef TARGET
#undef BYTES

#define TARGET __attribute__((target("avx512f")))
#define BYTES 64
#define NAME avx512_one
#define ROWS 1
#define VECTORS 6
#include "multiply.h"
#define NAME avx512_four
#define ROWS 4
#define VECTORS 4
#include "multiply.h"
#define NAME avx512_eight
#define ROWS 8
#define VECTORS 3
#include "multiply.h"
#undef TARGET
#undef BYTES
#endif

/* In the order of `blocks`. */
static void (*const TYPED(multipliers)[])(const REAL *, const int64_t *, int64_t, const REAL *,
                                          const REAL *, int64_t, int64_t, REAL *) = {
    TYPED(plain_one), TYPED(plain_four),
#if X86
    TYPED(avx2_one),  TYPED(avx2_four),  TYPED(avx512_one), TYPED(avx512_four), TYPED(avx512_eight),
#endif
};

#define REALS(buffer) ((int64_t)((buffer).len / sizeof(REAL)))
#define RECTIFIED(value) ((value) * ((value) < 0 ? slope : (REAL)1))

/* A run is (from, to, length, step from, step to). Negative values are taken times `slope`. */
VECTORISED static void TYPED(copy_runs)(const REAL *restrict from, REAL *restrict to,
                                        const int64_t *run, int64_t runs, REAL slope) {
  for (const int64_t *end = run + 5 * runs; run < end; run += 5) {
    const REAL *source = from + run[0];
    REAL *target = to + run[1];
    int64_t length = run[2], in = run[3], out = run[4];
    if (in == 1 && out == 1) {
      for (int64_t i = 0; i < length; i++) target[i] = RECTIFIED(source[i]);
    } else if (in == 2 && out == 1) {
      for (int64_t i = 0; i < length; i++) target[i] = RECTIFIED(source[2 * i]);
    } else if (in == 1 && out == 2 && run + 5 < end && run[6] == run[1] + 1 && run[7] == length) {
      const REAL *other = from + *(run += 5); /* The next run fills this one's gaps. */
      for (int64_t i = 0; i < length; i++)
        target[2 * i] = RECTIFIED(source[i]), target[2 * i + 1] = RECTIFIED(other[i]);
    } else {
      for (int64_t i = 0; i < length; i++) target[i * out] = RECTIFIED(source[i * in]);
    }
  }
}

/* Lay each group's channels out so that every tap is a shifted row, multiply, and copy back. The
   last argument is a `Band` of cpu.py. */
static PyObject *TYPED(convolve)(PyObject *self, PyObject *args) {
  enum { IMAGES, RESULT, WEIGHTS, BIAS, OFFSETS, INWARD, OUTWARD, SIZES };
  Py_buffer b[8];
  double slope;
  if (!PyArg_ParseTuple(args, "y*w*d(y*y*y*y*y*y*)", b, b + RESULT, &slope, b + WEIGHTS, b + BIAS,
                        b + OFFSETS, b + INWARD, b + OUTWARD, b + SIZES))
    return NULL;
  REQUIRE(b[SIZES].len == sizeof(Sizes) && within(b[SIZES].buf, 1, 0, usable_blocks()) &&
          within((int64_t *)b[SIZES].buf + 1, ITEMS(b[SIZES]) - 1, 1, 1 << 30))
  const Sizes n = *(Sizes *)b[SIZES].buf;
  const REAL *images = b[IMAGES].buf, *weights = b[WEIGHTS].buf, *bias = b[BIAS].buf;
  REAL *result = b[RESULT].buf;
  int64_t depth = ITEMS(b[OFFSETS]), units = REALS(b[IMAGES]) / (n.channels * n.pixels);
  int64_t laid_size = n.channels * n.plane + n.sums;
  REQUIRE(REALS(b[IMAGES]) % (n.channels * n.pixels) == 0 &&
          REALS(b[RESULT]) == times(units, n.filters * n.outputs) &&
          REALS(b[WEIGHTS]) == times(n.groups * n.rows, depth) &&
          REALS(b[BIAS]) == n.groups * n.rows && n.filters * n.phases <= n.rows &&
          n.rows % shapes[n.block][0] == 0 && n.sums * sizeof(REAL) % shapes[n.block][1] == 0 &&
          within(b[OFFSETS].buf, depth, 0, laid_size - n.sums + 1) &&
          runs_within(b[INWARD], n.pixels, n.plane) &&
          runs_within(b[OUTWARD], n.phases * n.sums, n.outputs))
  REAL *laid = malloc(sizeof(REAL) * (laid_size + n.rows * n.sums) + 64);
  if (laid) {
    Py_BEGIN_ALLOW_THREADS
    REAL *sums = (REAL *)(((uintptr_t)(laid + laid_size) + 63) & ~(uintptr_t)63);
    memset(laid, 0, sizeof(REAL) * laid_size);
    for (int64_t unit = 0; unit < units; unit++) {
      int64_t first = unit % n.groups * n.rows;
      for (int64_t c = 0; c < n.channels; c++)
        TYPED(copy_runs)(images + (unit * n.channels + c) * n.pixels, laid + c * n.plane,
                         b[INWARD].buf, ITEMS(b[INWARD]) / 5, 1);
      TYPED(multipliers)[n.block](laid, b[OFFSETS].buf, depth, weights + first * depth,
                                  bias + first, n.rows, n.sums, sums);
      for (int64_t f = 0; f < n.filters; f++)
        TYPED(copy_runs)(sums + f * n.phases * n.sums, result + (unit * n.filters + f) * n.outputs,
                         b[OUTWARD].buf, ITEMS(b[OUTWARD]) / 5, slope);
    }
    Py_END_ALLOW_THREADS
  }
  release(b, 8);
  if (!laid) return PyErr_NoMemory();
  free(laid);
  return NONE;
}

static PyObject *TYPED(rectify)(PyObject *self, PyObject *args) {
  Py_buffer b[2];
  double slope;
  if (!PyArg_ParseTuple(args, "y*w*d", b, b + 1, &slope)) return NULL;
  REQUIRE(b[0].len == b[1].len)
  Py_BEGIN_ALLOW_THREADS
  TYPED(copy_runs)(b[0].buf, b[1].buf, (int64_t[]){0, 0, REALS(b[0]), 1, 1}, 1, slope);
  Py_END_ALLOW_THREADS
  release(b, 2);
  return NONE;
}

static PyObject *TYPED(patches)(PyObject *self, PyObject *args) {
  Py_buffer b[3];
  long long pixels;
  if (!PyArg_ParseTuple(args, "y*y*w*L", b, b + 1, b + 2, &pixels)) return NULL;
  REQUIRE(pixels > 0 && REALS(b[0]) % pixels == 0 && within(b[1].buf, ITEMS(b[1]), -1, pixels) &&
          REALS(b[2]) == times(REALS(b[0]) / pixels, ITEMS(b[1])))
  const int64_t *index = b[1].buf, count = ITEMS(b[1]);
  REAL *out = b[2].buf;
  Py_BEGIN_ALLOW_THREADS
  for (const REAL *plane = b[0].buf, *end = plane + REALS(b[0]); plane < end; plane += pixels)
    for (int64_t i = 0; i < count; i++) *out++ = index[i] < 0 ? 0 : plane[index[i]];
  Py_END_ALLOW_THREADS
  release(b, 3);
  return NONE;
}

/* `index` has a row for each tap, and no -1. A NaN wins. Gathering first avoids branches. */
VECTORISED static void TYPED(pool)(const REAL *plane, const int64_t *index, int64_t taps,
                                   int64_t outputs, REAL *restrict out) {
  REAL rival[CHUNK];
  for (int64_t i = 0; i < outputs; i++) out[i] = plane[index[i]];
  while (index += outputs, --taps)
    for (int64_t start = 0; start < outputs; start += CHUNK) {
      int64_t count = SMALLER(outputs - start, CHUNK);
      REAL *best = out + start;
      for (int64_t i = 0; i < count; i++) rival[i] = plane[index[start + i]];
      for (int64_t i = 0; i < count; i++)
        best[i] = (rival[i] > best[i]) | (rival[i] != rival[i]) ? rival[i] : best[i];
    }
}

static PyObject *TYPED(maxima)(PyObject *self, PyObject *args) {
  Py_buffer b[3];
  long long pixels, outputs;
  if (!PyArg_ParseTuple(args, "y*y*w*LL", b, b + 1, b + 2, &pixels, &outputs)) return NULL;
  REQUIRE(pixels > 0 && outputs > 0 && REALS(b[0]) % pixels == 0 && ITEMS(b[1]) >= outputs &&
          within(b[1].buf, ITEMS(b[1]), 0, pixels) &&
          REALS(b[2]) == times(REALS(b[0]) / pixels, outputs))
  Py_BEGIN_ALLOW_THREADS
  for (int64_t i = 0; i < REALS(b[0]) / pixels; i++)
    TYPED(pool)((REAL *)b[0].buf + i * pixels, b[1].buf, ITEMS(b[1]) / outputs, outputs,
                (REAL *)b[2].buf + i * outputs);
  Py_END_ALLOW_THREADS
  release(b, 3);
  return NONE;
}

#undef REAL
#undef SUFFIX
