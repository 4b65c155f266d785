// The kernel with paths, samples or snapshots in the lanes. It forms each model's responses, and does the
// rest by matrix products. So it suits few models, long axes, many snapshots, and every low-rank call.
#pragma once
#include "backward.h"
#include "cost.h"
#include "dense.h"
#include "woodbury.h"

namespace aislam::ISA::by_path {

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
  return p.value_too ? kernel.loudest : 0;
}

// Threads share out the models. With too few of those they share the snapshots, or else each matrix product.
template <class T, class Form>
double run_form(const Problem& p, const AllElements& elements, Layout layout, int64_t stack, int threads) {
  const Range models = {0, p.models()};
  const Range snapshots = {0, p.snapshots};
  // Each thread would make the Gram matrix of a set of paths that they share.
  const bool mostly_gram = Form::kSubtracts && p.sets() < threads && p.models() * p.snapshots < p.samples();
  if (divide_up(p.models(), stack) >= threads && !mostly_gram) {
    return with_private_sums<T>(p, threads, [&](Private<T>& own, int thread) {
      const Range own_models = share_of(p.models(), thread, threads, stack);
      own.take_shared(own_models.first);
      return run_share<T, Form>(own, elements, {own_models, snapshots, layout, stack, 1});
    });
  }
  const int64_t width = Snapshots<T>::block_width(p, layout);
  if (p.snapshots >= threads * width && p.snapshots >= Form::size(p)) {
    return with_private_sums<T>(p, threads, [&](Private<T>& own, int thread) {
      if (thread) own.take_models();
      const Range own_snapshots = share_of(p.snapshots, thread, threads, width);
      return run_share<T, Form>(own, elements, {models, own_snapshots, layout, stack, 1});
    });
  }
  return run_share<T, Form>(Private<T>(p), elements, {models, snapshots, layout, stack, threads});
}

template <class T>
double run(const Problem& p, const AllElements& elements, const Cost<T>& cost) {
  const int threads = threads_for(cost.least(), p.threads);
  const Saved<T> saved(p);
  if (saved.is_read())
    return run_form<T, Woodbury<T>>(p, elements, Layout::kRows, 1, threads_for(cost.factorising, p.threads));
  if (cost.dense == cost.least()) return run_form<T, Dense<T>>(p, elements, Layout::kColumns, 1, threads);
  if (saved.is_written()) saved.mark();
  const bool formed = p.way == Way::kFastest ? cost.formed < cost.factored : p.way == Way::kFormed;
  return run_form<T, Woodbury<T>>(p, elements, formed ? Layout::kRows : Layout::kColumns, cost.stack,
                                  threads);
}

}  // namespace aislam::ISA::by_path
