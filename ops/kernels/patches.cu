// out[plane][i] = planes[plane][index[i]], or zero where the index is -1. A thread an output.
extern "C" __global__ void patches(long long count, const double *planes, const long long *index,
                                   long long pixels, long long picks, double *out) {
  long long i = blockIdx.x * (long long)blockDim.x + threadIdx.x;
  if (i >= count) return;
  long long source = index[i % picks];
  out[i] = source < 0 ? 0.0 : planes[i / picks * pixels + source];
}
