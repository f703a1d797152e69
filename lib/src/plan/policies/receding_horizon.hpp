#pragma once

#include <optional>
#include <span>

#include "plan/policies/forecast.hpp"
#include "plan/search.hpp"

namespace flexplore::detail {

/// Receding-horizon input design: it scores the search's plans by a forecast of their information.
/// What an input stirs up takes long to show, so the horizon counts strides of the plant's own
/// pace. Where a round of the search takes several steps, all its plans agree on those.
class RecedingHorizon final : public Planner {
 public:
  /// Up to this many parameters are each of interest, so the aim is their own standard errors.
  static constexpr int kMostNamedParameters = 24;

  struct Effort {
    Forecast::Size size;  ///< the plans in a round, the kept one among them, and their strides
    int round;            ///< the steps over which a round's work is spread
    int room;             ///< the ticks that a plan holds
  };
  /// Whether plans for this model are cheap enough to be long and many.
  static bool is_cheap(const Model& model);
  /// `filters` says that the forecast runs a Kalman filter in each lane.
  static Effort effort_of(const policy::Flex& options, const Model& model, bool filters = false);
  static Effort effort_of(const policy::Lookahead& options);

  /// The forecast has a lane for each plan. The `held` parameters are not learned.
  RecedingHorizon(const Effort& effort, std::unique_ptr<Forecast> forecast,
                  std::span<const int> held, const Parts& parts);

  void choose(const Context& context, VectorIn x, VectorOut u) override;
  /// Makes the kept plan hold this input, and begins a new round.
  void hold(VectorIn u);
  void serialize(Archive& archive) override;
  [[nodiscard]] std::string shape() const override;
  void serialize_work(Archive& archive) override;

 private:
  [[nodiscard]] int longest_stride() const { return search_.length() / strides_; }
  [[nodiscard]] int tick() const { return coarse_ != 0 ? round_ : 1; }
  [[nodiscard]] PlanSearch::Timescale timescale() const { return {stride_, strides_ * stride_}; }

  void choose_stride(const Context& context);
  void begin_round(const Context& context, VectorIn x);
  /// Takes the forecast up to this many strides, in the round that began at this tick.
  void follow(int strides, std::int64_t first_tick);
  [[nodiscard]] int best_plan(std::int64_t step);
  /// What a plan would tell of the inputs' shapes, in this share of its horizon.
  [[nodiscard]] double shape_gain(int plan, double share, std::int64_t step);

  const InputLimits& limits_;
  const InputHistory& history_;
  const Region* region_;
  const EndStops& stops_;
  const NominalLaw& law_;
  InputShapes* shapes_;
  GramInverse& information_;
  Information* sought_;
  std::optional<Purpose> each_parameter_;
  int strides_, round_;
  int phase_ = 0;    ///< the steps since the round began
  int coarse_ = 0;   ///< 1 if a tick of a plan is a whole round, and not one step
  int stride_ = 1;   ///< in ticks
  int ahead_ = 0;    ///< the ticks that the forecast has covered
  double pace_ = 0;  ///< the mean of the forecast's strides, or 0 before the first
  std::unique_ptr<Forecast> forecast_;
  PlanSearch search_;
  Matrix reached_, means_;  ///< a row for each plan
  Vector asked_, risks_;
  std::vector<int> safe_strides_;
};

}  // namespace flexplore::detail
