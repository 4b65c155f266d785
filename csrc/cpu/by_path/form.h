// What the two ways to apply the inverse of C = I + H diag(s) H^H have in common: woodbury.h and dense.h.
// Samples are in units of the noise.
//
// Each fills the matrix that is factorised (`gram`) and its right-hand sides (`project`), and takes the
// gradients of those back to the responses and the snapshots. A gradient g of x means dL = Re(conj(g) dx).
// With a line of sight, s_0 is zero, and h_0 is one more right-hand side, after the snapshots.
#pragma once
#include "cholesky.h"
#include "responses.h"
#include "snapshots.h"

namespace aislam::ISA::by_path {

// The part of a call that one thread does.
struct Share {
  Range models;
  Range snapshots;
  Layout layout;
  int64_t stack;  // models that go through the products together
  int threads;    // for each matrix product
};

// What a form works with, for one thread's share of a call.
template <class T>
struct Context {
  const Private<T>& own;
  const Private<T>& paths;  // the same, but for a stack of models
  const AllElements& elements;
  Snapshots<T>& snapshots;
  Share share;

  const Problem& problem() const { return paths.problem; }

  // [count, M] to be added to, or null if it is not wanted.
  Complex<T>* d_z(const Block<T>& block) const {
    return own.problem.d_z ? own.d_z(block.item) + block.first * own.problem.samples() : nullptr;
  }
};

// What a form is told of the model in hand.
template <class T>
struct Model {
  int64_t index;  // into [B P]
  int64_t item;
  int64_t set;   // of paths, which several models may share
  const T* snr;  // [R] s
  T root;        // 1 / sqrt(noise)
};

// The line of sight on its own, or the gradients of these.
template <class T>
struct Alone {
  Complex<T>* correlation;  // [count] h_0^H z
  double energy;            // |h_0|^2
};

}  // namespace aislam::ISA::by_path
