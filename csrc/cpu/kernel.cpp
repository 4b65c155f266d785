// Chooses between the two kernels. Compiled once per instruction set, with ISA naming the namespace.
#include "beams.h"
#include "by_particle/run.h"
#include "by_path/run.h"
#include "traced.h"

namespace aislam::ISA {
namespace {

template <class T>
double run_fastest(const Problem& p, const AllElements& elements) {
  const auto by_paths = by_path::Cost<T>::of(p);
  if (p.axis_count > 1 && !by_path::Saved<T>(p).is_read()) {
    const by_particle::Cost<T> by_particles(p, elements[0]);
    const bool is_faster = by_particles.least() < by_paths.least();
    if (p.way == Way::kFastest ? is_faster : p.way == Way::kParticles) {
      return by_particle::run<T>(p, elements, by_particles);
    }
  }
  if (!p.is_traced()) return by_path::run<T>(p, elements, by_paths);
  Traced<T> traced(p);
  const double loudest = by_path::run<T>(traced.problem, elements, by_paths);
  traced.finish();
  return loudest;
}

// Whether the items of a filter's call have so many idle paths that each should run on its own, without them.
template <class T>
bool spares_idle_paths(const Problem& p) {
  constexpr int64_t kWorthACall = 20000;  // entries of the Gram matrices, for each item
  if (!p.is_traced() || !p.value) return false;
  int64_t spared = 0;
  for (int64_t item = 0; item < p.batch; ++item) {
    const int64_t active = active_paths<T>(p, item);
    spared += p.particles * (p.paths * p.paths - active * active);
  }
  return spared > p.batch * kWorthACall;
}

template <class T>
double run(const Problem& p) {
  if (spares_idle_paths<T>(p)) {
    double loudest = 0;
    for (int64_t item = 0; item < p.batch; ++item) loudest = std::max(loudest, run<T>(item_of<T>(p, item)));
    return loudest;
  }
  const AllElements elements = elements_of(p);
  const double loudest = run_fastest<T>(p, elements);
  for (int64_t model = 0; p.amplitudes && model < p.models(); ++model) undo_centring<T>(p, elements, model);
  return loudest;
}

}  // namespace

double run(const Problem& p) { return p.is_double ? run<double>(p) : run<float>(p); }

void beams(const Beams& b) { fill_beams(b); }

double peak() {
  constexpr int kChains = 12;
  constexpr int kRounds = 1 << 20;
  static volatile float seed = 0.5f;
  const Floats factor = splat(float(seed));
  Floats sum[kChains];
  UNROLL for (int k = 0; k < kChains; ++k) sum[k] = factor + float(k);
  for (int round = 0; round < kRounds; ++round) {
    UNROLL for (int k = 0; k < kChains; ++k) sum[k] = fma(sum[k], factor, factor);
  }
  UNROLL for (int k = 1; k < kChains; ++k) sum[0] += sum[k];
  seed = sum_lanes(sum[0]) / (2 * kChains * kLanes<float>);
  return double(kRounds) * kChains * kLanes<float>;
}

}  // namespace aislam::ISA
