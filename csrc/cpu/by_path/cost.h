// What each form of this kernel would cost.
#pragma once
#include "snapshots.h"

namespace aislam::ISA::by_path {

// A whole call's time, counted in vector operations, to choose by. The factors are a least-squares fit to
// timings of random sizes. A time is infinite where the form must not be used.
template <class T>
struct Cost {
  int64_t stack;  // models that go through the products together
  double factored;
  double formed;
  double dense;
  double factorising;  // the part of the first two that follows K and c

  // With the best stack, which has up to 48 paths.
  static Cost of(const Problem& p) {
    Cost best(p, 1);
    for (const int64_t rows : {8, 16, 48}) {
      const int64_t stack = std::min(p.particles, rows / p.paths);
      if (stack < 2 || p.sharing > 1) continue;
      if (rows > 16 && p.snapshots < 4 * rows) continue;  // its Gram matrix would cost more than it saves
      const Cost stacked(p, stack);
      if (stacked.least() < best.least()) best = stacked;
    }
    return best;
  }

  Cost(const Problem& p, int64_t stack) : stack(stack) {
    constexpr double kMostFormed = 1 << 21;  // samples of a set of paths' responses, where z has fewer
    const double R = stack * p.paths;
    const double M = p.samples();
    const double S = p.snapshots;
    const double F = p.axes[0].length;
    const double E = p.samples(1);
    const double path_vectors = divide_up(stack * p.paths, kPairs<T>);
    const double sample_vectors = divide_up(p.samples(), kPairs<T>);
    const double side_vectors = divide_up(p.snapshots, kPairs<T>);
    const double models = p.models();
    const double sets = stack > 1 ? p.batch * divide_up(p.particles, stack) : p.sets();
    const double projections = std::max<double>(sets, p.batch);  // of an item's snapshots on a set of paths
    const bool is_band = p.axis_count > 1;
    double lengths = 0;
    for (int k = 0; k < p.axis_count; ++k) lengths += p.axes[k].length;

    // For a set of paths. Given responses are used as they are, or transposed.
    const double steering = (is_band ? (kSingle<T> ? 28 : 48) : 11) * lengths * path_vectors;
    const double forming =
        is_band ? steering + M * (13 * path_vectors + R) * slowdown(M * path_vectors * kBytes) : 0;
    const double overlaps = lengths * R * (path_vectors + 1);
    const double inner_product = 1.8 * sample_vectors + 9;

    // For a projection.
    const double columns = divide_up(p.samples(1) * p.snapshots, kPairs<T>);
    const double matched_filter = E * S == 1 ? F * (1.6 * path_vectors + 3) : F * columns * (1.6 * R + 3);
    const double over_others = is_band ? R * (200 + 10 * E * side_vectors) : 0;
    const double z_bytes = S * M * sizeof(Complex<T>);
    const bool in_place = Snapshots<T>::block_width(p, Layout::kColumns) == 1;
    const double copies = z_bytes <= Snapshots<T>::kKeptBytes ? p.batch : projections;
    const double in_columns = in_place ? 0 : 14 * copies * z_bytes / kBytes * slowdown(z_bytes);

    const double reading = 3 * S * sample_vectors * slowdown(z_bytes);
    const double stacking = stack > 1 && !is_band ? 6 * R * sample_vectors : 0;

    const double solved = solving(p.paths, divide_up(p.paths, kPairs<T>), side_vectors);
    factorising = models * solved;
    const double woodbury = factorising + sets * stacking + projections * reading;
    factored =
        woodbury + in_columns + sets * (steering + overlaps) + projections * (matched_filter + over_others);
    formed = woodbury + sets * (forming + R * (R + 3) / 2 * inner_product + 2 * R * sample_vectors) +
             projections * S * R * inner_product;
    const double covariance = R * (M * (sample_vectors + 1) + 8 * sample_vectors);
    dense = in_columns + sets * forming + models * (covariance + solving(M, sample_vectors, side_vectors));
    for (double* time : {&factored, &formed, &dense}) *time *= p.value ? 1 : 2.7;

    if (is_band && path_vectors * kPairs<T> * M > std::max(kMostFormed, S * M)) formed = INFINITY;
    // Eigenvalues that are the noise's alone cost the dense form precision, so there it must win clearly.
    const bool is_worth_it = p.paths > M || (2 * p.paths > M && dense < 0.8 * std::min(factored, formed));
    if (!is_worth_it || stack > 1 || (p.paths <= M && p.way != Way::kFastest)) dense = INFINITY;
  }

  double least() const { return std::min({factored, formed, dense}); }

 private:
  static double solving(double rows, double vectors, double side_vectors) {
    return 600 + rows * (rows / 4 + 32) * vectors + rows * (rows + 12) * side_vectors;
  }
};

}  // namespace aislam::ISA::by_path
