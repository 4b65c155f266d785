// The gradients. Nothing is kept from the forward pass. docs/architecture.md derives the steps.
#pragma once
#include "responses.cuh"

namespace aislam::gpu {

template <class T>
class Backward : Path<T> {
  using Base = Path<T>;
  using Base::n, Base::p, Base::shared, Base::phase, Base::weight, Base::snr, Base::delay, Base::amplitude;
  using typename Base::C, typename Base::Tile;

 public:
  // `slot` is this block's row of the sums over particles.
  DEVICE Backward(const Problem& p, const Workspace<T>& shared, int64_t slot, int64_t item, int64_t particle)
      : Base(p, shared, item, particle), slot(slot), particle(particle) {}

  DEVICE void run() {
    Tile g, moment;
    q = c = this->template correlate<true>(g, moment);
    solve();
    add_los(this->good ? as<T>(p.d_value)[2 * particle] : 0,
            this->good ? as<T>(p.d_value)[2 * particle + 1] : 0);
#pragma unroll 1
    for (int tile = 0; tile < p.tiles; ++tile) {  // trips: 1
      if (p.tiles > 1) refilter(tile, g, moment);
      Tile e;
      project_backward(tile, g, moment, gram_backward(), e);
      if (p.d_matched) sum_matched(tile, e);
      if (p.d_power) sum_power();
    }
    store();
  }

 private:
  DEVICE void refilter(int tile, Tile& g, Tile& moment) {
    this->steering(tile);
    this->template matched_filter<true>(tile, g, moment);  // trips: 0
  }

  // Turns K and c into G = H^H C^-1 H and q = H^H C^-1 z, by adding one path to C at a time. The path's own
  // row and column only shrink. Scaling them, where the others subtract, keeps their precision.
  DEVICE void solve() {
    C* row = reinterpret_cast<C*>(shared.notes + 1);
#pragma unroll 1
    for (int k = 1; k < p.paths; ++k) {  // trips: features
      const C column = shared.entry(n, k);
      row[n] = conj(column);
      if (n == k) shared.notes[0].at[0] = q, shared.notes[0].at[1] = {pivot_of(diagonal), snr};
      __syncthreads();  // row k is published
      const T pivot = shared.notes[0].at[1].re, s = shared.notes[0].at[1].im, shrink = 1 / (1 + s * pivot),
              keep = n != k;
      const C m = n == k ? C{shrink, 0} : column * (-s * shrink);
      diagonal = n == k ? pivot * shrink : diagonal - s * shrink * norm(column);
      q = madd(m, shared.notes[0].at[0], q * keep);
      Pack<C, 2>*mine = shared.row(n), *theirs = reinterpret_cast<Pack<C, 2>*>(row),
              *end = mine + shared.pairs;
#pragma unroll 1
      do {  // trips: pairs
        const Pack<C, 2> x = *mine, r = *theirs++;
        *mine = {{madd(m, r.at[0], x.at[0] * keep), madd(m, r.at[1], x.at[1] * keep)}};
      } while (++mine != end);
      shared.entry(n, k) = column * shrink;
      __syncthreads();  // row k has been used
    }
  }

  // The gradients of snr and c, and the vectors of B = -total sigma sigma^T o G + sum_k share_k v_k v_k^H.
  DEVICE void add_los(T d_blocked, T d_visible) {
    if (n == 0) shared.notes[0].at[0] = q, shared.notes[0].at[1] = {pivot_of(diagonal), snr};
    __syncthreads();
    const C q_los = shared.notes[0].at[0], x = shared.entry(n, 0);
    const T pivot = shared.notes[0].at[1].re, s = shared.notes[0].at[1].im;
    const T shrink = 1 / (1 + s * (p.project_los ? 1 : pivot)), w = p.project_los ? 1 / pivot : s * shrink;
    total = d_blocked + d_visible, sigma = n ? snr : 0;
    share[0] = p.project_los ? 0 : d_blocked, share[1] = p.project_los ? total : d_visible,
    share[2] = share[1] * w;
    const C r = madd(-x, q_los * w, q);
    v = {{q * sigma, n ? r * sigma : q_los * w, n ? x * -sigma : C{1, 0}, {sigma, 0}}};
    d_snr = share[0] * norm(q) + share[1] * (norm(r) + w * norm(x)) - total * diagonal;
    d_c = v.at[0] * (2 * share[0]) + v.at[1] * (2 * share[1]);
    if (n == 0 && p.project_los) {
      d_snr = d_visible * shrink * (norm(c) * shrink - 1),
      d_c = d_c + c * (-2 * (d_blocked + d_visible * shrink));
    } else if (n == 0) {
      d_snr = d_visible * shrink * (norm(q) * shrink - pivot);
    }
    __syncthreads();
    shared.notes[n] = v;
    __syncthreads();
    // The matrix becomes the Z with dL = Re sum_{i > j} Z_ij dK_ij.
#pragma unroll 1
    for (int j = 0; j < p.paths; ++j) {  // trips: paths
      const Pack<C, 4> other = shared.notes[j];
      C b = shared.entry(n, j) * (-total * sigma * other.at[3].re);
#pragma unroll
      for (int k = 0; k < 3; ++k) b = madd(v.at[k] * share[k], conj(other.at[k]), b);
      shared.entry(n, j) = j == n ? C{} : conj(b) * T(-2);
    }
  }

  // Returns, for each antenna of the tile, sum_j Z rho conj(own phase) (path j's phase).
  DEVICE Tile gram_backward() {
    Tile pull{};
#pragma unroll 1
    for (int j = 0; j < p.paths; ++j) {  // trips: paths
      C slope;
      const C z = shared.entry(n, j), t = z * this->pulse(j, slope);
      const Tile other = shared.phases[j];
      d_delay += (z * this->overlap(other) * slope).re;
#pragma unroll
      for (int a = 0; a < kTile; ++a) pull.at[a] = madd(t, other.at[a], pull.at[a]);
    }
#pragma unroll
    for (int a = 0; a < kTile; ++a) pull.at[a] = conj(phase.at[a]) * pull.at[a];
    return pull;
  }

  // dL = Re(e dg), with e = amplitude conj(d_c phase).
  DEVICE void project_backward(int tile, const Tile& g, const Tile& moment, const Tile& pull, Tile& e) {
#pragma unroll
    for (int a = 0; a < kTile; ++a) {
      e.at[a] = conj(d_c * phase.at[a]) * amplitude;
      d_delay -= T(2 * kPi) * (e.at[a] * moment.at[a]).im;
      const T d_turns = T(2 * kPi) * (weight[a] * pull.at[a].im + (e.at[a] * g.at[a]).im);
      const T* place = as<T>(p.positions) + 4 * (tile * kTile + a);
#pragma unroll
      for (int d = 0; d < 3; ++d) d_direction[d] += d_turns * place[d];
      if (!p.d_array) continue;
#pragma unroll
      for (int k = 0; k < 4; ++k) {
        const T sum = across(k ? d_turns * this->direction[k ? k - 1 : 0] : pull.at[a].re / 2,
                             shared.slots);  // trips: radio
        if (n == 0) as<T>(p.d_array)[4 * ((slot * p.tiles + tile) * kTile + a) + k] += sum;
      }
    }
  }

  // Adds conj(sum_j e[j, a] exp(j 2 pi f delay_j)). The threads are frequencies here, so none need adding up.
  DEVICE void sum_matched(int tile, const Tile& e) {
    __syncthreads();
    shared.notes[n] = e;
    __syncthreads();
#pragma unroll 1
    for (int f = n; f < p.bins; f += blockDim.x) {  // trips: z_chunks
      const C frequency = as<C>(p.frequencies)[f];
      Tile sum{}, &out = as<Tile>(p.d_matched)[(slot * p.bins + f) * p.tiles + tile];
#pragma unroll 1
      for (int j = 0; j < p.paths; ++j) {  // trips: paths
        const C turn = rotation(frequency, shared.delays[j]);
        const Tile other = shared.notes[j];
#pragma unroll
        for (int a = 0; a < kTile; ++a) sum.at[a] = madd(other.at[a], turn, sum.at[a]);
      }
#pragma unroll
      for (int a = 0; a < kTile; ++a) out.at[a] = out.at[a] + conj(sum.at[a]);
    }
  }

  // Adds 1/2 sum_ij Re(Z_ij overlap_ij exp(j 2 pi f (delay_i - delay_j))), for four frequencies at a time.
  DEVICE void sum_power() {
#pragma unroll 1
    for (int f = 0; f < p.bins; f += 4) {  // trips: radio_quads
      Pack<C, 4> turn, sum{};
#pragma unroll
      for (int k = 0; k < 4; ++k)
        turn.at[k] = rotation(as<C>(p.frequencies)[f + k < p.bins ? f + k : f], delay);
      __syncthreads();
      shared.notes[n] = turn;
      __syncthreads();
#pragma unroll 1
      for (int j = 0; j < p.paths; ++j) {  // trips: paths
        const C y = shared.entry(n, j) * this->overlap(shared.phases[j]);
        const Pack<C, 4> other = shared.notes[j];
#pragma unroll
        for (int k = 0; k < 4; ++k) sum.at[k] = madd(y, conj(other.at[k]), sum.at[k]);
      }
#pragma unroll
      for (int k = 0; k < 4; ++k) {
        const T change = across((sum.at[k] * turn.at[k]).re / 2, shared.slots);
        if (n == 0 && f + k < p.bins) as<T>(p.d_power)[slot * p.bins + f + k] += change;
      }
    }
  }

  DEVICE void store() {
    // Scaling the noise scales every snr, and every correlation by the square root.
    const T scaled = across(snr * d_snr + (conj(d_c) * c).re / 2, shared.slots);
    if (n == 0)
      as<T>(p.d_noise)[particle] = (total * (amplitude * amplitude - T(p.samples)) - scaled) / this->noise;
    if (n >= p.paths) return;
    const int64_t at = particle * p.paths + n;
    as<T>(p.d_delays)[at] = d_delay * as<T>(p.scales)[0];
    as<T>(p.d_variances)[at] = d_snr * this->root_snr * this->root_snr;
#pragma unroll
    for (int d = 0; d < 3; ++d) {
      if (d < p.dims) as<T>(p.d_directions)[at * p.dims + d] = d_direction[d];
    }
  }

  static_assert(kTile == 4, "a tile must fit a path's notes");
  const int64_t slot, particle;
  C c, q, d_c;
  Pack<C, 4> v;
  T diagonal = 1, total, sigma, share[3], d_snr, d_delay = 0, d_direction[3] = {};
};

}  // namespace aislam::gpu
