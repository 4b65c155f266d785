// From the gradients of one vector of particles' responses to those of the caller's arguments.
#pragma once
#include "../threads.h"
#include "paths.h"

namespace aislam::ISA::by_particle {

template <class T, class E>
class Arguments {
  using V = Vec<T>;
  using C = Complex<V>;
  static constexpr bool kReal = std::is_same_v<E, V>;

 public:
  Arguments(const Private<T>& own, const Model<T>& model, const Paths<T, E>& paths)
      : d_diagonal(own.problem.paths),
        own(own),
        p(own.problem),
        model(model),
        paths(paths),
        R(p.paths),
        d_responses(R * paths.stride) {
    int64_t widest = 4;  // for a path's two complex amplitudes
    for (int k = 0; k < p.axis_count; ++k) widest = std::max(widest, p.axes[k].width());
    outgoing = Buffer<V>(R * widest);
    for (int k = 0; p.is_traced() && k < p.axis_count; ++k) traced_[k] = Buffer<V>(R * p.axes[k].width());
  }

  Buffer<V> d_diagonal;  // [R] of K
  Buffer<V> outgoing;    // in the caller's order

  // Like `Paths::responses`. It leaves out what goes through the diagonal of K.
  INLINE E* d_response(int64_t n) const { return &d_responses[n * paths.stride]; }

  // Stores the gradient of the paths' arguments on axis k, and adds to those of its positions and gains.
  NOINLINE void steering_backward(int k) {
    const Array<T>& array = model.arrays[k - 1];
    const Axis& axis = p.axes[k];
    if (!p.wants_paths(k)) return;
    const int64_t width = axis.width();
    for (int64_t n = 0; n < R; ++n) {
      V* out = &outgoing[paths.source(n) * width];
      if constexpr (!kReal) {
        for (int64_t a = 0; axis.is_given() && a < axis.length; ++a) {
          const C gradient = with_diagonal(n, array.offset + a) * paths.normaliser(k, n);
          out[2 * a] = gradient.re;
          out[2 * a + 1] = gradient.im;
        }
      }
      for (int64_t d = 0; d < axis.dims; ++d) {
        V sum{};
        for (const Term term : array.terms)
          sum = fma(d_angle(n, array, term), paths.rates(k, term.element)[d], sum);
        out[d] = sum * T(2 * kPi);
      }
    }
    send_paths(k);
    if constexpr (!kReal) {
      if (axis.d_positions) sum_positions(k, array);
      if (axis.d_gains && array.gain > 0) sum_gains(k, array);
    }
  }

  // Writes `outgoing` to the particles' rows of an array.
  void send(Address to, int64_t width) const {
    keep_legal(outgoing, width);
    from_lanes(outgoing.data(), width, paths.group.lanes, as<T>(to) + paths.group.first * width, width);
  }

  // The same for the paths on axis k. Particles that share them add up their gradients.
  void send_paths(int k) const {
    const int64_t width = R * p.axes[k].width();
    if (p.is_traced()) return keep_legal(traced_[k], width);
    if (p.sharing == 1) return send(p.axes[k].d_paths, width);
    const Bits<V> counted = paths.good & (lane_numbers<T>() < T(paths.group.lanes));
    paths.for_sets([&](int64_t set, Bits<V> lanes) {
      T* d_paths = own.d_paths(k, set);
      for (int64_t i = 0; i < width; ++i) d_paths[i] += sum_lanes(select(lanes & counted, outgoing[i], V{}));
    });
  }

  // The same for the variances, which come last. Traced paths have waited for them.
  void send_variances() const {
    if (!p.is_traced()) return send(p.d_variances, R);
    keep_legal(outgoing, R);
    paths.tracer.trace_backward({traced_[0].data(), outgoing.data(), traced_[1].data(), traced_[2].data()});
  }

 private:
  // Copies `outgoing`, with zeros in the lanes of illegal particles.
  void keep_legal(const Buffer<V>& to, int64_t width) const {
    for (int64_t i = 0; i < width; ++i) to[i] = select(paths.good, outgoing[i], V{});
  }

  // The diagonal of K changes with a response's size but not with its phase, so phases are spared its
  // rounding.
  INLINE E with_diagonal(int64_t n, int64_t element) const {
    return madd(2 * d_diagonal[n], paths.responses(n)[element], d_response(n)[element]);
  }

  // dL / d angle of a term's phasor.
  INLINE V d_angle(int64_t n, const Array<T>& array, Term term) const {
    const E* response = paths.responses(n) + array.offset;
    const E* d = d_response(n) + array.offset;
    if constexpr (kReal) {
      if (term.element == term.mirror) return V{};
      return response[term.element] * d[term.mirror] - response[term.mirror] * d[term.element];
    } else {
      return (conj(response[term.element]) * d[term.element]).im;
    }
  }

  void sum_positions(int k, const Array<T>& array) const {
    const Axis& axis = p.axes[k];
    for (const Term term : array.terms) {
      for (int64_t d = 0; d < axis.dims; ++d) {
        V sum{};
        for (int64_t n = 0; n < R; ++n) sum = fma(d_angle(n, array, term), paths.coordinates(k, n)[d], sum);
        for (int l = 0; l < paths.group.lanes; ++l) {
          const int64_t item = axis.per_item ? paths.group.particle(l) / p.particles : 0;
          as<double>(axis.d_positions)[(item * axis.length + term.element) * axis.dims + d] +=
              2 * kPi * axis.scale * sum[l];
        }
      }
    }
  }

  // dL / d gain = sum_n conj(phasor) d_response. The phasors are made again, since a gain may be zero.
  void sum_gains(int k, const Array<T>& array) const {
    for (int64_t a = 0; a < array.length; ++a) {
      C sum{};
      for (int64_t n = 0; n < R; ++n)
        sum = conj_madd(paths.wave(k, n, a), with_diagonal(n, array.offset + a), sum);
      const Complex<double> total = {sum_lanes(sum.re), sum_lanes(sum.im)};
      as<Complex<double>>(p.axes[k].d_gains)[a] += total * array.phase[a] * (1 / array.gain);
    }
  }

  const Private<T>& own;
  const Problem& p;
  const Model<T>& model;
  const Paths<T, E>& paths;
  const int64_t R;
  Buffer<E> d_responses;
  Buffer<V> traced_[kMostAxes];  // [R, width] the gradients of traced paths
};

}  // namespace aislam::ISA::by_particle
