/* `chord_errors` and `holding` of conditions.py, for native.c. */

/* `out` has four rows: the cell's left end, its middle, its right end, and the chord_errors. */
VECTORISED static void fill_tents(const double *before, const double *left, const double *right,
                                  const double *after, const double *w, const double *slope_changes,
                                  double *restrict out, int64_t width, int64_t absolute) {
  for (int64_t i = 0; i < width; i++) {
    double middle = (left[i] + right[i]) / 2, sign = absolute & (middle < 0) ? -1.0 : 1.0;
    double first = w[0] * before[i] + w[1] * left[i] + w[2] * right[i] + w[3] * after[i];
    double second = w[4] * before[i] + w[5] * left[i] + w[6] * right[i] + w[7] * after[i];
    first = fabs(sign * first - slope_changes[0]);
    second = fabs(sign * second - slope_changes[1]);
    out[i] = left[i];
    out[width + i] = middle;
    out[2 * width + i] = right[i];
    out[3 * width + i] = first > second ? first : second;
  }
}

static PyObject *chord_errors(PyObject *self, PyObject *args) {
  Py_buffer b[7];
  int absolute;
  if (!PyArg_ParseTuple(args, "y*y*y*y*y*y*w*p", b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6,
                        &absolute))
    return NULL;
  int64_t width = ITEMS(b[0]);
  REQUIRE(b[1].len == b[0].len && b[2].len == b[0].len && b[3].len == b[0].len &&
          ITEMS(b[4]) == 8 && ITEMS(b[5]) == 2 && ITEMS(b[6]) == 4 * width)
  double *out = b[6].buf;
  fill_tents(b[0].buf, b[1].buf, b[2].buf, b[3].buf, b[4].buf, b[5].buf, out, width, absolute);
  double most = largest(out + 3 * width, width);
  release(b, 7);
  return PyFloat_FromDouble(most);
}

/* A part of a piece, in shares of its width. */
typedef struct {
  double first, last;
} Part;

/* Narrow `part` to where a margin that runs from `left` to `right` is positive. */
static void keep_positive(Part *part, double left, double right) {
  if (left > 0 && right > 0) return;
  double zero = left > 0 || right > 0 ? left / (left - right) : 0;
  if (!(left > 0) && zero > part->first) part->first = zero;
  if (!(right > 0) && zero < part->last) part->last = zero;
}

/* `rises` is 1 for the end of the piece at hand that lies under the top of the chord_errors, or else 0. */
typedef struct {
  const double *chord_errors;
  const int8_t *sides;
  int64_t width;
  int absolute;
  double least, lowest, benefit, rises[2];
} Rules;

/* At the `share` of the piece's width, for a chord_error of this `height`. */
static inline double slack_of(const Rules *r, double height, double share) {
  double rise = r->rises[0] + share * (r->rises[1] - r->rises[0]);
  return r->benefit * (r->least + rise * (height > r->lowest ? height : r->lowest));
}

/* Whether all these columns are to be below, and are so by far. Most are, and this is cheaper. */
VECTORISED static int quiet(Rules r, const double *left, const double *level, int64_t start,
                            int64_t count) {
  const double *right = left + r.width;
  double room = fmin(level[0], level[1]) + r.benefit * r.least;
  if (r.chord_errors && r.benefit < 0) room -= fmax(largest(r.chord_errors + start, count), r.lowest);
  int8_t above = 0;
  int64_t near = 0;
  for (int64_t i = start; i < start + count; i++) above |= r.sides[i] > 0;
  for (int64_t i = start; i < start + count; i++)
    near |= (fabs(left[i]) >= room) | (fabs(right[i]) >= room);
  return !near && !above;
}

/* Mark the columns that may narrow `part`: those to be above, and those that fail at its ends. */
VECTORISED static int64_t suspects(Rules r, const double *left, const double *level, Part part,
                                   int64_t start, int64_t count, int64_t *restrict marks) {
  const double *right = left + r.width;
  double first = level[0] + part.first * (level[1] - level[0]);
  double last = level[0] + part.last * (level[1] - level[0]), heights[CHUNK] = {0};
  int64_t any = 0, absolute = r.absolute, sides[CHUNK];
  for (int64_t i = 0; i < count; i++) sides[i] = r.sides[start + i];
  if (r.chord_errors)
    for (int64_t i = 0; i < count; i++) heights[i] = r.chord_errors[start + i];
  for (int64_t i = 0; i < count; i++) {
    double from = left[start + i], step = right[start + i] - from;
    double a = from + part.first * step, b = from + part.last * step;
    double over_a = first + slack_of(&r, heights[i], part.first);
    double over_b = last + slack_of(&r, heights[i], part.last);
    int64_t up = (a >= over_a) | (b >= over_b), down = (-a >= over_a) | (-b >= over_b);
    any |= marks[i] = (sides[i] > 0) | ((sides[i] < 0) & (up | (down & absolute)));
  }
  return any;
}

static int append_part(PyObject *list, const double *z, Part part) {
  if (part.first >= part.last) return 0;
  double low = z[0] + part.first * (z[1] - z[0]);
  PyObject *pair = Py_BuildValue("dd", low, part.last < 1 ? z[0] + part.last * (z[1] - z[0]) : z[1]);
  int failed = !pair || PyList_Append(list, pair);
  Py_XDECREF(pair);
  return failed;
}

static PyObject *holding(PyObject *self, PyObject *args) {
  Py_buffer b[5];
  Rules r;
  double floor, tie, of_level;
  if (!PyArg_ParseTuple(args, "y*y*y*y*y*pddddd", b, b + 1, b + 2, b + 3, b + 4, &r.absolute,
                        &floor, &tie, &r.least, &r.lowest, &of_level))
    return NULL;
  REQUIRE(b[0].len == b[2].len && ITEMS(b[1]) == times(ITEMS(b[0]), b[3].len) &&
          (!b[4].len || (ITEMS(b[0]) == 3 && ITEMS(b[4]) == b[3].len)))
  const double *z = b[0].buf, *values = b[1].buf, *level = b[2].buf;
  int64_t knots = ITEMS(b[0]), marks[CHUNK];
  r.sides = b[3].buf, r.width = b[3].len, r.chord_errors = b[4].len ? b[4].buf : NULL;
  r.benefit = copysign(1, r.least), r.least = fabs(r.least);
  double size = largest(level, knots);
  tie *= size ? size : 1;
  PyObject *held = PyList_New(0), *holes = PyList_New(0);
  int failed = !held || !holes;
  for (int64_t k = 0; k + 1 < knots && !failed; k++, z++, level++) {
    const double *left = values + k * r.width, *right = left + r.width;
    Part part = {0, 1}, hole = {0, 0};
    r.rises[0] = r.chord_errors && k == 1, r.rises[1] = r.chord_errors && k == 0;
    keep_positive(&part, level[0] - floor + slack_of(&r, of_level, 0),
                  level[1] - floor + slack_of(&r, of_level, 1));
    for (int64_t start = 0; start < r.width && part.first < part.last; start += CHUNK) {
      int64_t count = SMALLER(r.width - start, CHUNK);
      if (quiet(r, left, level, start, count)) continue;
      if (!suspects(r, left, level, part, start, count, marks)) continue;
      for (int64_t i = start; i < start + count; i++) {
        if (!marks[i - start]) continue;
        double height = r.chord_errors ? r.chord_errors[i] : 0;
        double slack_from = slack_of(&r, height, 0), slack_to = slack_of(&r, height, 1);
        Part under = {0, 1};
        for (int sign = 1; sign >= -r.absolute; sign -= 2) {
          double from = level[0] - sign * left[i], to = level[1] - sign * right[i];
          if (r.sides[i] > 0)
            keep_positive(&under, from - slack_from, to - slack_to);
          else if (fabs(from) > tie || fabs(to) > tie)
            keep_positive(&part, from + slack_from, to + slack_to);
        }
        if (r.sides[i] < 0 || under.first >= under.last) continue;
        if (under.first <= part.first) {
          part.first = LARGER(part.first, under.last);
        } else if (under.last >= part.last) {
          part.last = fmin(part.last, under.first);
        } else if (under.first <= hole.last && under.last >= hole.first) {
          hole = (Part){fmin(hole.first, under.first), fmax(hole.last, under.last)};
        } else {
          failed |= append_part(holes, z, hole);
          hole = under;
        }
      }
    }
    failed = failed || append_part(held, z, part) || append_part(holes, z, hole);
  }
  release(b, 5);
  if (!failed) return Py_BuildValue("NN", held, holes);
  Py_XDECREF(held);
  Py_XDECREF(holes);
  return NULL;
}
