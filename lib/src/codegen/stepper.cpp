// The integrators of dynamics/ in C, with the same tableaus and the same choice of steps. The
// Jacobian of a step is that of its steps held fixed, which is what the same method gives when it
// integrates the sensitivities beside the state.

#include "codegen/stepper.hpp"

#include <algorithm>

#include "codegen/text.hpp"
#include "plant/dynamics.hpp"
#include "plant/runge_kutta.hpp"
#include "plant/step_control.hpp"

namespace flexplore::detail::codegen {
namespace {

constexpr std::string_view kStages = R"(
/* A step integrates n values y: the state alone, or the state and then its slopes in x and u. */
typedef void field(pointers p, const real* y, const real* u, real* rate);
#define WIDE (NX * (NZ + 1L))
enum { STAGES = `stages` };
static const real period = `dt`;
static const real stage_weights[STAGES][STAGES] = {`a`};
static const real step_weights[STAGES] = `b`;

static void wide_field(pointers p, const real* y, const real* u, real* rate) {
  real slopes[(long)NX * NZ];
  `field`_slopes(p, y, u, rate, slopes);
  for (long i = 0; i < NX; ++i) {
    for (long j = 0; j < NZ; ++j) {
      real sum = j < NX ? 0 : slopes[i * NZ + j];
      for (long l = 0; l < NX; ++l) sum += chain(y[NX + l * NZ + j], slopes[i * NZ + l]);
      rate[NX + i * NZ + j] = sum;
    }
  }
}

/* Entry i of a weighted sum of the first stages. */
static real blend(const real* weights, int stages, const real* k, long n, long i) {
  real sum = 0;
  for (int s = 0; s < stages; ++s) {
    if (weights[s] != 0) sum += weights[s] * k[s * n + i];
  }
  return sum;
}
)";

constexpr std::string_view kFixedSteps = R"(
static void integrate(field* f, pointers p, long n, real* y, const real* u, real* work) {
  real *const point = work, *const k = work + n;
  f(p, y, u, k);
  for (int s = 1; s < STAGES; ++s) {
    for (long i = 0; i < n; ++i) point[i] = y[i] + period * blend(stage_weights[s], s, k, n, i);
    f(p, point, u, k + s * n);
  }
  for (long i = 0; i < n; ++i) y[i] += period * blend(step_weights, STAGES, k, n, i);
}
)";

constexpr std::string_view kAdaptiveSteps = R"(
static const real error_weights[STAGES] = `error`;
static const real tiny = `tiny`;

/* The fastest rate of the linearised model times the period, by power iteration. */
static real stiffness(pointers p, const real* x, const real* u) {
  real slopes[(long)NX * NZ], direction[NX], image[NX], product = 1;
  rate_slopes(p, x, u, image, slopes);
  for (long i = 0; i < NX; ++i) direction[i] = sin$(1 + 2.4$ * (real)i);
  for (int iteration = -`warm up`; iteration < 4; ++iteration) {
    real growth = 0;
    for (long i = 0; i < NX; ++i) {
      image[i] = 0;
      for (long j = 0; j < NX; ++j) image[i] += chain(direction[j], slopes[i * NZ + j]);
      growth += fabs$(image[i]);
    }
    for (long i = 0; i < NX; ++i) direction[i] = image[i] / (growth + tiny);
    if (iteration >= 0) product *= growth * period;
  }
  return product != product ? 0 : sqrt$(sqrt$(product));
}

/* The error of a step over what is allowed. It is NaN if the step is not finite. */
static real excess(const real* x, const real* mean, real share, const real* k, long n) {
  real sizes[NX], total = 0, worst = 0;
  for (long i = 0; i < NX; ++i) {
    sizes[i] = fabs$(mean[i] + share * blend(step_weights, STAGES, k, n, i)) +
               share * (fabs$(k[i]) + fabs$(k[(STAGES - 1) * n + i])) +
               `own size` * fabs$(x[i]) / period;
    total += sizes[i];
  }
  for (long i = 0; i < NX; ++i) {
    const real error = fabs$(blend(error_weights, STAGES, k, n, i));
    const real relative = error / (sizes[i] + `largest size` * total + tiny);
    if (!isfinite(error + total)) return (real)NAN;
    if (relative > worst) worst = relative;
  }
  return worst * share / `tolerance`;
}

/* Steps are shares of the period, and mean is the change so far over the period. No step is shorter
   than what is left over the attempts that are left, and such a step is taken whatever its error. */
static void integrate(field* f, pointers p, long n, real* y, const real* u, real* work) {
  real *const point = work, *const mean = work + n, *const k = work + 2 * n;
  const real speed = stiffness(p, y, u);
  const real fewest = clamp(speed / `accurate step`, 0, `most accurate steps`);
  const real longest = 1 / clamp(ceil$(clamp(speed / `stable step`, fewest, `attempts`)), 1, `attempts`);
  const int too_stiff = speed > `edge` * `attempts`;
  real remaining = 1, next = longest;
  for (long i = 0; i < n; ++i) mean[i] = 0;
  f(p, y, u, k);
  for (int attempts = `attempts`; remaining > 0; --attempts) {
    const real pieces = clamp(ceil$(remaining / next - `slack`), 1, (real)attempts);
    const real share = remaining / pieces;
    for (int s = 1; s < STAGES; ++s) {
      for (long i = 0; i < n; ++i) {
        point[i] = y[i] + period * (mean[i] + share * blend(stage_weights[s], s, k, n, i));
      }
      f(p, point, u, k + s * n);
    }
    const real error = excess(y, mean, share, k, n);
    const real factor = error != error ? 0 : `safety` / sqrt$(sqrt$(error + 1e-30$));
    next = clamp(share * clamp(factor, `most shrinking`, `most growth`), 0, longest);
    if (!(error <= 1) && pieces < (real)attempts) continue;
    remaining -= share;
    if (error != error || (too_stiff && remaining == 0 && error > 1)) {
      for (long i = 0; i < n; ++i) y[i] = (real)NAN;
      return;
    }
    for (long i = 0; i < n; ++i) {
      mean[i] += share * blend(step_weights, STAGES, k, n, i);
      k[i] = k[(STAGES - 1) * n + i];
    }
  }
  for (long i = 0; i < n; ++i) y[i] += period * mean[i];
}
)";

constexpr std::string_view kStep = R"(
static void step_at(pointers p, const real* x, const real* u, real* next) {
  real work[`work`L * NX];
  for (long i = 0; i < NX; ++i) next[i] = x[i];
  for (int i = 0; i < `steps`; ++i) integrate(`field`_at, p, NX, next, u, work);
}

static void step_twice(pointers p, const real* x, const real* u, real* next) {
  real work[`work`L * 4 * NX];
  for (long i = 0; i < 4L * NX; ++i) next[i] = x[i];
  for (int i = 0; i < `steps`; ++i) integrate(`field`_twice, p, 4L * NX, next, u, work);
}

static void step_slopes(pointers p, const real* x, const real* u, real* next, real* slopes) {
  real y[WIDE], work[`work` * WIDE];
  for (long i = 0; i < NX; ++i) {
    y[i] = x[i];
    for (long j = 0; j < NZ; ++j) y[NX + i * NZ + j] = (real)(i == j);
  }
  for (int i = 0; i < `steps`; ++i) integrate(wide_field, p, WIDE, y, u, work);
  for (long i = 0; i < NX; ++i) next[i] = y[i];
  for (long i = NX; i < WIDE; ++i) slopes[i - NX] = y[i];
}
)";

std::string adaptive_steps(Numbers& numbers) {
  using namespace step_control;
  const bool rough = numbers.single_precision();
  return filled(kAdaptiveSteps,
                {{"error", numbers.list(kError)},
                 {"tiny", numbers.literal(rough ? 1e-36 : 1e-300)},
                 {"slack", numbers.literal(rough ? 1e-3 : 1e-6)},
                 {"tolerance", numbers.literal(rough ? kRoughTolerance : Dynamics::kTolerance)},
                 {"attempts", std::to_string(RungeKutta::kMostSteps)},
                 {"warm up", std::to_string(kWarmUpIterations)},
                 {"own size", numbers.literal(kOwnSize)},
                 {"largest size", numbers.literal(kLargestSize)},
                 {"edge", numbers.literal(kEdgeOfStability)},
                 {"stable step", numbers.literal(kStableStep)},
                 {"accurate step", numbers.literal(kAccurateStep)},
                 {"most accurate steps", numbers.literal(kMostAccurateSteps)},
                 {"safety", numbers.literal(kSafety)},
                 {"most shrinking", numbers.literal(kMostShrinking)},
                 {"most growth", numbers.literal(kMostGrowth)}});
}

}  // namespace

Code write_stepper(const Timing& timing, int states, int inputs, Numbers& numbers,
                   const Substeps& substeps) {
  const RungeKutta::Tableau& tableau = RungeKutta::tableau_of(timing.integrator);
  const bool adaptive = timing.integrator == Integrator::adaptive;
  // The adaptive method has one more stage, for its error, and also keeps its mean rate.
  const std::size_t stages = tableau.stages + (adaptive ? 1 : 0);
  const std::size_t work = stages + (adaptive ? 2 : 1);
  std::string rows;
  for (std::size_t s = 0; s < stages; ++s) {
    rows += (s > 0 ? ", " : "") + numbers.list({tableau.a[s].data(), stages});
  }
  return {filled(kStages, {{"stages", std::to_string(stages)},
                           {"dt", numbers.literal(timing.dt / substeps.count, "dt")},
                           {"field", substeps.field},
                           {"a", rows},
                           {"b", numbers.list({tableau.b.data(), stages})}}) +
              (adaptive ? adaptive_steps(numbers) : std::string(kFixedSteps)) +
              filled(kStep, {{"work", std::to_string(work)},
                             {"field", substeps.field},
                             {"steps", std::to_string(substeps.count)}}),
          // Besides the work: y, and the slopes of the rate in two places.
          static_cast<double>(work + 3) * states * std::max(states + inputs + 1, 4)};
}

}  // namespace flexplore::detail::codegen
