// The shared memory of a band kernel's block.
#pragma once
#include "numbers.cuh"

namespace aislam::gpu {

// Two neighbours in a row of the matrix.
template <class T>
using Pair = Pack<Complex<T>, 2>;

// In `cholesky`: what a path tells the later ones.
template <class T>
struct alignas(16) Column {
  Complex<T> correlation;  // what the earlier paths leave of it
  T norm;                  // likewise
  T inverse_root;          // 1 / sqrt(norm + 1 / snr)
};

// In `solve` and `add_los`: the path that is being added to the covariance.
template <class T>
struct alignas(16) Added {
  Complex<T> q;  // h^H C^-1 z
  T pivot;       // h^H C^-1 h
  T snr;
};

// After `add_los`: a path's entries in the vectors that make up the Gram matrix's gradient.
template <class T>
struct alignas(16) Posterior {
  Complex<T> without_los;  // mean amplitude, with no LOS in the covariance
  Complex<T> with_los;     // mean amplitude with it
  Complex<T> coupling;     // how that amplitude moves with the LOS's; 1 for the LOS
  T snr;                   // zero for the LOS
};

template <class T>
struct Workspace {
  using C = Complex<T>;

  Tile<T>* responses;  // [threads]: each path's steering over the current tile
  Tile<T>* scratch;    // [threads]: each step has its own use for it, and the views below name them
  T* delays;           // [threads]
  T* slots;            // for `across`; there are four, to keep the matrix aligned
  Pair<T>* matrix;     // [threads, stride]: K, then what the steps make of it. Thread n works on row n
  int pairs;           // in use in a row
  int stride;          // odd, which spreads the rows over the banks

  DEVICE Workspace(char* base, int paths) {
    pairs = (paths + 1) / 2;
    stride = pairs | 1;
    responses = reinterpret_cast<Tile<T>*>(base);
    scratch = responses + blockDim.x;
    delays = reinterpret_cast<T*>(scratch + blockDim.x);
    slots = delays + blockDim.x;
    matrix = reinterpret_cast<Pair<T>*>(slots + 4);
  }

  static size_t bytes(int paths, int threads) {
    const size_t row = ((paths + 1) / 2 | 1) * sizeof(Pair<T>);
    return threads * (2 * sizeof(Tile<T>) + sizeof(T) + row) + 4 * sizeof(T);
  }

  DEVICE Pair<T>* row(int i) const { return matrix + i * stride; }
  DEVICE C& entry(int i, int j) const { return reinterpret_cast<C*>(row(i))[j]; }

  DEVICE Column<T>* columns() const { return reinterpret_cast<Column<T>*>(scratch); }
  DEVICE Added<T>& added() const { return *reinterpret_cast<Added<T>*>(scratch); }
  DEVICE Posterior<T>* posteriors() const { return reinterpret_cast<Posterior<T>*>(scratch); }
  static_assert(sizeof(Posterior<T>) <= sizeof(Tile<T>) && sizeof(Added<T>) <= sizeof(Tile<T>));
};

}  // namespace aislam::gpu
