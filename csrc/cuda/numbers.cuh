// Complex numbers, vectors, phasors, and sums over a block.
#pragma once
#include <cuda_runtime.h>

#include <cmath>

#include "problem.h"

#define DEVICE __device__ __forceinline__

namespace aislam::gpu {

constexpr int kWarp = 32;
constexpr double kPi = 3.14159265358979323846;
template <class T>
constexpr bool kSingle = sizeof(T) == 4;
template <class T>
constexpr T kEpsilon = kSingle<T> ? 1.2e-7 : 2.3e-16;

template <class T>
DEVICE T* as(Address address) {
  return reinterpret_cast<T*>(address);
}

template <class T>
struct alignas(2 * sizeof(T)) Complex {
  T re;
  T im;

  DEVICE friend Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
  DEVICE friend Complex operator-(Complex a) { return {-a.re, -a.im}; }
  DEVICE friend Complex operator*(Complex a, T b) { return {a.re * b, a.im * b}; }
  DEVICE friend Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
  }
  DEVICE friend Complex conj(Complex a) { return {a.re, -a.im}; }
  // |a|^2
  DEVICE friend T abs2(Complex a) { return a.re * a.re + a.im * a.im; }
  // a b + c
  DEVICE friend Complex madd(Complex a, Complex b, Complex c) {
    return {c.re + a.re * b.re - a.im * b.im, c.im + a.re * b.im + a.im * b.re};
  }
};

template <class T>
struct Vector {
  T x;
  T y;
  T z;

  DEVICE friend Vector operator+(Vector a, Vector b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
  DEVICE friend Vector operator-(Vector a, Vector b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
  DEVICE friend Vector operator*(Vector a, T b) { return {a.x * b, a.y * b, a.z * b}; }
  DEVICE friend T dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
};

// The vector of part(0) to part(dims - 1), and then zeros.
template <class T, class Part>
DEVICE Vector<T> vector_of(int dims, Part part) {
  return {part(0), dims > 1 ? part(1) : 0, dims > 2 ? part(2) : 0};
}

// Neighbours of one kind, which move in 128-bit loads.
template <class E, int kCount>
struct alignas(16) Pack {
  E items[kCount];

  DEVICE E& operator[](int index) { return items[index]; }
  DEVICE const E& operator[](int index) const { return items[index]; }
};

template <class T>
using Tile = Pack<Complex<T>, kTile>;

// sum_a x[a] conj(y[a])
template <class T>
DEVICE Complex<T> inner(const Tile<T>& x, const Tile<T>& y) {
  Complex<T> sum{};
#pragma unroll
  for (int a = 0; a < kTile; ++a) sum = madd(x[a], conj(y[a]), sum);
  return sum;
}

// exp(j 2 pi turns), for turns within about a half of zero.
// The float32 series are Chebyshev-economised, and take half the instructions of sincospif.
DEVICE Complex<float> phasor(float turns) {
  constexpr float cos[] = {6.52865816f, -25.9675992f, 60.1676310f, -85.4501395f,
                           64.9391175f, -19.7392045f, 0.999999989f};
  constexpr float sin[] = {3.23813751f, -14.8998467f, 42.0259270f, -76.7030154f,
                           81.6051314f, -41.3417004f, 6.28318530f};
  Complex<float> z = {cos[0], sin[0]};
#pragma unroll
  for (int k = 1; k < 7; ++k) z = z * (turns * turns) + Complex<float>{cos[k], sin[k]};
  return {z.re, z.im * turns};
}
DEVICE Complex<double> phasor(double turns) {
  Complex<double> z;
  sincospi(2 * turns, &z.im, &z.re);
  return z;
}

// The norm of a vector. The squares are added in double precision, where those of floats cannot overflow.
template <class T>
DEVICE T norm_of(const Complex<T>* vector, int64_t length) {
  double sum = 0;
#pragma unroll 1
  for (int64_t k = 0; k < length; ++k) sum += abs2(Complex<double>{vector[k].re, vector[k].im});
  return T(sqrt(sum));
}

// 1 / norm, or zero for a vector that is as good as zero.
template <class T>
DEVICE T inverse_of(T norm) {
  return norm > T(kSingle<T> ? 1e-37 : 1e-150) ? 1 / norm : 0;
}

// log(pi eta). The product would be rounded coarsely if the noise is subnormal.
template <class T>
DEVICE T log_pi_times(T noise) {
  return log(noise) + T(1.14472988584940017414);
}

// What is left of a diagonal entry that began as `whole`. Rounding can take it to zero or below.
template <class T>
DEVICE T pivot_of(T diagonal, T whole = 1) {
  return fmax(fabs(diagonal), kEpsilon<T> * whole);
}

// The sum over a warp, in every thread.
template <class T>
DEVICE T warp_sum(T x) {
#pragma unroll
  for (int bit = 1; bit < kWarp; bit *= 2) x += __shfl_xor_sync(0xffffffff, x, bit);
  return x;
}

// The largest over a warp, in every thread.
DEVICE double warp_max(double x) {
#pragma unroll
  for (int bit = 1; bit < kWarp; bit *= 2) x = fmax(x, __shfl_xor_sync(0xffffffff, x, bit));
  return x;
}

// The sum over a block of one or two warps, in every thread. `slots` is shared, and holds two numbers.
template <class T>
DEVICE T across(T x, T* slots) {
  x = warp_sum(x);
  if (blockDim.x == kWarp) return x;
  if (threadIdx.x % kWarp == 0) slots[threadIdx.x / kWarp] = x;
  __syncthreads();
  x = slots[0] + slots[1];
  __syncthreads();
  return x;
}

// Whether the condition holds in any thread of the block.
template <class T>
DEVICE bool anywhere(bool condition, T* slots) {
  return across(T(condition), slots) > 0;
}

// Gives every thread's value to the others, as shared[thread].
template <class E>
DEVICE void publish(E* shared, const E& value) {
  __syncthreads();  // what was there has been read
  shared[threadIdx.x] = value;
  __syncthreads();  // every value has been written
}

}  // namespace aislam::gpu
