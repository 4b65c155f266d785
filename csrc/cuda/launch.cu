// The kernels' entry points, and their checked launch.
//
// `forward_kernel` and `backward_kernel` take a band with one plane wave, the paper's case, so the symbols
// that contain forward_kernelIf and backward_kernelIf are that case in float32, and no other.
#include <stdexcept>

#include "backward.cuh"
#include "fields.h"
#include "forward.cuh"
#include "low_rank_backward.cuh"
#include "low_rank_forward.cuh"

namespace aislam::gpu {

extern __shared__ Pack<char, 16> shared_memory[];

DEVICE char* shared_bytes() { return reinterpret_cast<char*>(shared_memory); }

// A block works through one share of a snapshot's particles.
template <class T, bool kPlain>
DEVICE void backward_share(const Band& band) {
  const Workspace<T> shared(shared_bytes(), band.paths);
  const int64_t slot = blockIdx.x;
  const int64_t item = slot / band.shares;
#pragma unroll 1
  for (int64_t place = slot % band.shares; place < band.particles; place += band.shares) {  // trips: 1
    backward<T, kPlain>(band, shared, slot, item, item * band.particles + place);
    __syncthreads();  // the particle is done with the shared memory
  }
}

template <class T>
__global__ void __launch_bounds__(kMostRows) forward_kernel(const __grid_constant__ Band band) {
  forward<T, true>(band, Workspace<T>(shared_bytes(), band.paths), blockIdx.x);
}

template <class T>
__global__ void __launch_bounds__(kMostRows) backward_kernel(const __grid_constant__ Band band) {
  backward_share<T, true>(band);
}

template <class T>
__global__ void __launch_bounds__(kMostRows) any_axes_forward(const __grid_constant__ Band band) {
  forward<T, false>(band, Workspace<T>(shared_bytes(), band.paths), blockIdx.x);
}

template <class T>
__global__ void __launch_bounds__(kMostRows) any_axes_backward(const __grid_constant__ Band band) {
  backward_share<T, false>(band);
}

// A block factorises each model of its share, for the snapshots of its share.
template <class T, bool kBackward>
__global__ void __launch_bounds__(kMostRows) low_rank_kernel(const __grid_constant__ LowRank problem) {
  const LowRankWorkspace<T> shared(shared_bytes(), rows_of(problem));
  const Piece piece(problem, blockIdx.x);
#pragma unroll 1
  for (int64_t place = piece.model_share; place < problem.particles; place += problem.model_shares) {
    const Model<T> model(problem, shared, piece.item * problem.particles + place);
    if constexpr (kBackward) {
      ModelBackward<T>(model, piece).run();
    } else {
      forward(model, piece);
    }
    __syncthreads();  // the model is done with the shared memory
  }
}

namespace {

void check(cudaError_t status) {
  if (status != cudaSuccess) throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

// Gives each row of the matrix a thread, in whole warps. `Memory` is the kernel's workspace.
template <class Memory, class Problem>
void launch(void (*kernel)(Problem), Problem problem, int64_t blocks, int64_t rows, cudaStream_t stream) {
  if (rows < 1 || rows > kMostRows || blocks < 1 || blocks > INT32_MAX) {
    throw std::invalid_argument(
        "backend 'cuda' takes 1 to 64 paths, and fewer than 2^31 particles in a call");
  }
  const void* entry = reinterpret_cast<const void*>(kernel);
  const int threads = (rows + 31) / 32 * 32;
  const size_t bytes = Memory::bytes(rows, threads);
  if (bytes > 48 * 1024) {  // always the same limit, since other host threads may be launching
    const int limit = Memory::bytes(kMostRows, kMostRows);
    check(cudaFuncSetAttribute(entry, cudaFuncAttributeMaxDynamicSharedMemorySize, limit));
  }
  void* arguments[] = {&problem};
  check(cudaLaunchKernel(entry, dim3(blocks), dim3(threads), arguments, bytes, stream));
}

template <class T>
void launch_band(const Band& band, cudaStream_t stream) {
  const bool plain = band.axis_count == 1 && band.axes[0].dims > 0;
  if (band.value) {
    const auto kernel = plain ? forward_kernel<T> : any_axes_forward<T>;
    launch<Workspace<T>>(kernel, band, band.batch * band.particles, band.paths, stream);
  } else {
    const auto kernel = plain ? backward_kernel<T> : any_axes_backward<T>;
    launch<Workspace<T>>(kernel, band, band.batch * band.shares, band.paths, stream);
  }
}

template <class T>
void launch_low_rank(const LowRank& problem, cudaStream_t stream) {
  const auto kernel = problem.value ? low_rank_kernel<T, false> : low_rank_kernel<T, true>;
  const int64_t blocks = problem.batch * problem.model_shares * problem.snapshot_shares;
  launch<LowRankWorkspace<T>>(kernel, problem, blocks, rows_of(problem), stream);
}

}  // namespace

std::string unavailable(int device) {
  int major = 0;
  const cudaError_t status = cudaDeviceGetAttribute(&major, cudaDevAttrComputeCapabilityMajor, device);
  if (status != cudaSuccess) return cudaGetErrorString(status);
  return major < 8 ? "it needs compute capability 8.0 or later" : "";
}

void run(Fields fields, int device, Address stream_address) {
  const bool is_double = take(fields, "is_double");
  const bool is_low_rank = take(fields, "is_low_rank");
  const Band band = is_low_rank ? Band() : take_band(fields);
  const LowRank low_rank = is_low_rank ? take_low_rank(fields) : LowRank();
  if (!fields.empty()) throw std::invalid_argument("the CUDA kernels have no field " + fields.begin()->first);

  check(cudaSetDevice(device));
  const auto stream = reinterpret_cast<cudaStream_t>(stream_address);
  if (is_low_rank) {
    (is_double ? launch_low_rank<double> : launch_low_rank<float>)(low_rank, stream);
  } else {
    (is_double ? launch_band<double> : launch_band<float>)(band, stream);
  }
}

}  // namespace aislam::gpu
