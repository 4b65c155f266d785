// What each form of this kernel would cost.
#pragma once
#include "matrix.h"

namespace aislam::ISA::by_path {

// A whole call's time, counted in vector operations, to choose by. The factors are a least-squares fit to
// timings of random sizes. A time is infinite where the form must not be used.
template <class T>
struct Cost {
  double factored;
  double formed;
  double dense;

  explicit Cost(const Problem& p) {
    constexpr double kMostFormed = 1 << 21;  // samples of a set of paths' responses, where z has fewer
    const double R = p.paths;
    const double M = p.samples();
    const double S = p.snapshots;
    const double F = p.axes[0].length;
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

    // For a set of paths. Given responses are used as they are, or transposed.
    const double steering = (is_band ? (kSingle<T> ? 28 : 48) : 11) * lengths * path_vectors;
    const double forming = is_band ? steering + M * (13 * path_vectors + R) : 0;
    const double overlaps = lengths * R * (path_vectors + 1);
    const double inner_product = 1.8 * sample_vectors + 9;

    // For a projection.
    const double columns = divide_up(p.samples(1) * p.snapshots, kPairs<T>);
    const double matched_filter = E * S == 1 ? F * (1.6 * path_vectors + 3) : F * columns * (1.6 * R + 3);
    const double over_others = is_band ? R * (200 + 10 * E * side_vectors) : 0;
    const double in_columns = S > 1 ? 14 * p.batch * S * M / kPairs<T> : 0;

    const double woodbury = models * solving(R, path_vectors, side_vectors);
    factored =
        woodbury + in_columns + sets * (steering + overlaps) + projections * (matched_filter + over_others);
    formed = woodbury + sets * (forming + R * (R + 3) / 2 * inner_product + 2 * R * sample_vectors) +
             projections * S * (R * inner_product + 2 * sample_vectors);
    const double covariance = R * (M * (sample_vectors + 1) + 8 * sample_vectors);
    dense = in_columns + sets * forming + models * (covariance + solving(M, sample_vectors, side_vectors));
    for (double* time : {&factored, &formed, &dense}) *time *= p.value ? 1 : 2.7;

    if (is_band && path_vectors * kPairs<T> * M > std::max(kMostFormed, S * M)) formed = INFINITY;
    // The dense form is no less accurate only where C has no eigenvalue that is the noise's alone.
    if (R <= M) dense = INFINITY;
  }

  double least() const { return std::min({factored, formed, dense}); }

 private:
  static double solving(double rows, double vectors, double side_vectors) {
    return 600 + rows * (rows / 4 + 32) * vectors + rows * (rows + 12) * side_vectors;
  }
};

}  // namespace aislam::ISA::by_path
