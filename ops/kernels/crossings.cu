// Where each column passes `level` between two knots. A thread a (piece, column). `total` counts
// all the crossings, and `found` takes as many as it has room for, in any order.
extern "C" __global__ void crossings(long long count, const double *z, const double *values,
                                     long long width, double level, const double *tie,
                                     long long room, unsigned long long *total, double *found) {
  long long i = blockIdx.x * (long long)blockDim.x + threadIdx.x;
  if (i >= count) return;
  double left = values[i] - level, right = values[i + width] - level;
  if ((left > *tie && right < -*tie) || (left < -*tie && right > *tie)) {
    long long piece = i / width, slot = (long long)atomicAdd(total, 1ULL);
    if (slot < room) found[slot] = z[piece] + left / (left - right) * (z[piece + 1] - z[piece]);
  }
}
