// The kernel with a particle in each lane. It forms no response over the band: sums over frequency come from
// tables that all the particles share. So it suits band calls with many models.
#pragma once
#include <atomic>

#include "backward.h"
#include "cost.h"

namespace aislam::ISA::by_particle {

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
    return kernel.loudest;
  });
}

// Each of an item's snapshots takes a pass of its own.
template <class T>
double run(const Problem& p, const AllElements& elements, const Cost<T>& cost) {
  using V = Vec<T>;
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
