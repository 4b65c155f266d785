// Enough of CUDA for csrc/cuda to run unchanged on a CPU. Each thread of a block is a fiber.
//
// ThreadSanitizer is told of no ordering between fibers but that of __syncthreads, as on a GPU.
#pragma once
#include <math.h>
#include <ucontext.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <vector>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define TSAN(...) __VA_ARGS__
#else
#define TSAN(...)
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define ASAN(...) __VA_ARGS__
#else
#define ASAN(...)
#endif

#define __device__
#define __host__
#define __global__
#define __shared__
#define __grid_constant__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define UNWATCHED __attribute__((no_sanitize("thread"), noinline))

struct dim3 {
  unsigned x;
  dim3(unsigned x = 0) : x(x) {}
};

namespace shim {

constexpr int kMostThreads = 64;
constexpr size_t kStack = 1 << 18;
constexpr size_t kSharedLimit = 99 << 10;  // what sm_86 allows a block
constexpr size_t kTuringLimit = 64 << 10;  // and sm_75

enum Meeting { kBarrier, kShuffle };

struct Fiber {
  ucontext_t context;  // where it starts
  void* resume[5];     // where it goes on, once it has started
  bool started;
  void* sanitizer;
  long arrivals[2];  // at each kind of Meeting
  double lane[2];
  bool done;
};
inline Fiber host = {.started = true};
inline Fiber fibers[kMostThreads];
inline char stacks[kMostThreads][kStack];
// ThreadSanitizer orders what happens through the addresses of these.
inline char barrier_clocks[2];
inline char start_clock;
inline char end_clock;
inline unsigned current;  // the thread that is running
inline unsigned block;
inline unsigned threads;
inline size_t allowed = 48 << 10;
inline int capability = 86;
inline const void* kernel;
inline const void* argument;

// The program defines these: the shared memory, and how to call a kernel of which only the address is known.
extern char* const memory;
extern void (*call)(const void* kernel, const void* argument);

inline size_t shared_limit() { return capability == 75 ? kTuringLimit : kSharedLimit; }

// swapcontext would make a system call each time, and take most of a test's time.
__attribute__((no_sanitize("thread", "address"), noinline)) inline void enter(Fiber& fiber) {
  if (fiber.started) __builtin_longjmp(fiber.resume, 1);
  fiber.started = true;
  setcontext(&fiber.context);
}

UNWATCHED inline void jump(Fiber& from, Fiber& to) {
  TSAN(__tsan_switch_to_fiber(to.sanitizer, __tsan_switch_to_fiber_no_sync));
  if (!__builtin_setjmp(from.resume)) enter(to);
}

// Yields until threads [first, last) have all come as far.
UNWATCHED inline void meet(Meeting kind, unsigned first, unsigned last) {
  Fiber& self = fibers[current];
  const long wanted = ++self.arrivals[kind];
  for (unsigned t = first; t < last; ++t) {
    for (int turns = 0; fibers[t].arrivals[kind] < wanted; ++turns) {
      if (fibers[t].done || turns > 100000) {
        fputs("shim: threads diverged at a barrier\n", stderr);
        abort();
      }
      jump(self, host);
    }
  }
}

UNWATCHED inline void start() {
  TSAN(__tsan_acquire(&start_clock));
  call(kernel, argument);
  TSAN(__tsan_release(&end_clock));
  fibers[current].done = true;
  jump(fibers[current], host);
}

UNWATCHED inline void run_block() {
  TSAN(host.sanitizer = __tsan_get_current_fiber());
  TSAN(__tsan_release(&start_clock));
  for (unsigned t = 0; t < threads; ++t) {
    Fiber& fiber = fibers[t];
    fiber.arrivals[kBarrier] = 0;
    fiber.arrivals[kShuffle] = 0;
    fiber.done = false;
    fiber.started = false;
    getcontext(&fiber.context);
    fiber.context.uc_stack = {stacks[t], 0, kStack};
    makecontext(&fiber.context, start, 0);
    TSAN(if (!fiber.sanitizer) fiber.sanitizer = __tsan_create_fiber(0));  // which is slow
  }
  for (bool busy = true; busy;) {
    busy = false;
    for (current = 0; current < threads; ++current) {
      if (fibers[current].done) continue;
      busy = true;
      jump(host, fibers[current]);
    }
  }
  TSAN(__tsan_acquire(&end_clock));
}

UNWATCHED inline unsigned thread() { return current; }

}  // namespace shim

#define threadIdx dim3(shim::thread())
#define blockIdx dim3(shim::block)
#define blockDim dim3(shim::threads)

UNWATCHED inline void __syncthreads() {
  // Two clocks in turn: a fiber that runs ahead to the next barrier must not lend its writes to this one.
  const long passed = shim::fibers[shim::current].arrivals[shim::kBarrier];
  [[maybe_unused]] char* clock = &shim::barrier_clocks[passed % 2];
  TSAN(__tsan_release(clock));
  shim::meet(shim::kBarrier, 0, shim::threads);
  TSAN(__tsan_acquire(clock));
}

template <class T>
UNWATCHED T __shfl_xor_sync(unsigned, T x, int bits) {
  const unsigned self = shim::current;
  const unsigned side = shim::fibers[self].arrivals[shim::kShuffle] % 2;
  shim::fibers[self].lane[side] = x;
  shim::meet(shim::kShuffle, self / 32 * 32, self / 32 * 32 + 32);
  return shim::fibers[self ^ (bits % 32)].lane[side];
}

template <class T>
T rsqrt(T x) {
  return 1 / sqrt(x);
}
inline void sincospi(double x, double* s, double* c) { sincos(M_PI * x, s, c); }

enum cudaError_t { cudaSuccess, cudaErrorInvalidValue };
enum {
  cudaFuncAttributeMaxDynamicSharedMemorySize,
  cudaDevAttrComputeCapabilityMajor,
  cudaDevAttrComputeCapabilityMinor,
  cudaDevAttrMaxSharedMemoryPerBlockOptin
};
using cudaStream_t = void*;

inline const char* cudaGetErrorString(cudaError_t) { return "invalid argument"; }
inline cudaError_t cudaSetDevice(int) { return cudaSuccess; }
inline cudaError_t cudaDeviceGetAttribute(int* value, int attribute, int) {
  if (attribute == cudaDevAttrComputeCapabilityMajor) *value = shim::capability / 10;
  if (attribute == cudaDevAttrComputeCapabilityMinor) *value = shim::capability % 10;
  if (attribute == cudaDevAttrMaxSharedMemoryPerBlockOptin) *value = shim::shared_limit();
  return cudaSuccess;
}

inline cudaError_t cudaFuncSetAttribute(const void*, int, size_t bytes) {
  shim::allowed = bytes;
  return bytes <= shim::shared_limit() ? cudaSuccess : cudaErrorInvalidValue;
}

inline cudaError_t cudaLaunchKernel(const void* kernel, dim3 grid, dim3 block, void** arguments, size_t bytes,
                                    void*) {
  if (!grid.x || block.x > shim::kMostThreads || bytes > shim::allowed) return cudaErrorInvalidValue;
  shim::kernel = kernel;
  shim::argument = arguments[0];
  shim::threads = block.x;
  ASAN(__asan_poison_memory_region(shim::memory + bytes, shim::kSharedLimit - bytes));
  for (shim::block = 0; shim::block < grid.x; ++shim::block) {
    memset(shim::memory, 0xff, bytes);  // NaN, so that reading what was never written shows
    shim::run_block();
  }
  return cudaSuccess;
}
