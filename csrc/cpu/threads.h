// Threads, and the gradients that several of them add to. Fixed shares, added in a fixed order, make every
// sum repeatable.
#pragma once
#include <exception>
#include <vector>

#include "memory.h"
#include "problem.h"

namespace aislam::ISA {

// [first, end)
struct Range {
  int64_t first;
  int64_t end;
  int64_t size() const { return end - first; }
};

// One of `shares` nearly equal parts of [0, count), cut at multiples of `grain`.
inline Range share_of(int64_t count, int share, int shares, int64_t grain = 1) {
  const int64_t grains = divide_up(count, grain);
  return {grains * share / shares * grain, std::min(count, grains * (share + 1) / shares * grain)};
}

// Waking a thread costs about as much as this many vector operations.
constexpr double kWorthAThread = 6e4;

inline int threads_for(double operations, int64_t most) {
  return std::max(1.0, std::min<double>(most, operations / kWorthAThread));
}

template <class Work>
void in_parallel(int threads, Work work) {
  if (threads == 1) return work(0);  // a forked process must not touch its parent's OpenMP pool
  std::vector<std::exception_ptr> errors(threads);
#pragma omp parallel for num_threads(threads) schedule(static, 1)
  for (int thread = 0; thread < threads; ++thread) {
    try {
      work(thread);
    } catch (...) {
      errors[thread] = std::current_exception();
    }
  }
  for (const auto& error : errors) {
    if (error) std::rethrow_exception(error);
  }
}

// A copy of a problem, some of whose gradients go to zeroed arrays of its own until `finish` adds them.
template <class T>
class Private {
 public:
  explicit Private(const Problem& shared) : problem(shared) {}

  // For the gradients of the radio and of any sources, which many models add to.
  void take_common() {
    take(problem.geometry.d_sources, problem.batch * problem.paths * 5, working_);
    take(problem.geometry.d_mirrors, problem.batch * problem.paths * 3, working_);
    for (int k = 0; k < problem.axis_count; ++k) {
      Axis& axis = problem.axes[k];
      take(axis.d_positions, (axis.per_item ? problem.batch : 1) * axis.length * axis.dims, doubles_);
      take(axis.d_gains, 2 * axis.length, doubles_);
    }
  }

  // For the models' own gradients, where another pass has the other snapshots.
  void take_models() {
    take(problem.d_noise, problem.models(), working_);
    take(problem.d_variances, problem.models() * problem.paths, working_);
    for (int k = 0; k < problem.axis_count; ++k) {
      take(problem.axes[k].d_paths, problem.sets() * set_size(k), working_);
    }
  }

  // For the gradients of the snapshots and the paths that this model shares with another thread's before it.
  void take_shared(int64_t model) {
    if (problem.d_z && model % problem.particles) {
      own_d_z_ = reinterpret_cast<Address>(d_z(model / problem.particles));
      own_item_ = model / problem.particles;
      take(own_d_z_, 2 * item_size(), working_);
    }
    if (model % problem.sharing == 0) return;
    for (int k = 0; k < problem.axis_count; ++k) {
      own_d_paths_[k] = reinterpret_cast<Address>(d_paths(k, model / problem.sharing));
      take(own_d_paths_[k], set_size(k), working_);
    }
    own_set_ = model / problem.sharing;
  }

  // [R, width] on axis k, or null if it is not wanted. Where models share it, it starts at zero.
  T* d_paths(int k, int64_t set) const {
    if (!problem.axes[k].d_paths) return nullptr;
    return set == own_set_ ? as<T>(own_d_paths_[k]) : as<T>(problem.axes[k].d_paths) + set * set_size(k);
  }

  // [S, M], to be added to.
  Complex<T>* d_z(int64_t item) const {
    return item == own_item_ ? as<Complex<T>>(own_d_z_) : as<Complex<T>>(problem.d_z) + item * item_size();
  }

  void finish() const {
    for (const auto& array : working_) array.add();
    for (const auto& array : doubles_) array.add();
  }

  Problem problem;

 private:
  template <class Number>
  struct Array {
    Number* shared;
    Buffer<Number> own;
    void add() const {
      for (int64_t i = 0; i < own.size(); ++i) shared[i] += own[i];
    }
  };

  template <class Number>
  static void take(Address& address, int64_t size, std::vector<Array<Number>>& arrays) {
    if (!address) return;
    arrays.push_back({as<Number>(address), Buffer<Number>(size)});
    arrays.back().own.zero();
    address = reinterpret_cast<Address>(arrays.back().own.data());
  }

  int64_t set_size(int k) const { return problem.paths * problem.axes[k].width(); }
  int64_t item_size() const { return problem.snapshots * problem.samples(); }

  std::vector<Array<T>> working_;
  std::vector<Array<double>> doubles_;
  int64_t own_item_ = -1;
  Address own_d_z_ = 0;
  int64_t own_set_ = -1;
  Address own_d_paths_[kMostAxes] = {};
};

// Calls work(own, thread) on each thread, and adds up what they kept to themselves. Returns the largest
// result.
template <class T, class Work>
double with_private_sums(const Problem& p, int threads, Work work) {
  if (threads == 1) {
    Private<T> own(p);
    return work(own, 0);
  }
  std::vector<Private<T>> owns;
  for (int thread = 0; thread < threads; ++thread) owns.emplace_back(p);
  std::vector<double> results(threads);
  in_parallel(threads, [&](int thread) {
    if (thread) owns[thread].take_common();
    results[thread] = work(owns[thread], thread);
  });
  for (const Private<T>& own : owns) own.finish();
  return *std::max_element(results.begin(), results.end());
}

}  // namespace aislam::ISA
