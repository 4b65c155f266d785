// The kernels' entry points, and their checked launch.
#include <algorithm>
#include <stdexcept>

#include "backward.cuh"
#include "forward.cuh"

namespace aislam::gpu {

extern __shared__ Pack<char, 16> shared_memory[];

template <class T>
__global__ void __launch_bounds__(kMostPaths) forward_kernel(const __grid_constant__ Problem p) {
  const Workspace<T> shared(reinterpret_cast<char*>(shared_memory), p.paths, blockDim.x);
  forward(p, shared, blockIdx.x);
}

// A block works through one share of a snapshot's particles.
template <class T>
__global__ void __launch_bounds__(kMostPaths) backward_kernel(const __grid_constant__ Problem p) {
  const Workspace<T> shared(reinterpret_cast<char*>(shared_memory), p.paths, blockDim.x);
  const int64_t slot = blockIdx.x, item = slot / p.shares;
#pragma unroll 1
  for (int64_t place = slot % p.shares; place < p.particles; place += p.shares) {  // trips: 1
    Backward<T>(p, shared, slot, item, item * p.particles + place).run();
    __syncthreads();
  }
}

namespace {

void check(cudaError_t status) {
  if (status != cudaSuccess) throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

template <class T>
void launch(Problem p, cudaStream_t stream) {
  const auto kernel = p.d_value ? backward_kernel<T> : forward_kernel<T>;
  const int64_t blocks = p.batch * (p.d_value ? p.shares : p.particles);
  if (p.paths < 1 || p.paths > kMostPaths || blocks < 1 || blocks > INT32_MAX) {
    throw std::invalid_argument(
        "backend 'cuda' takes 1 to 64 paths, and fewer than 2^31 particles in a call");
  }
  const int threads = (p.paths + 31) / 32 * 32;
  const size_t bytes = Workspace<T>::bytes(p.paths, threads);
  if (bytes > 48 * 1024) {  // always the same limit, since other host threads may be launching
    check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                               Workspace<T>::bytes(kMostPaths, kMostPaths)));
  }
  void* arguments[] = {&p};
  check(cudaLaunchKernel(kernel, dim3(blocks), dim3(threads), arguments, bytes, stream));
}

}  // namespace

std::string unavailable(int device) {
  int major = 0;
  const cudaError_t status = cudaDeviceGetAttribute(&major, cudaDevAttrComputeCapabilityMajor, device);
  if (status != cudaSuccess) return cudaGetErrorString(status);
  return major < 8 ? "it needs compute capability 8.0 or later" : "";
}

void run(const Problem& p, int device, Address stream) {
  check(cudaSetDevice(device));
  (p.is_double ? launch<double> : launch<float>)(p, reinterpret_cast<cudaStream_t>(stream));
}

}  // namespace aislam::gpu
