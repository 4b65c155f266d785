// Chooses between the two kernels. Compiled once per instruction set, with ISA naming the namespace.
#include "by_particle/run.h"
#include "by_path/run.h"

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
  if (p.is_traced()) return by_path::run<T>(Traced<T>(p).problem, elements, by_paths);
  return by_path::run<T>(p, elements, by_paths);
}

template <class T>
double run(const Problem& p) {
  const AllElements elements = elements_of(p);
  const double loudest = run_fastest<T>(p, elements);
  for (int64_t model = 0; p.amplitudes && model < p.models(); ++model) undo_centring<T>(p, elements, model);
  return loudest;
}

}  // namespace

double run(const Problem& p) { return p.is_double ? run<double>(p) : run<float>(p); }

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
