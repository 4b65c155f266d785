// The entries of the arrays that a preparation writes, and a band kernel reads.
#pragma once
#include "numbers.cuh"

namespace aislam::gpu {

template <class T>
struct Scales {
  T cells_per_second;
  T response_norm;  // |h|, but for the norms of given responses
  T rows;           // of `matched` that are in use; a multiple of kBinsAtOnce
};

// Turns for a cell of delay.
template <class T>
struct alignas(2 * sizeof(T)) Frequency {
  T high;
  T low;  // what rounding took from `high`
};

template <class T>
struct alignas(16) Element {
  Vector<T> place;  // turns for a unit of each coordinate
  T weight;         // |gain|^2, at unit sum over the axis
};

// A cell of the table: the Taylor series of the pulse's autocorrelation.
template <class T>
constexpr int kTerms = kSingle<T> ? 6 : 12;  // TERMS in aislam/ops/gpu_arguments.py
template <class T>
using Series = Pack<Complex<T>, kTerms<T>>;

}  // namespace aislam::gpu
