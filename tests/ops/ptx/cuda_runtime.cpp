// Takes the place of the CUDA runtime's calls in csrc/cuda/launch.cu, through the linker's --wrap. So the
// real host code chooses each kernel, its grid and its arguments, and cuda_runtime.py executes it.
#include <cuda_runtime_api.h>

#include <map>
#include <stdexcept>
#include <string>

#include "problem.h"

namespace {

using Execute = void (*)(const char* name, const dim3* grid, const dim3* block, void** arguments,
                         size_t shared);
Execute execute = nullptr;

// The symbols of the kernels in the PTX, by their addresses on the host.
std::map<const void*, std::string>& symbols() {
  static std::map<const void*, std::string> known;
  return known;
}

}  // namespace

extern "C" {

void __wrap___cudaRegisterFunction(void**, const char* on_host, char*, const char* symbol, int, uint3*,
                                   uint3*, dim3*, dim3*, int*) {
  symbols()[on_host] = symbol;
}

cudaError_t __wrap_cudaSetDevice(int) { return cudaSuccess; }

cudaError_t __wrap_cudaFuncSetAttribute(const void*, cudaFuncAttribute, int) { return cudaSuccess; }

cudaError_t __wrap_cudaLaunchKernel(const void* on_host, dim3 grid, dim3 block, void** arguments,
                                    size_t shared, cudaStream_t) {
  execute(symbols().at(on_host).c_str(), &grid, &block, arguments, shared);
  return cudaSuccess;
}

// Returns what the host code threw, or nothing.
const char* run(int count, const char** names, const int64_t* values, Execute callback) {
  static std::string failure;
  aislam::gpu::Fields fields;
  for (int n = 0; n < count; ++n) fields[names[n]] = values[n];
  execute = callback;
  try {
    aislam::gpu::run(fields, 0, 0);
  } catch (const std::exception& error) {
    failure = error.what();
    return failure.c_str();
  }
  return nullptr;
}
}
