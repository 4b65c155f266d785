// The kernels' entry points, and their checked launch.
//
// `forward_kernel` and `backward_kernel` take a band with one plane wave, the paper's case, so the symbols
// that contain forward_kernelIf and backward_kernelIf are that case in float32, and no other.
// A second launch bound of 1 stops the assembler from spilling to save a few registers.
#include <stdexcept>

#include "backward.cuh"
#include "fields.h"
#include "forward.cuh"
#include "low_rank_backward.cuh"
#include "low_rank_forward.cuh"
#include "preparation.cuh"

namespace aislam::gpu {

extern __shared__ Pack<char, 16> shared_memory[];

DEVICE char* shared_bytes() { return reinterpret_cast<char*>(shared_memory); }

template <class T>
__global__ void __launch_bounds__(kWarp, 1) preparation_kernel(const __grid_constant__ Preparation given) {
  prepare<T>(given);
}

// A block works through one share of a snapshot's particles.
template <class T, bool kPlain>
DEVICE void backward_share(const Band& band) {
  const Workspace<T> shared(shared_bytes(), band.paths);
  const int64_t slot = blockIdx.x;
  const int64_t item = slot / band.shares;
#pragma unroll 1
  for (int64_t place = slot % band.shares; place < band.particles; place += band.shares) {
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
__global__ void __launch_bounds__(kMostRows, 1) any_axes_forward(const __grid_constant__ Band band) {
  forward<T, false>(band, Workspace<T>(shared_bytes(), band.paths), blockIdx.x);
}

template <class T>
__global__ void __launch_bounds__(kMostRows, 1) any_axes_backward(const __grid_constant__ Band band) {
  backward_share<T, false>(band);
}

// A block factorises each model of its share, for the snapshots of its share.
template <class T, bool kBackward>
__global__ void __launch_bounds__(kMostRows, 1) low_rank_kernel(const __grid_constant__ LowRank problem) {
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

// Where a kernel is queued.
struct Queue {
  int device;
  cudaStream_t stream;
};

// Beyond 48 KiB of shared memory, a kernel must ask. sm_75 has 64 KiB, and later GPUs all that is ever
// needed.
void allow_shared_memory(const void* kernel, size_t bytes, int device) {
  if (bytes <= 48 * 1024) return;
  int limit = 0;
  check(cudaDeviceGetAttribute(&limit, cudaDevAttrMaxSharedMemoryPerBlockOptin, device));
  if (bytes > size_t(limit)) {
    throw std::invalid_argument("backend 'cuda' needs " + std::to_string(bytes) +
                                " bytes of shared memory for this many paths, and the GPU has " +
                                std::to_string(limit) + "; use complex64, fewer paths, or backend 'torch'");
  }
  // Always the same limit, since other host threads may be launching.
  check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, limit));
}

template <class Problem>
void start(void (*kernel)(Problem), Problem problem, int64_t blocks, int threads, size_t bytes, Queue queue) {
  if (blocks < 1 || blocks > INT32_MAX) {
    throw std::invalid_argument("backend 'cuda' takes fewer than 2^31 particles in a call");
  }
  // The runtime of CUDA 12.0 to 12.5 takes no pointer to a function.
  const void* entry = reinterpret_cast<const void*>(kernel);
  check(cudaSetDevice(queue.device));
  allow_shared_memory(entry, bytes, queue.device);
  void* arguments[] = {&problem};
  check(cudaLaunchKernel(entry, dim3(blocks), dim3(threads), arguments, bytes, queue.stream));
}

// Gives each row of the matrix a thread, in whole warps. `Memory` is the kernel's workspace.
template <class Memory, class Problem>
void start_by_rows(void (*kernel)(Problem), Problem problem, int64_t blocks, int64_t rows, Queue queue) {
  if (rows < 1 || rows > kMostRows) throw std::invalid_argument("backend 'cuda' takes 1 to 64 paths");
  const int threads = (rows + kWarp - 1) / kWarp * kWarp;
  start(kernel, problem, blocks, threads, Memory::bytes(rows, threads), queue);
}

template <class T>
void launch(Preparation given, Queue queue) {
  start(preparation_kernel<T>, given, table_blocks(given) + given.batch, kWarp, 0, queue);
}

template <class T>
void launch(Band band, Queue queue) {
  const bool plain = band.axis_count == 1 && band.axes[0].dims > 0;
  if (band.value) {
    const auto kernel = plain ? forward_kernel<T> : any_axes_forward<T>;
    start_by_rows<Workspace<T>>(kernel, band, band.batch * band.particles, band.paths, queue);
  } else {
    const auto kernel = plain ? backward_kernel<T> : any_axes_backward<T>;
    start_by_rows<Workspace<T>>(kernel, band, band.batch * band.shares, band.paths, queue);
  }
}

template <class T>
void launch(LowRank problem, Queue queue) {
  const auto kernel = problem.value ? low_rank_kernel<T, false> : low_rank_kernel<T, true>;
  const int64_t blocks = problem.batch * problem.model_shares * problem.snapshot_shares;
  start_by_rows<LowRankWorkspace<T>>(kernel, problem, blocks, rows_of(problem), queue);
}

// `fields` holds what is left once the problem has been taken from it.
template <class Problem>
void launch_at_precision(const Problem& problem, Fields& fields, Queue queue) {
  const bool is_double = take(fields, "is_double");
  if (!fields.empty()) throw std::invalid_argument("the CUDA kernels have no field " + fields.begin()->first);
  if (is_double) {
    launch<double>(problem, queue);
  } else {
    launch<float>(problem, queue);
  }
}

}  // namespace

std::string unavailable(int device) {
  int major = 0;
  int minor = 0;
  cudaError_t status = cudaDeviceGetAttribute(&major, cudaDevAttrComputeCapabilityMajor, device);
  if (status == cudaSuccess)
    status = cudaDeviceGetAttribute(&minor, cudaDevAttrComputeCapabilityMinor, device);
  if (status != cudaSuccess) return cudaGetErrorString(status);
  return 10 * major + minor < 75 ? "it needs compute capability 7.5 or later" : "";
}

void run(Fields fields, int device, Address stream) {
  const Queue queue = {device, reinterpret_cast<cudaStream_t>(stream)};
  switch (take(fields, "kind")) {
    case kPreparation:
      return launch_at_precision(take_preparation(fields), fields, queue);
    case kBand:
      return launch_at_precision(take_band(fields), fields, queue);
    case kLowRank:
      return launch_at_precision(take_low_rank(fields), fields, queue);
    default:
      throw std::invalid_argument("the CUDA kernels have no such kind of launch");
  }
}

}  // namespace aislam::gpu
