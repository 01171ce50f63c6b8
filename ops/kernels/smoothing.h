/* `Device.smoothing`, for native.c. A line goes through all axes while it is in the cache. */

#define AT_MOST_TAPS 7

/* With constant `taps` and `onto`, the weights stay in registers and the loop has no branch. */
static inline __attribute__((always_inline)) void some_taps(const double *in, int64_t step,
                                                            const double *weights, int taps,
                                                            int onto, int64_t count,
                                                            double *restrict out) {
  for (int64_t i = 0; i < count; i++) {
    double sum = onto ? out[i] + weights[0] * in[i] : weights[0] * in[i];
    for (int t = 1; t < taps; t++) sum += weights[t] * in[t * step + i];
    out[i] = sum;
  }
}

/* out[i] = sum over t of weights[t] * in[t * step + i] */
VECTORISED static void all_taps(const double *in, int64_t step, const double *weights, int64_t taps,
                                int64_t count, double *restrict out) {
  int64_t done = (taps - 1) % AT_MOST_TAPS + 1;
#define FIRST(n) case n: some_taps(in, step, weights, n, 0, count, out); break
  switch (done) { FIRST(1); FIRST(2); FIRST(3); FIRST(4); FIRST(5); FIRST(6); FIRST(7); }
#undef FIRST
  for (; done < taps; done += AT_MOST_TAPS)
    some_taps(in + done * step, step, weights + done, AT_MOST_TAPS, 1, count, out);
}

typedef struct {
  const double *weights;
  int64_t reach; /* It has 2 * reach + 1 taps. */
  double *line;  /* Room for the last axis, with `reach` zeros on either side. */
} Filter;

/* Filter the `size` values of `in` along `axes` axes of these `lengths`, by way of `scratch`. */
static void along_axes(Filter f, const double *in, const int64_t *lengths, int64_t axes,
                       int64_t size, double *scratch, double *out) {
  if (axes == 1) {
    if (in != f.line) memcpy(f.line, in, sizeof(double) * size);
    all_taps(f.line - f.reach, 1, f.weights, 2 * f.reach + 1, size, out);
    return;
  }
  int64_t inner = size / lengths[0];
  double *slab = axes == 2 ? f.line : scratch;
  for (int64_t at = 0; at < lengths[0]; at++) {
    int64_t before = SMALLER(at, f.reach), after = SMALLER(lengths[0] - 1 - at, f.reach);
    all_taps(in + (at - before) * inner, inner, f.weights + f.reach - before, before + after + 1,
             inner, slab);
    along_axes(f, slab, lengths + 1, axes - 1, inner, scratch + inner, out + at * inner);
  }
}

static PyObject *smooth(PyObject *self, PyObject *args) {
  Py_buffer b[4];
  long long filters;
  if (!PyArg_ParseTuple(args, "y*w*y*y*L", b, b + 1, b + 2, b + 3, &filters)) return NULL;
  REQUIRE(filters > 0 && ITEMS(b[2]) / filters % 2 == 1 && ITEMS(b[3]) > 1)
  int64_t size = 1;
  for (int64_t axis = 0; axis < ITEMS(b[3]); axis++) size = times(size, ((int64_t *)b[3].buf)[axis]);
  REQUIRE(size > 0 && ITEMS(b[0]) % size == 0 && ITEMS(b[1]) == times(ITEMS(b[0]), filters))
  const int64_t *grid = b[3].buf, axes = ITEMS(b[3]) - 1, taps = ITEMS(b[2]) / filters;
  int64_t pixels = 1, slabs = 0, line = grid[axes] + taps;
  for (int64_t axis = axes; axis > 0; axis--) slabs += pixels, pixels *= grid[axis];
  double *room = calloc(line + slabs, sizeof(double)), *out = b[1].buf;
  if (room) {
    Py_BEGIN_ALLOW_THREADS
    for (const double *in = b[0].buf, *end = in + ITEMS(b[0]); in < end; in += grid[0] * pixels)
      for (int64_t which = 0; which < filters; which++) {
        Filter f = {(double *)b[2].buf + which * taps, taps / 2, room + taps / 2};
        while (f.reach && !f.weights[0] && !f.weights[2 * f.reach]) f.weights++, f.reach--;
        for (int64_t channel = 0; channel < grid[0]; channel++, out += pixels)
          along_axes(f, in + channel * pixels, grid + 1, axes, pixels, room + line, out);
      }
    Py_END_ALLOW_THREADS
  }
  release(b, 4);
  if (!room) return PyErr_NoMemory();
  free(room);
  return NONE;
}
