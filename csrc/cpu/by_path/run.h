// The kernel with paths, samples or snapshots in the lanes. It forms each model's responses, and does the
// rest by matrix products. So it suits few models, long axes, many snapshots, and every low-rank call.
#pragma once
#include "backward.h"

namespace aislam::ISA::by_path {

// Rough counts of vector operations, to choose by.
template <class T>
struct Cost {
  double woodbury;  // for one model
  double dense;

  explicit Cost(const Problem& p) {
    const double R = p.paths;
    const double M = p.samples();
    const double path_vectors = divide_up(p.paths, kPairs<T>);
    const double sample_vectors = divide_up(p.samples(), kPairs<T>);
    const double side_vectors = divide_up(p.snapshots, kPairs<T>);
    double lengths = 0;
    for (int k = 0; k < p.axis_count; ++k) lengths += p.axes[k].length;
    const double steering = 1500 + 20 * lengths * path_vectors;
    const double matched_filter = 2 * R * p.axes[0].length * divide_up(p.samples(1) * p.snapshots, kPairs<T>);
    woodbury =
        steering + lengths * R * (path_vectors + 1) + matched_filter + solving(R, path_vectors, side_vectors);
    dense = steering + R * M * (sample_vectors + 2) + solving(M, sample_vectors, side_vectors);
  }

  // The dense form is no less accurate only where C has no eigenvalue that is the noise's alone.
  bool prefers_dense(const Problem& p) const { return p.paths > p.samples() && dense < woodbury; }
  double of(const Problem& p) const { return p.models() * (prefers_dense(p) ? dense : woodbury); }

 private:
  static double solving(double rows, double vectors, double side_vectors) {
    return rows * (rows / 3 + 25) * vectors + rows * (rows + 25) * side_vectors;
  }
};

template <class T, class Form>
double run_share(const Private<T>& own, const AllElements& elements, Range models, Range snapshots,
                 int threads) {
  const Problem& p = own.problem;
  if (p.value) {
    Forward<T, Form> kernel(p, elements, snapshots, threads);
    for (int64_t index = models.first; index < models.end; ++index) kernel.run(index);
    return kernel.loudest;
  }
  Backward<T, Form> kernel(own, elements, snapshots, threads);
  for (int64_t index = models.first; index < models.end; ++index) {
    p.amplitudes ? kernel.amplitudes(index) : kernel.run(index);
  }
  return 0;
}

// Threads share out the models. With too few of those they share the snapshots, or else each matrix product.
template <class T>
double run(const Problem& p, const AllElements& elements) {
  const Cost<T> cost(p);
  const auto run_form = cost.prefers_dense(p) ? run_share<T, Dense<T>> : run_share<T, Woodbury<T>>;
  const int threads = threads_for(cost.of(p), p.threads);
  const Range models = {0, p.models()};
  const Range snapshots = {0, p.snapshots};
  if (p.models() >= threads) {
    return with_private_sums<T>(p, threads, [&](Private<T>& own, int thread) {
      const Range share = share_of(p.models(), thread, threads);
      if (share.first % p.particles) own.take_item(share.first / p.particles);
      return run_form(own, elements, share, snapshots, 1);
    });
  }
  const int64_t width = Snapshots<T>::block_width(p);
  if (p.snapshots >= threads * width && p.snapshots >= std::min(p.paths, p.samples())) {
    return with_private_sums<T>(p, threads, [&](Private<T>& own, int thread) {
      if (thread) own.take_models();
      return run_form(own, elements, models, share_of(p.snapshots, thread, threads, width), 1);
    });
  }
  return run_form(Private<T>(p), elements, models, snapshots, threads);
}

}  // namespace aislam::ISA::by_path
