// Shares the particles among threads. Compiled once per instruction set, with ISA naming the namespace.
#include <atomic>
#include <exception>

#include "backward.h"

namespace aislam::ISA {
namespace {

// Particles in groups of one vector, which are the same whatever the number of threads.
template <class T>
struct Groups {
  int64_t length, per_row, count;  // a row is one snapshot's particles, or all of them

  explicit Groups(const Problem& p)
      : length(lanes_span_snapshots(p) ? p.batch * p.particles : p.particles),
        per_row((length + kLanes<T> - 1) / kLanes<T>),
        count(p.batch * p.particles / length * per_row) {}
  int64_t first(int64_t group) const { return group / per_row * length + group % per_row * kLanes<T>; }
  int lanes(int64_t group) const {
    return std::min<int64_t>(kLanes<T>, length - group % per_row * kLanes<T>);
  }
};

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

void add(const std::vector<double>& from, Address to, int64_t offset = 0) {
  for (size_t i = 0; i < from.size(); ++i) as<double>(to)[offset + i] += from[i];
}

template <class T, bool kReal>
void run(const Problem& p, const Model<T>& model) {
  const Groups<T> groups(p);
  const int threads = std::clamp<int64_t>(p.threads, 1, groups.count);
  auto start = [&](int thread) { return groups.count * thread / threads; };

  if (!p.d_value) {
    // A thread that finishes its own share helps with the others'.
    struct alignas(64) Cursor {
      std::atomic<int64_t> next;
    };
    std::vector<Cursor> cursors(threads);
    for (int thread = 0; thread < threads; ++thread) cursors[thread].next = start(thread);
    return in_parallel(threads, [&](int thread) {
      Forward<T, kReal> kernel(p, model);
      for (int turn = 0; turn < threads; ++turn) {
        const int owner = (thread + turn) % threads;
        for (int64_t g; (g = cursors[owner].next++) < start(owner + 1);)
          kernel.run(groups.first(g), groups.lanes(g));
      }
    });
  }

  // Fixed shares, added in a fixed order, make the sums repeatable.
  std::vector<Sums> sums(threads);
  const int64_t snapshot = 2 * p.bins * p.antennas;
  in_parallel(threads, [&](int thread) {
    Sums& own = sums[thread];
    const int64_t last = start(thread + 1) - 1,
                  end = (groups.first(last) + groups.lanes(last) - 1) / p.particles + 1;
    own.first = groups.first(start(thread)) / p.particles;
    if (p.d_matched) own.matched.resize((end - own.first) * snapshot);
    if (p.d_power) own.power.resize(p.bins);
    if (p.d_array) own.array.resize(p.antennas * (1 + p.dims));
    Backward<T, kReal> kernel(p, model, own);
    for (int64_t g = start(thread); g <= last; ++g) kernel.run(groups.first(g), groups.lanes(g));
  });
  for (const Sums& own : sums) {
    add(own.matched, p.d_matched, own.first * snapshot), add(own.power, p.d_power), add(own.array, p.d_array);
  }
}

template <class T>
void run(const Problem& p) {
  const Model<T> model(p);
  model.is_real ? run<T, true>(p, model) : run<T, false>(p, model);
}

}  // namespace

void run(const Problem& p) {
  if (p.batch && p.particles) p.is_double ? run<double>(p) : run<float>(p);
}

double peak() {
  constexpr int kChains = 12, kRounds = 1 << 20;
  static volatile float seed = 0.5f;
  const Floats factor = splat(float(seed));
  Floats sum[kChains];
  UNROLL for (int k = 0; k < kChains; ++k) sum[k] = factor + float(k);
  for (int round = 0; round < kRounds; ++round) {
    UNROLL for (int k = 0; k < kChains; ++k) sum[k] = fma(sum[k], factor, factor);
  }
  UNROLL for (int k = 1; k < kChains; ++k) sum[0] += sum[k];
  seed = sum_lanes(sum[0], kLanes<float>) / (2 * kChains * kLanes<float>);
  return double(kRounds) * kChains * kLanes<float>;
}

}  // namespace aislam::ISA
