// The kernel with paths, samples or snapshots in the lanes. It forms each model's responses, and does the
// rest by matrix products. So it suits few models, long axes, many snapshots, and every low-rank call.
#pragma once
#include "backward.h"
#include "dense.h"
#include "woodbury.h"

namespace aislam::ISA::by_path {

// Rough counts of vector operations for a whole call, to choose by. They are infinite where the scratch
// memory would be large.
template <class T>
struct Cost {
  double factored;
  double formed;
  double dense;

  explicit Cost(const Problem& p) {
    constexpr double kMostFormed = 1 << 21;  // samples of all the responses, where z has fewer
    const double R = p.paths;
    const double M = p.samples();
    const double S = p.snapshots;
    const double E = p.samples(1);
    const double path_vectors = divide_up(p.paths, kPairs<T>);
    const double sample_vectors = divide_up(p.samples(), kPairs<T>);
    const double side_vectors = divide_up(p.snapshots, kPairs<T>);
    const double models = p.models();
    const double sets = p.sets();
    const double projections = std::max<double>(sets, p.batch);  // of an item's snapshots on a set of paths
    const bool is_band = p.axis_count > 1;

    double lengths = 0;
    for (int k = 0; k < p.axis_count; ++k) lengths += p.axes[k].length;
    const double steering = is_band ? 600 + 20 * lengths * path_vectors : 0;
    const double forming = is_band ? steering + M * (6 * path_vectors + R) : 0;
    const double woodbury = models * solving(R, path_vectors, side_vectors);

    const double overlaps = lengths * (R * (path_vectors + 1) + 4 * path_vectors + 4);
    const double columns = divide_up(p.samples(1) * p.snapshots, kPairs<T>);
    const double filters = E * S == 1 ? M * (2 * path_vectors + 6) : M / E * columns * (2 * R + 2);
    const double combining = is_band ? R * (40 + E * (6 + 3 * side_vectors)) : 0;
    const double turning = S > 1 ? p.batch * S * M * 2 : 0;
    factored = woodbury + turning + sets * (steering + overlaps) + projections * (filters + combining);

    const double inner_product = 2.5 * sample_vectors + 14;
    formed = woodbury + sets * (forming + R * (R + 3) / 2 * inner_product) +
             projections * S * (R + 0.5) * inner_product;
    if (is_band && path_vectors * kPairs<T> * M > std::max(kMostFormed, S * M)) formed = INFINITY;

    // The dense form is no less accurate only where C has no eigenvalue that is the noise's alone.
    const double covariance = R * (M + 2) * (sample_vectors + 1);
    dense = turning + sets * forming + models * (covariance + solving(M, sample_vectors, side_vectors));
    if (R <= M) dense = INFINITY;
  }

  double least() const { return std::min({factored, formed, dense}); }

 private:
  static double solving(double rows, double vectors, double side_vectors) {
    return 600 + rows * (rows / 3 + 25) * vectors + rows * (rows + 25) * side_vectors;
  }
};

template <class T, class Form>
double run_share(const Private<T>& own, const AllElements& elements, const Share& share) {
  const Problem& p = own.problem;
  if (p.value) {
    Forward<T, Form> kernel(own, elements, share);
    for (int64_t index = share.models.first; index < share.models.end; ++index) kernel.run(index);
    return kernel.loudest;
  }
  Backward<T, Form> kernel(own, elements, share);
  for (int64_t index = share.models.first; index < share.models.end; ++index) {
    p.amplitudes ? kernel.amplitudes(index) : kernel.run(index);
  }
  kernel.finish();
  return 0;
}

// Threads share out the models. With too few of those they share the snapshots, or else each matrix product.
template <class T, class Form>
double run_form(const Problem& p, const AllElements& elements, Layout layout, int threads) {
  const Range models = {0, p.models()};
  const Range snapshots = {0, p.snapshots};
  // Each thread would make the Gram matrix of a set of paths that they share.
  const bool mostly_gram = Form::kSubtracts && p.sets() < threads && p.models() * p.snapshots < p.samples();
  if (p.models() >= threads && !mostly_gram) {
    return with_private_sums<T>(p, threads, [&](Private<T>& own, int thread) {
      const Range own_models = share_of(p.models(), thread, threads);
      own.take_shared(own_models.first);
      return run_share<T, Form>(own, elements, {own_models, snapshots, layout, 1});
    });
  }
  const int64_t width = Snapshots<T>::block_width(p, layout);
  if (p.snapshots >= threads * width && p.snapshots >= Form::size(p)) {
    return with_private_sums<T>(p, threads, [&](Private<T>& own, int thread) {
      if (thread) own.take_models();
      const Range own_snapshots = share_of(p.snapshots, thread, threads, width);
      return run_share<T, Form>(own, elements, {models, own_snapshots, layout, 1});
    });
  }
  return run_share<T, Form>(Private<T>(p), elements, {models, snapshots, layout, threads});
}

template <class T>
double run(const Problem& p, const AllElements& elements) {
  const Cost<T> cost(p);
  const int threads = threads_for(cost.least(), p.threads);
  if (cost.dense == cost.least()) return run_form<T, Dense<T>>(p, elements, Layout::kColumns, threads);
  const bool formed = p.way == Way::kFastest ? cost.formed < cost.factored : p.way == Way::kFormed;
  return run_form<T, Woodbury<T>>(p, elements, formed ? Layout::kRows : Layout::kColumns, threads);
}

}  // namespace aislam::ISA::by_path
