// The gradients of a band call, or its amplitudes. Nothing is kept from the forward pass.
// A gradient d_x of a complex x is PyTorch's: dL = Re(conj(d_x) dx).
#pragma once
#include "path_backward.cuh"
#include "responses.cuh"

namespace aislam::gpu {

// What the Gram matrix gives a path over one tile of an axis.
template <class T>
struct GramGradient {
  Tile<T> pull;  // sum_j Z_nj rho_nj e_j[a], which the weight turns into d_e[a]
  T d_delay;     // the tile's part
};

// The matrix must hold Z times the overlaps of all other axes.
template <class T, bool kPlain>
DEVICE GramGradient<T> gram_backward(const Path<T, kPlain>& path, const Steering<T>& own) {
  GramGradient<T> gradient{};
#pragma unroll 1
  for (int j = 0; j < path.band.paths; ++j) {
    const Complex<T> z = path.shared.entry(path.n, j);
    const Autocorrelation<T> pulse = autocorrelate(path, j);
    const Tile<T> other = path.shared.responses[j];
    gradient.d_delay += (z * overlap(own, other) * pulse.slope).re;
    const Complex<T> factor = z * pulse.rho;
#pragma unroll
    for (int a = 0; a < kTile; ++a) gradient.pull[a] = madd(factor, other[a], gradient.pull[a]);
  }
  return gradient;
}

// Hands a tile's gradients to its axis: the Gram matrix's pull, and `d_response` from the correlation.
template <class T, bool kPlain>
DEVICE void steering_backward(const Path<T, kPlain>& path, int axis, int tile, const Steering<T>& own,
                              const Tile<T>& pull, const Tile<T>& d_response) {
#pragma unroll
  for (int a = 0; a < kTile; ++a) {
    const Complex<T> d_e = pull[a] * own.weight[a] + d_response[a];
    const T d_weight = (conj(own.response[a]) * pull[a]).re / 2;  // both paths of a pair count it
    path.axes[axis].steering_backward(tile * kTile + a, own.response[a], d_e, d_weight, path.shared.slots);
  }
}

// Takes the Gram matrix's gradient to the second and third axes. The matrix comes as Z, and is left as Z
// times their overlaps, which is what the first axis needs.
template <class T>
DEVICE void slab_axes_backward(const Path<T, false>& path) {
  Complex<T>* const row = &path.shared.entry(path.n, 0);
  Complex<T> z[kMostRows];
#pragma unroll 1
  for (int j = 0; j < path.band.paths; ++j) z[j] = row[j];
#pragma unroll 1
  for (int axis = path.axis_count() - 1; axis >= 0; --axis) {
    if (axis > 0 && !path.axes[axis].wants_gradients()) continue;
#pragma unroll 1
    for (int j = 0; j < path.band.paths; ++j) row[j] = z[j];
#pragma unroll 1
    for (int other = 0; other < path.axis_count(); ++other) {
      if (other != axis) multiply_by_overlap(path, other);
    }
    if (axis == 0) break;
#pragma unroll 1
    for (int tile = 0; tile < path.band.axes[axis].tiles; ++tile) {
      const Steering<T> own = steering(path, axis, tile);
      steering_backward(path, axis, tile, own, gram_backward(path, own).pull, Tile<T>{});
    }
  }
}

// What the correlation gives a path over one tile of one slab.
template <class T>
struct ProjectGradient {
  Tile<T> d_response;  // of the first axis
  Tile<T> d_filtered;
  T d_delay;
};

// The slab adds conj(second third) part to c, with part = amplitude sum_a conj(own[a]) filtered[a].
// The gradients for `second` and `third` go straight to their axes.
template <class T, bool kPlain>
DEVICE ProjectGradient<T> project_backward(const Path<T, kPlain>& path, int number, const Steering<T>& own,
                                           const Filtered<T>& filtered, Complex<T> d_c) {
  using C = Complex<T>;
  C d_part = d_c;
  if constexpr (!kPlain) {
    const Slab<T> slab = slab_response(path, number);
    d_part = d_c * slab.second * slab.third;
    const C d_product = conj(d_c) * project(own, filtered, path.amplitude);
    T* const slots = path.shared.slots;
    if (path.axis_count() > 1) {
      path.axes[1].steering_backward(slab.second_element, slab.second, d_product * conj(slab.third), 0,
                                     slots);
    }
    if (path.axis_count() > 2) {
      path.axes[2].steering_backward(slab.third_element, slab.third, d_product * conj(slab.second), 0, slots);
    }
  }
  const C d_sum = d_part * path.amplitude;
  ProjectGradient<T> gradient{};
#pragma unroll
  for (int a = 0; a < kTile; ++a) {
    gradient.d_response[a] = conj(d_sum) * filtered.sum[a];
    gradient.d_filtered[a] = d_sum * own.response[a];
    // d filtered / d delay = j 2 pi moment
    gradient.d_delay -= T(2 * kPi) * (conj(gradient.d_filtered[a]) * filtered.moment[a]).im;
  }
  return gradient;
}

// Adds sum_j d_filtered[j, a] exp(-j 2 pi f delay_j) to the block's row of d_matched. The threads are
// frequencies here, so none need adding up.
template <class T, bool kPlain>
DEVICE void sum_matched(const Path<T, kPlain>& path, int64_t slot, int slab, int tile,
                        const Tile<T>& d_filtered) {
  const Band& band = path.band;
  const int tiles = band.axes[0].tiles;
  Tile<T>* const d_matched = as<Tile<T>>(band.d_matched) + (slot * path.slabs() + slab) * band.bins * tiles;
  publish(path.shared.scratch, d_filtered);
#pragma unroll 1
  for (int f = path.n; f < band.bins; f += blockDim.x) {
    const Frequency<T> frequency = as<Frequency<T>>(band.frequencies)[f];
    Tile<T> sum{};
#pragma unroll 1
    for (int j = 0; j < band.paths; ++j) {
      const Complex<T> turn = conj(rotation(frequency, path.shared.delays[j]));
      const Tile<T> other = path.shared.scratch[j];
#pragma unroll
      for (int a = 0; a < kTile; ++a) sum[a] = madd(other[a], turn, sum[a]);
    }
    Tile<T>& total = d_matched[int64_t(f) * tiles + tile];
#pragma unroll
    for (int a = 0; a < kTile; ++a) total[a] = total[a] + sum[a];
  }
}

// Adds 1/2 sum_ij Re(Z_ij overlap_ij exp(j 2 pi f (delay_i - delay_j))) to the block's row of d_power, for a
// tile of frequencies at a time. The matrix comes as `gram_backward` needs it, and is used up.
template <class T, bool kPlain>
DEVICE void sum_power(const Path<T, kPlain>& path, int64_t slot) {
  const Band& band = path.band;
  multiply_by_overlap(path, 0);
#pragma unroll 1
  for (int first = 0; first < band.bins; first += kTile) {
    Tile<T> turn;
#pragma unroll
    for (int k = 0; k < kTile; ++k) {
      const int f = first + k < band.bins ? first + k : first;
      turn[k] = rotation(as<Frequency<T>>(band.frequencies)[f], path.delay);
    }
    publish(path.shared.scratch, turn);
    Tile<T> sum{};
#pragma unroll 1
    for (int j = 0; j < band.paths; ++j) {
      const Complex<T> factor = path.shared.entry(path.n, j);
      const Tile<T> other = path.shared.scratch[j];
#pragma unroll
      for (int k = 0; k < kTile; ++k) sum[k] = madd(factor, conj(other[k]), sum[k]);
    }
#pragma unroll
    for (int k = 0; k < kTile; ++k) {
      const T change = across((sum[k] * turn[k]).re / 2, path.shared.slots);
      if (path.n == 0 && first + k < band.bins) as<T>(band.d_power)[slot * band.bins + first + k] += change;
    }
  }
}

// `slot` is this block's row of the sums over particles.
template <class T, bool kPlain>
DEVICE void backward(const Band& band, const Workspace<T>& shared, int64_t slot, int64_t item,
                     int64_t particle) {
  typename Path<T, kPlain>::Axes axes;
  const Path<T, kPlain> path(band, shared, axes, item, particle);
  const Correlation<T> found = correlate<kPlain>(path);
  const Solved<T> solved = solve(path, found.c);
  const WithLos<T> with_los = add_los(path, solved);
  if (band.amplitudes) {
    store_amplitudes(path, found.c, with_los);
    return;
  }
  const PathGradient<T> gradient = add_los_backward(path, found.c, solved, with_los);

#pragma unroll 1
  for (int axis = 0; axis < path.axis_count(); ++axis) axes[axis].begin_backward(slot, !path.is_spare());
  if constexpr (!kPlain) {
    if (path.axis_count() > 1) slab_axes_backward(path);
  }

  // With one tile and one slab, what `correlate` made is all that is needed.
  const bool redo = !kPlain || band.axes[0].tiles > 1;
  Steering<T> own = found.steering;
  Filtered<T> filtered = found.filtered;
  T d_delay = 0;
#pragma unroll 1
  for (int tile = 0; tile < band.axes[0].tiles; ++tile) {
    if (redo) own = steering(path, 0, tile);
    Tile<T> d_response{};
#pragma unroll 1
    for (int slab = 0; slab < path.slabs(); ++slab) {
      if (redo) filtered = matched_filter<true>(path, slab, tile);
      const ProjectGradient<T> from_c = project_backward(path, slab, own, filtered, gradient.d_c);
      d_delay += from_c.d_delay;
#pragma unroll
      for (int a = 0; a < kTile; ++a) d_response[a] = d_response[a] + from_c.d_response[a];
      if (band.d_matched) sum_matched(path, slot, slab, tile, from_c.d_filtered);
    }
    const GramGradient<T> from_gram = gram_backward(path, own);
    d_delay += from_gram.d_delay;
    steering_backward(path, 0, tile, own, from_gram.pull, d_response);
  }
  if (band.d_power) sum_power(path, slot);
  load_paths_backward(path, slot, found.c, gradient, d_delay);
}

}  // namespace aislam::gpu
