// The kernel with a particle in each lane. It forms no response over the band: sums over frequency come from
// tables that all the particles share. So it suits band calls with many models.
#pragma once
#include <atomic>

#include "backward.h"

namespace aislam::ISA::by_particle {

// Particles in groups of one vector, which are the same whatever the number of threads.
template <class T>
class Groups {
 public:
  Groups(const Problem& p, bool across_items)
      : length_(across_items ? p.models() : p.particles),
        per_row_(divide_up(length_, kLanes<T>)),
        count(p.models() / length_ * per_row_) {}

  Group operator[](int64_t index) const {
    const int64_t within = index % per_row_ * kLanes<T>;
    return {index / per_row_ * length_ + within, int(std::min<int64_t>(kLanes<T>, length_ - within))};
  }

 private:
  const int64_t length_;  // of a row: one item's particles, or all of them
  const int64_t per_row_;

 public:
  const int64_t count;
};

// Rough counts of vector operations for a whole call, to choose by. They are infinite where the scratch
// memory would be large.
template <class T>
struct Cost {
  double within_items;
  double across_items;

  explicit Cost(const Problem& p) {
    constexpr double kMostBytes = 1 << 24;
    const double R = p.paths;
    const double pairs = p.axes[0].length / 2 + 1;
    const double channels = p.samples(1);
    double width = 0;
    for (int k = 1; k < p.axis_count; ++k) width += p.axes[k].length;
    // The blocks of table cells that the paths touch, if they spread over the unambiguous range.
    const double blocks = std::min(1.3 * R, 2 + pairs / 5);
    const double pulse_table = 3000 + pairs * (80 + 30 * std::min(R * R / 2, 4 + pairs / 2.5));
    const double group = 1000 + R * (R * (15 + 2 * width + R / 2) + 30 * width + 60);
    const double filter_table = blocks * pairs * (10 + 24 * channels) * kTerms<T> / 8 + 30 * pairs * channels;
    const double looked_up = group + R * channels * 4.5 * kTerms<T>;
    const double summed = group + pairs * (R * (25 + 5 * channels) + 60 * channels);
    within_items =
        p.snapshots * (pulse_table + p.batch * filter_table + Groups<T>(p, false).count * looked_up);
    across_items = p.snapshots * (pulse_table + Groups<T>(p, true).count * summed);
    if (p.is_traced() || 6 * pairs * channels * 2 * kBytes > kMostBytes) across_items = INFINITY;
    if (R * (2 * R + channels + 2 * width) * 2 * kBytes > kMostBytes) within_items = across_items = INFINITY;
  }

  double least() const { return std::min(within_items, across_items); }
};

template <class T, class E>
double forward(const Problem& p, const Model<T>& model, Pass pass, int threads) {
  const Groups<T> groups(p, pass.across_items);
  // A thread that finishes its own share helps with the others'.
  struct alignas(64) Share {
    std::atomic<int64_t> next;
    int64_t end;
    double loudest;
  };
  std::vector<Share> shares(threads);
  for (int thread = 0; thread < threads; ++thread) {
    const Range range = share_of(groups.count, thread, threads);
    shares[thread].next = range.first;
    shares[thread].end = range.end;
  }
  in_parallel(threads, [&](int thread) {
    Forward<T, E> kernel(p, model, pass);
    for (int turn = 0; turn < threads; ++turn) {
      Share& share = shares[(thread + turn) % threads];
      for (int64_t index = share.next++; index < share.end; index = share.next++) kernel.run(groups[index]);
    }
    shares[thread].loudest = kernel.loudest;
  });
  double loudest = 0;
  for (const Share& share : shares) loudest = std::max(loudest, share.loudest);
  return loudest;
}

template <class T, class E>
double backward(const Problem& p, const Model<T>& model, Pass pass, int threads) {
  const Groups<T> groups(p, pass.across_items);
  return with_private_sums<T>(p, threads, [&](Private<T>& own, int thread) {
    const Range share = share_of(groups.count, thread, threads);
    own.take_shared(groups[share.first].first);
    Backward<T, E> kernel(own, model, pass);
    for (int64_t index = share.first; index < share.end; ++index) {
      p.amplitudes ? kernel.amplitudes(groups[index]) : kernel.run(groups[index]);
    }
    kernel.finish();
    return 0.0;
  });
}

// Each of an item's snapshots takes a pass of its own.
template <class T>
double run(const Problem& p, const AllElements& elements) {
  using V = Vec<T>;
  const Cost<T> cost(p);
  const bool across_items = cost.across_items < cost.within_items;
  const int64_t groups = Groups<T>(p, across_items).count;
  const int threads = threads_for(cost.least() / p.snapshots, std::min<int64_t>(p.threads, groups));
  const Model<T> model(p, elements);
  const auto real_pass = p.value ? forward<T, V> : backward<T, V>;
  const auto complex_pass = p.value ? forward<T, Complex<V>> : backward<T, Complex<V>>;
  double loudest = 0;
  for (int64_t snapshot = 0; snapshot < p.snapshots; ++snapshot) {
    Private<T> own(p);
    if (snapshot) own.take_models();
    const auto pass = model.is_real ? real_pass : complex_pass;
    loudest = std::max(loudest, pass(own.problem, model, {snapshot, across_items}, threads));
    own.finish();
  }
  return loudest;
}

}  // namespace aislam::ISA::by_particle
