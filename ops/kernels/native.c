/* The hot steps of Device for the CPU. cpu.py works out all geometry, and passes C-ordered
   arrays: int64, and float64 or the type that a name ends in. Each entry point checks their
   lengths and any indices. Long calls release the GIL. */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__)
#define X86 1
#define VECTORISED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define X86 0
#define VECTORISED
#endif

#define ITEMS(buffer) ((int64_t)(buffer).len / 8)
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))

/* So many columns at a time go through a loop without branches. */
#define CHUNK 128

/* A block's inputs for so many terms of a convolution's sum fit in the first-level cache. */
#define SLICE 72

static void release(Py_buffer *buffers, int count) {
  for (int i = 0; i < count; i++) PyBuffer_Release(&buffers[i]);
}

/* Unless the condition holds, release the buffers `b` and raise ValueError. */
#define REQUIRE(...)                                                                     \
  if (!(__VA_ARGS__)) {                                                                  \
    release(b, sizeof b / sizeof *b);                                                    \
    return PyErr_Format(PyExc_ValueError, "%s: the arrays do not fit each other", __func__); \
  }

/* The product of two sizes, or -1 if one is negative or it overflows. */
static int64_t times(int64_t a, int64_t b) {
  int64_t product;
  return a < 0 || b < 0 || __builtin_mul_overflow(a, b, &product) ? -1 : product;
}

/* Whether all indices are at least `low` and under `high`. */
VECTORISED static int within(const int64_t *index, int64_t count, int64_t low, int64_t high) {
  int64_t outside = 0;
  for (int64_t i = 0; i < count; i++) outside |= (index[i] < low) | (index[i] >= high);
  return !outside;
}

/* In the headers of Python 3.12 and later, Py_RETURN_NONE takes no reference, which 3.11 needs. */
#define NONE Py_BuildValue("")

/* The rows and the width in bytes of each block of a convolution, the slowest first. */
static const int shapes[][2] = {{1, 96}, {4, 48}, {1, 192}, {4, 96}, {1, 384}, {4, 256}, {8, 192}};

/* How many of them this processor can run. */
static int usable_blocks(void) {
#if X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return __builtin_cpu_supports("avx512f") ? 7 : 4;
#endif
  return 2;
}

/* The sizes of one band of a convolution, in the order of `Sizes` in cpu.py. */
typedef struct {
  int64_t block, groups, channels, pixels, plane, filters, phases, rows, sums, outputs;
} Sizes;

/* Whether each run of `copy_runs` stays within so many values on its two sides. */
static int runs_within(Py_buffer runs, int64_t from, int64_t to) {
  int64_t outside = runs.len % 40, sides[] = {from, to};
  for (const int64_t *run = runs.buf, *end = run + ITEMS(runs); run < end && !outside; run += 5)
    for (int i = 0; i < 2; i++) {
      int64_t last;
      outside |= run[2] < 1 || __builtin_mul_overflow(run[2] - 1, run[3 + i], &last) ||
                 __builtin_add_overflow(last, run[i], &last) || SMALLER(run[i], last) < 0 ||
                 LARGER(run[i], last) >= sides[i];
    }
  return !outside;
}

#define JOINED(name, suffix) name##_##suffix
#define SUFFIXED(name, suffix) JOINED(name, suffix)
#define TYPED(name) SUFFIXED(name, SUFFIX)

#define REAL double
#define SUFFIX float64
#include "forward.h"

#define REAL float
#define SUFFIX float32
#include "forward.h"

static PyObject *blocks(PyObject *self, PyObject *args) {
  int count = usable_blocks();
  PyObject *list = PyList_New(count);
  for (int i = 0; list && i < count; i++)
    PyList_SetItem(list, i, Py_BuildValue("ii", shapes[i][0], shapes[i][1]));
  return list;
}

VECTORISED static double largest(const double *values, int64_t count) {
  int64_t most = 0; /* Non-negative doubles order as their bits do, and integers vectorise. */
  for (int64_t i = 0; i < count; i++) {
    int64_t bits;
    memcpy(&bits, values + i, 8);
    bits &= INT64_MAX;
    most = bits > most ? bits : most;
  }
  double size;
  memcpy(&size, &most, 8);
  return size;
}

VECTORISED static int64_t find_crossings(const double *z, int64_t knots, const double *values,
                                         int64_t width, double level, double tie, double *found,
                                         int64_t room) {
  int64_t count = 0;
  for (int64_t k = 0; k + 1 < knots; k++) {
    const double *left = values + k * width, *right = left + width;
    for (int64_t start = 0; start < width; start += CHUNK) {
      int64_t end = SMALLER(start + CHUNK, width), changed = 0;
      for (int64_t i = start; i < end; i++) changed |= (left[i] > level) != (right[i] > level);
      for (int64_t i = start; changed && i < end; i++) {
        double l = left[i] - level, r = right[i] - level;
        if (((l > tie) & (r < -tie)) | ((l < -tie) & (r > tie))) {
          if (count < room) found[count] = z[k] + l / (l - r) * (z[k + 1] - z[k]);
          count++;
        }
      }
    }
  }
  return count;
}

/* Returns how many crossings there are, and writes as many as fit. */
static PyObject *crossings(PyObject *self, PyObject *args) {
  Py_buffer b[3];
  double level, rounding;
  if (!PyArg_ParseTuple(args, "y*y*w*dd", b, b + 1, b + 2, &level, &rounding)) return NULL;
  REQUIRE(ITEMS(b[0]) > 0 && ITEMS(b[1]) % ITEMS(b[0]) == 0)
  const double *values = b[1].buf;
  int64_t knots = ITEMS(b[0]), width = ITEMS(b[1]) / knots, count;
  Py_BEGIN_ALLOW_THREADS
  double size = fmax(largest(values, width), largest(values + (knots - 1) * width, width));
  count = find_crossings(b[0].buf, knots, values, width, level, rounding * size, b[2].buf,
                         ITEMS(b[2]));
  Py_END_ALLOW_THREADS
  release(b, 3);
  return PyLong_FromLongLong(count);
}

/* Returns how many knots it wrote. The new ones are sorted. */
static PyObject *merged(PyObject *self, PyObject *args) {
  Py_buffer b[3];
  double same;
  if (!PyArg_ParseTuple(args, "y*y*w*d", b, b + 1, b + 2, &same)) return NULL;
  REQUIRE(ITEMS(b[0]) > 0 && ITEMS(b[2]) >= ITEMS(b[0]) + ITEMS(b[1]))
  const double *z = b[0].buf, *knots = b[1].buf;
  int64_t last = ITEMS(b[0]) - 1, count = 0, i = 0;
  double *out = b[2].buf, gap = same * fmax(-z[0], z[last]);
  for (int64_t k = 0; k < last; k++)
    for (out[count++] = z[k]; i < ITEMS(b[1]) && knots[i] <= z[k + 1]; i++)
      if (fmin(knots[i] - z[k], z[k + 1] - knots[i]) > gap && (!i || knots[i] - knots[i - 1] > gap))
        out[count++] = knots[i];
  out[count++] = z[last];
  release(b, 3);
  return PyLong_FromLongLong(count);
}

/* Mark each of `count` groups where no rival leads at both ends. Rivals lie `apart`. */
VECTORISED static void mark_contests(const double *left, const double *right, int64_t rivals,
                                     int64_t apart, int64_t count, double tie, char *marks) {
  double first[CHUNK], last[CHUNK];
  int64_t held[CHUNK];
  for (int64_t i = 0; i < count; i++) first[i] = left[i], last[i] = right[i], held[i] = 0;
  for (int64_t at = apart; at < rivals * apart; at += apart)
    for (int64_t i = 0; i < count; i++)
      first[i] = LARGER(left[at + i], first[i]), last[i] = LARGER(right[at + i], last[i]);
  for (int64_t at = 0; at < rivals * apart; at += apart)
    for (int64_t i = 0; i < count; i++)
      held[i] |= (left[at + i] >= first[i] - tie) & (right[at + i] >= last[i] - tie);
  for (int64_t i = 0; i < count; i++) marks[i] = !held[i];
}

/* Returns the size of a tie. */
static PyObject *contested(PyObject *self, PyObject *args) {
  Py_buffer b[2];
  long long width, rivals, inner;
  double tie;
  if (!PyArg_ParseTuple(args, "y*w*LLLd", b, b + 1, &width, &rivals, &inner, &tie)) return NULL;
  REQUIRE(rivals > 0 && inner > 0 && width > 0 && width <= ITEMS(b[0]) && b[1].len % inner == 0 &&
          ITEMS(b[0]) - width == times(b[1].len, rivals))
  const double *values = b[0].buf;
  Py_BEGIN_ALLOW_THREADS
  tie *= fmax(largest(values, width), largest(values + ITEMS(b[0]) - width, width));
  for (int64_t done = 0; done < b[1].len; done += inner, values += rivals * inner)
    for (int64_t i = 0; i < inner; i += CHUNK)
      mark_contests(values + i, values + width + i, rivals, inner, SMALLER(inner - i, CHUNK), tie,
                    (char *)b[1].buf + done + i);
  Py_END_ALLOW_THREADS
  release(b, 2);
  return PyFloat_FromDouble(tie);
}

VECTORISED static void blend(const double *left, const double *right, double share, double slope,
                             double *restrict out, int64_t width) {
  for (int64_t i = 0; i < width; i++) {
    double value = left[i] + share * (right[i] - left[i]);
    out[i] = value * (value < 0 ? slope : 1.0);
  }
}

static PyObject *interpolate(PyObject *self, PyObject *args) {
  Py_buffer b[4];
  double slope;
  if (!PyArg_ParseTuple(args, "y*y*y*w*d", b, b + 1, b + 2, b + 3, &slope)) return NULL;
  REQUIRE(ITEMS(b[0]) > 1 && ITEMS(b[1]) % ITEMS(b[0]) == 0 &&
          ITEMS(b[3]) == times(ITEMS(b[2]), ITEMS(b[1]) / ITEMS(b[0])))
  const double *z = b[0].buf, *values = b[1].buf, *at = b[2].buf;
  int64_t knots = ITEMS(b[0]), width = ITEMS(b[1]) / knots;
  Py_BEGIN_ALLOW_THREADS
  for (int64_t row = 0; row < ITEMS(b[2]); row++) {
    int64_t low = 0, high = knots - 1;
    while (high - low > 1) {
      int64_t middle = (low + high) / 2;
      if (z[middle] <= at[row]) low = middle; else high = middle;
    }
    blend(values + low * width, values + high * width, (at[row] - z[low]) / (z[high] - z[low]),
          slope, (double *)b[3].buf + row * width, width);
  }
  Py_END_ALLOW_THREADS
  release(b, 4);
  return NONE;
}

#include "conditions.h"
#include "smoothing.h"

#define METHOD(name) {#name, name, METH_VARARGS, NULL}
#define METHODS(name) METHOD(name##_float64), METHOD(name##_float32)

static PyMethodDef methods[] = {
    METHOD(blocks),    METHOD(chord_errors),     METHOD(holding),     METHOD(crossings),
    METHOD(merged),    METHOD(contested), METHOD(interpolate), METHOD(smooth),
    METHODS(convolve), METHODS(rectify),  METHODS(patches),    METHODS(maxima),
    {NULL, NULL, 0, NULL}};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", NULL, -1, methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModule_Create(&module); }
