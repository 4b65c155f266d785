// Kernels with known answers, and with known faults, for test_executor.py.
#define KERNEL extern "C" __global__ void

KERNEL add(const float* x, const float* y, float* out, int n) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x;
  if (i < n) out[i] = x[i] + y[i];
}

// Rows of `pitch` 32 put a column in one bank, and rows of 33 spread it.
KERNEL transpose(const float* x, float* out, int pitch) {
  extern __shared__ float tile[];
  tile[threadIdx.y * pitch + threadIdx.x] = x[threadIdx.y * 32 + threadIdx.x];
  __syncthreads();
  out[threadIdx.y * 32 + threadIdx.x] = tile[threadIdx.x * pitch + threadIdx.y];
}

KERNEL sum(const double* x, double* total, int n) {
  double own = 0;
  for (int i = blockIdx.x * blockDim.x + threadIdx.x; i < n; i += gridDim.x * blockDim.x) own += x[i];
  for (int gap = 16; gap; gap /= 2) own += __shfl_down_sync(~0u, own, gap);
  if (threadIdx.x % 32 == 0) atomicAdd(total, own);
}

// Every thread takes its own number of turns, before they all meet again.
KERNEL collatz(int* out) {
  int steps = 0;
  int seen[8] = {};
  for (long long n = threadIdx.x + 1; n > 1; ++steps) {
    n = n % 2 ? 3 * n + 1 : n / 2;
    ++seen[n % 8];
  }
  int scan = steps;
  for (int gap = 1; gap < 32; gap *= 2) {
    const int before = __shfl_up_sync(~0u, scan, gap);
    if (threadIdx.x >= gap) scan += before;
  }
  int* own = out + 5 * threadIdx.x;
  own[0] = scan;
  own[1] = seen[threadIdx.x % 8];
  own[2] = __ballot_sync(~0u, steps % 2);
  own[3] = __shfl_sync(~0u, steps, 3, 8);
  own[4] = __reduce_max_sync(~0u, steps);
}

KERNEL integers(const int* x, int* out) {
  const int a = x[threadIdx.x];
  const int b = x[threadIdx.x + 32];
  const int results[] = {
      a / b,
      a % b,
      a / 7,
      __mulhi(a, b),
      a >> (b & 31),
      __popc(a),
      __clz(b),
      (signed char)(a >> 8),
      int(__byte_perm(a, b, 0x6140)),
      int(__funnelshift_l(a, b, 5)),
      int(float(a) * -1e3f),
  };
  for (int k = 0; k < 11; ++k) out[32 * k + threadIdx.x] = results[k];
}

// The library builds these from bit tricks, directed rounding and approximate instructions.
template <class T>
__device__ void functions(const T* x, T* out) {
  const T a = x[threadIdx.x];
  const T results[] = {exp(a), log(a), log1p(a), rsqrt(a), sinpi(a), cbrt(a), atan(a), fma(a, a, -(a * a))};
  for (int k = 0; k < 8; ++k) out[32 * k + threadIdx.x] = results[k];
}
KERNEL functions32(const float* x, float* out) { functions(x, out); }
KERNEL functions64(const double* x, double* out) { functions(x, out); }

KERNEL race_of_blocks(int* out) {
  if (threadIdx.x == 0) *out += 1;
}

KERNEL race_of_lanes(int* out) {
  __shared__ volatile int ring[32];
  ring[threadIdx.x] = threadIdx.x;
  __syncwarp();
  out[threadIdx.x] = ring[threadIdx.x ^ 1];
}

KERNEL deadlock(int* out) {
  if (threadIdx.x % 2) {
    __syncthreads();
  } else {
    out[threadIdx.x] = __shfl_xor_sync(~0u, 1, 1);
  }
}
