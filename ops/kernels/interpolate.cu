// Apply cuts: the rows of `values`, given at `z`, at the places `at`, each in its `piece`.
// A thread an output.
extern "C" __global__ void interpolate(long long count, const double *z, const double *values,
                                       long long width, const double *at, const long long *piece,
                                       double *out) {
  long long i = blockIdx.x * (long long)blockDim.x + threadIdx.x;
  if (i >= count) return;
  long long row = i / width, k = piece[row], left = k * width + i % width;
  double share = (at[row] - z[k]) / (z[k + 1] - z[k]);
  out[i] = values[left] + share * (values[left + width] - values[left]);
}
