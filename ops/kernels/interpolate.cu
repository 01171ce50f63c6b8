// Apply knots: the rows of `values`, given at `z`, at the places `at`, each in its `piece`.
// Negative results are multiplied by `slope`. A thread an output.
extern "C" __global__ void interpolate(long long count, const double *z, const double *values,
                                       long long width, const double *at, const long long *piece,
                                       double slope, double *out) {
  long long i = blockIdx.x * (long long)blockDim.x + threadIdx.x;
  if (i >= count) return;
  long long row = i / width, k = piece[row], left = k * width + i % width;
  double share = (at[row] - z[k]) / (z[k + 1] - z[k]);
  double value = values[left] + share * (values[left + width] - values[left]);
  out[i] = value < 0 ? slope * value : value;
}
