/* `bow` and `holding` of conditions.py, for native.c. */

#define BOW(row, width, i) ((row)[(width) + (i)] - ((row)[i] + (row)[2 * (width) + (i)]) / 2)

VECTORISED static double bow_of(const double *values, int64_t width) {
  double most = 0, bows[CHUNK];
  for (int64_t start = 0; start < width && !isnan(most); start += CHUNK) {
    int64_t count = SMALLER(width - start, CHUNK);
    for (int64_t i = 0; i < count; i++) bows[i] = BOW(values, width, start + i);
    double size = largest(bows, count);
    most = LARGER(most, size);
  }
  return most;
}

static PyObject *bow(PyObject *self, PyObject *args) {
  Py_buffer b[1];
  if (!PyArg_ParseTuple(args, "y*", b)) return NULL;
  REQUIRE(ITEMS(b[0]) % 3 == 0)
  double most = bow_of(b[0].buf, ITEMS(b[0]) / 3);
  release(b, 1);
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

typedef struct {
  const double *values;
  const int8_t *sides;
  int64_t width;
  int absolute;
  double least, bows, benefit, level_bow;
} Rules;

static inline double slack_of(const Rules *r, double own) {
  return r->benefit * LARGER(r->bows * fabs(own - r->level_bow), r->least);
}

/* Whether all these columns are to be below, and are so by far. Most are, and this is cheaper. */
VECTORISED static int quiet(Rules r, const double *left, const double *level, int64_t start,
                            int64_t count) {
  const double *right = left + r.width, *values = r.values + start;
  double room = fmin(level[0], level[1]) + r.benefit * r.least;
  double bows = r.benefit < 0 ? r.bows : 0;
  int8_t above = 0;
  int64_t near = 0;
  for (int64_t i = start; i < start + count; i++) above |= r.sides[i] > 0;
  for (int64_t i = start; i < start + count; i++)
    near |= (fabs(left[i]) >= room) | (fabs(right[i]) >= room);
  if (near || above || !bows) return !near && !above;
  room = fmin(level[0], level[1]) - bows * fabs(r.level_bow);
  for (int64_t i = 0; i < count; i++) {
    double size = LARGER(fabs(left[start + i]), fabs(right[start + i]));
    near |= size + bows * fabs(BOW(values, r.width, i)) >= room;
  }
  return !near;
}

/* Mark the columns that may narrow `part`: those to be above, and those that fail at its ends. */
VECTORISED static int64_t suspects(Rules r, const double *left, const double *level, Part part,
                                   int64_t start, int64_t count, int64_t *restrict marks) {
  const double *right = left + r.width, *values = r.values + start;
  double first = level[0] + part.first * (level[1] - level[0]);
  double last = level[0] + part.last * (level[1] - level[0]), bows[CHUNK] = {0};
  int64_t any = 0, absolute = r.absolute, sides[CHUNK];
  for (int64_t i = 0; i < count; i++) sides[i] = r.sides[start + i];
  if (r.bows)
    for (int64_t i = 0; i < count; i++) bows[i] = BOW(values, r.width, i);
  for (int64_t i = 0; i < count; i++) {
    double from = left[start + i], step = right[start + i] - from;
    double a = from + part.first * step, b = from + part.last * step;
    int64_t up = LARGER(a - first, b - last) >= slack_of(&r, bows[i]);
    int64_t down = LARGER(-a - first, -b - last) >= slack_of(&r, -bows[i]);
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
  Py_buffer b[4];
  Rules r;
  double floor, tie;
  if (!PyArg_ParseTuple(args, "y*y*y*y*pdddd", b, b + 1, b + 2, b + 3, &r.absolute, &floor, &tie,
                        &r.least, &r.bows))
    return NULL;
  REQUIRE(b[0].len == b[2].len && ITEMS(b[1]) == times(ITEMS(b[0]), b[3].len) &&
          (!r.bows || ITEMS(b[0]) == 3))
  const double *z = b[0].buf, *level = b[2].buf;
  int64_t cuts = ITEMS(b[0]), marks[CHUNK];
  r.values = b[1].buf, r.sides = b[3].buf, r.width = b[3].len;
  r.benefit = copysign(1, r.least), r.least = fabs(r.least);
  r.level_bow = r.bows ? BOW(level, 1, 0) : 0;
  double size = largest(level, cuts);
  tie *= size ? size : 1;
  PyObject *held = PyList_New(0), *holes = PyList_New(0);
  int failed = !held || !holes;
  for (int64_t k = 0; k + 1 < cuts && !failed; k++, z++, level++) {
    const double *left = r.values + k * r.width, *right = left + r.width;
    Part part = {0, 1}, hole = {0, 0};
    keep_positive(&part, level[0] - floor + slack_of(&r, 0), level[1] - floor + slack_of(&r, 0));
    for (int64_t start = 0; start < r.width && part.first < part.last; start += CHUNK) {
      int64_t count = SMALLER(r.width - start, CHUNK);
      if (quiet(r, left, level, start, count)) continue;
      if (!suspects(r, left, level, part, start, count, marks)) continue;
      for (int64_t i = start; i < start + count; i++) {
        if (!marks[i - start]) continue;
        double own = r.bows ? BOW(r.values, r.width, i) : 0;
        Part under = {0, 1};
        for (int sign = 1; sign >= -r.absolute; sign -= 2) {
          double from = level[0] - sign * left[i], to = level[1] - sign * right[i];
          double slack = slack_of(&r, sign * own);
          if (r.sides[i] > 0)
            keep_positive(&under, from - slack, to - slack);
          else if (fabs(from) > tie || fabs(to) > tie)
            keep_positive(&part, from + slack, to + slack);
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
  release(b, 4);
  if (!failed) return Py_BuildValue("NN", held, holes);
  Py_XDECREF(held);
  Py_XDECREF(holes);
  return NULL;
}
