/* The inner product of a convolution. forward.h includes this once for each instruction set and
   block shape, with NAME, TARGET, BYTES (of a vector), ROWS and VECTORS defined.

   out[row][p] = bias[row] + sum over r of weights[r][row] * in[offsets[r] + p]

   A block of ROWS x VECTORS sums stays in registers. `count` is a multiple of the block's width.
   A long sum goes in slices, each through all rows, and in the same order as it would whole. */
TARGET static void TYPED(NAME)(const REAL *in, const int64_t *offsets, int64_t depth,
                               const REAL *weights, const REAL *bias, int64_t rows, int64_t count,
                               REAL *out) {
  typedef REAL vector __attribute__((vector_size(BYTES), aligned(sizeof(REAL))));
  int64_t slice = rows > ROWS ? SLICE : depth;
  for (int64_t p = 0; p < count; p += BYTES / sizeof(REAL) * VECTORS)
    for (int64_t start = 0; start < depth; start += slice)
      for (int64_t row = 0; row < rows; row += ROWS) {
        vector sums[ROWS][VECTORS];
        for (int i = 0; i < ROWS; i++)
          for (int j = 0; j < VECTORS; j++)
            sums[i][j] = start ? ((vector *)(out + (row + i) * count + p))[j]
                               : (vector){0} + bias[row + i];
        const REAL *weight = weights + row * depth + start * ROWS;
        for (int64_t r = start, end = SMALLER(depth, start + slice); r < end; r++, weight += ROWS) {
          const vector *source = (const vector *)(in + offsets[r] + p);
          /* In this order one weight is held at a time, and the largest block still fits. */
          for (int i = 0; i < ROWS; i++)
            for (int j = 0; j < VECTORS; j++) sums[i][j] += source[j] * weight[i];
        }
        for (int i = 0; i < ROWS; i++)
          for (int j = 0; j < VECTORS; j++)
            ((vector *)(out + (row + i) * count + p))[j] = sums[i][j];
      }
}
#undef NAME
#undef ROWS
#undef VECTORS
