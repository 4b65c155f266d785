// The inner products of unit-norm responses: with each other, K = H^H H, and with the snapshot,
// c = H^H z / sqrt(eta). No response vector is ever formed.
#pragma once
#include "path.cuh"

namespace aislam::gpu {

// exp(j 2 pi f delay). The fused multiply-add takes off whole turns before any rounding.
template <class T>
DEVICE Complex<T> rotation(Frequency<T> f, T delay) {
  const T fraction = fma(f.high, delay, -rint(f.high * delay));
  return phasor(fma(f.low, delay, fraction));
}

// The pulse's autocorrelation at one gap between delays.
template <class T>
struct Autocorrelation {
  Complex<T> rho;
  Complex<T> slope;  // d rho / d gap
};

// A path's response over one tile of an axis.
template <class T>
struct Steering {
  Tile<T> response;
  T weight[kTile];
};

// The matched filter's output at a path's delay, for one tile of one slab.
template <class T>
struct Filtered {
  Tile<T> sum;     // sum_f matched exp(j 2 pi f delay)
  Tile<T> moment;  // the same, weighted by f
};

// Where a slab lies on the second and third axes, and a path's response there. A missing axis gives 1.
template <class T>
struct Slab {
  int second_element = 0;
  int third_element = 0;
  Complex<T> second = {1, 0};
  Complex<T> third = {1, 0};
};

// A path's correlation, and what was made on the way for the last tile.
template <class T>
struct Correlation {
  Complex<T> c;
  Steering<T> steering;
  Filtered<T> filtered;
};

// The path's response over a tile of an axis. The other threads get it too.
template <class T, bool kPlain>
DEVICE Steering<T> steering(const Path<T, kPlain>& path, int axis, int tile) {
  Steering<T> own;
#pragma unroll
  for (int a = 0; a < kTile; ++a) {
    own.response[a] = path.axes[axis].steering(tile * kTile + a);
    own.weight[a] = path.axes[axis].weight(tile * kTile + a);
  }
  publish(path.shared.responses, own.response);
  return own;
}

// A tile's part of an axis's factor of K: sum_a weight[a] conj(own[a]) other[a].
template <class T>
DEVICE Complex<T> overlap(const Steering<T>& own, const Tile<T>& other) {
  Complex<T> sum{};
#pragma unroll
  for (int a = 0; a < kTile; ++a) sum = madd(conj(own.response[a]) * own.weight[a], other[a], sum);
  return sum;
}

// rho(gap) = sum_f power[f] exp(j 2 pi f gap), at the gap between this path's delay and path j's.
template <class T, bool kPlain>
DEVICE Autocorrelation<T> autocorrelate(const Path<T, kPlain>& path, int j) {
  using C = Complex<T>;
  const Band& band = path.band;
  const T gap = path.delay - path.shared.delays[j];
  Autocorrelation<T> pulse{};
  if (path.far) {
#pragma unroll 1
    for (int f = 0; f < band.bins; ++f) {
      const Frequency<T> frequency = as<Frequency<T>>(band.frequencies)[f];
      const C term = rotation(frequency, gap) * as<T>(band.power)[f];
      pulse.rho = pulse.rho + term;
      pulse.slope = pulse.slope + C{-term.im, term.re} * (frequency.high * T(2 * kPi));  // j 2 pi f term
    }
    return pulse;
  }
  // Horner's rule, on the Taylor series about the nearest cell.
  const T cell = rint(gap);
  const T offset = gap - cell;
  const unsigned middle = unsigned(band.cells) / 2;
  const Series<T> series = as<Series<T>>(band.table)[middle + int(cell)];
  pulse.rho = series[kTerms<T> - 1];
#pragma unroll
  for (int k = kTerms<T> - 2; k >= 0; --k) {
    pulse.slope = pulse.slope * offset + pulse.rho;
    pulse.rho = pulse.rho * offset + series[k];
  }
  return pulse;
}

// Adds rho times a tile's part of the first axis's overlap to K, off its diagonal. K is Hermitian, so each
// pair of paths is taken once: with the paths in a ring, a thread takes those in the half ahead of its own.
template <class T, bool kPlain>
DEVICE void gram(const Path<T, kPlain>& path, const Steering<T>& own) {
  const Workspace<T>& shared = path.shared;
  const int paths = path.band.paths;
  // In an even ring, two paths that are opposite each other are left to the first of them.
  const int partners = path.is_spare() ? 0 : (paths - 1 + (path.n < paths / 2)) / 2;
  int j = path.n;
#pragma unroll 1
  for (int taken = 0; taken < partners; ++taken) {
    if (++j == paths) j = 0;
    const Tile<T> other = shared.responses[j];
    const Complex<T> entry = madd(autocorrelate(path, j).rho, overlap(own, other), shared.entry(path.n, j));
    shared.entry(path.n, j) = entry;
    shared.entry(j, path.n) = conj(entry);
  }
  __syncthreads();  // each row is whole, and its own thread's again
}

// Multiplies this path's row of the matrix by an axis's whole overlap. That is a sum over the tiles, so it is
// gathered in registers, for a few columns at a time.
template <class T, bool kPlain>
DEVICE void multiply_by_overlap(const Path<T, kPlain>& path, int axis) {
  // It divides the number of threads, so a column past the last path has a thread.
  constexpr int kColumns = 8;
  const int tiles = path.band.axes[axis].tiles;
  Steering<T> own{};
#pragma unroll 1
  for (int first = 0; first < path.band.paths; first += kColumns) {
    Complex<T> sums[kColumns] = {};
#pragma unroll 1
    for (int tile = 0; tile < tiles; ++tile) {
      if (tiles > 1 || first == 0) own = steering(path, axis, tile);
#pragma unroll
      for (int k = 0; k < kColumns; ++k) sums[k] = sums[k] + overlap(own, path.shared.responses[first + k]);
    }
#pragma unroll
    for (int k = 0; k < kColumns; ++k) {
      if (first + k >= path.band.paths) break;
      Complex<T>& entry = path.shared.entry(path.n, first + k);
      entry = entry * sums[k];
    }
  }
}

template <class T, bool kPlain>
DEVICE Slab<T> slab_response(const Path<T, kPlain>& path, int number) {
  Slab<T> slab;
  if constexpr (!kPlain) {
    const int third_length = path.axis_count() > 2 ? path.band.axes[2].length : 1;
    slab.second_element = number / third_length;
    slab.third_element = number % third_length;
    if (path.axis_count() > 1) slab.second = path.axes[1].steering(slab.second_element);
    if (path.axis_count() > 2) slab.third = path.axes[2].steering(slab.third_element);
  }
  return slab;
}

// sum + even cos + j odd sin, for turn = cos + j sin.
template <class T>
DEVICE Complex<T> add_folded(Complex<T> sum, Complex<T> even, Complex<T> odd, Complex<T> turn) {
  return {sum.re + even.re * turn.re - odd.im * turn.im, sum.im + even.im * turn.re + odd.re * turn.im};
}

// A row is one bin, or two at opposite frequencies. The moment is left at zero without kMoment.
template <bool kMoment, class T, bool kPlain>
DEVICE Filtered<T> matched_filter(const Path<T, kPlain>& path, int slab, int tile) {
  const Band& band = path.band;
  const int tiles = band.axes[0].tiles;
  const int64_t first = (path.item * path.slabs() + slab) * band.bins * tiles + tile;
  const Tile<T>* next_even = as<Tile<T>>(band.matched) + first;
  const Tile<T>* next_odd = as<Tile<T>>(band.matched_odd) + first;
  const Frequency<T>* frequencies = as<Frequency<T>>(band.frequencies);
  const Frequency<T>* const end = frequencies + int(path.scales().rows);
  Filtered<T> filtered{};
#pragma unroll 1
  for (; frequencies != end; frequencies += kBinsAtOnce) {
#pragma unroll
    for (int k = 0; k < kBinsAtOnce; ++k) {
      const Frequency<T> frequency = frequencies[k];
      const Complex<T> turn = rotation(frequency, path.delay);
      const Tile<T> even = *next_even;
      const Tile<T> odd = *next_odd;
#pragma unroll
      for (int a = 0; a < kTile; ++a) {
        filtered.sum[a] = add_folded(filtered.sum[a], even[a], odd[a], turn);
        // The frequency changes sign between the two bins, so the even and the odd part change places.
        if (kMoment)
          filtered.moment[a] = add_folded(filtered.moment[a], odd[a], even[a], turn * frequency.high);
      }
      next_even += tiles;
      next_odd += tiles;
    }
  }
  return filtered;
}

// A tile's part of c, before the slab's own factor: amplitude sum_a conj(own[a]) filtered[a].
template <class T>
DEVICE Complex<T> project(const Steering<T>& own, const Filtered<T>& filtered, T amplitude) {
  Complex<T> sum{};
#pragma unroll
  for (int a = 0; a < kTile; ++a) sum = madd(conj(own.response[a]), filtered.sum[a], sum);
  return sum * amplitude;
}

// Fills K = rho o overlap o overlap ..., with zeros on its diagonal and in spare rows. Returns this path's c.
template <bool kMoment, class T, bool kPlain>
DEVICE Correlation<T> correlate(const Path<T, kPlain>& path) {
  Correlation<T> found{};
#pragma unroll 1
  for (int k = 0; k < path.shared.pairs; ++k) path.shared.row(path.n)[k] = {};
#pragma unroll 1
  for (int tile = 0; tile < path.band.axes[0].tiles; ++tile) {
    found.steering = steering(path, 0, tile);
    gram(path, found.steering);
#pragma unroll 1
    for (int number = 0; number < path.slabs(); ++number) {
      found.filtered = matched_filter<kMoment>(path, number, tile);
      Complex<T> part = project(found.steering, found.filtered, path.amplitude);
      if constexpr (!kPlain) {
        const Slab<T> slab = slab_response(path, number);
        part = conj(slab.second * slab.third) * part;
      }
      found.c = found.c + part;
    }
  }
  if constexpr (!kPlain) {
    if (path.axis_count() > 1) multiply_by_overlap(path, 1);
    if (path.axis_count() > 2) multiply_by_overlap(path, 2);
  }
  return found;
}

}  // namespace aislam::gpu
