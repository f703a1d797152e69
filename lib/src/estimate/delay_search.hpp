#pragma once

#include "plant/dynamics.hpp"

namespace flexplore::detail {

/// Estimates the delay from transitions whose rows have an open delay line. Nothing allocates after
/// construction.
///
/// Weights that were learned under a wrong delay are wrong too, the input's gain most of all. So a
/// delay is judged by the part of the residuals that other weights could not explain.
class DelaySearch {
 public:
  struct Data {
    Eigen::Ref<const Matrix> points, rates;
    Dynamics::Durations durations{};
  };

  DelaySearch(const Dynamics& dynamics, int most_rows);

  /// Moves the dynamics' delay to another step, if one is clearly better. It tries the nearest, and
  /// `rivals` more, which `turn` goes round.
  void jump(Dynamics& dynamics, const Data& data, std::int64_t turn, int rivals);
  /// Moves it within its step, by Gauss-Newton. A move that may be noise is multiplied by
  /// `caution`. Returns the standard error of the delay.
  double refine(Dynamics& dynamics, const Data& data, double caution = 1);
  /// Tries every step, and refines the best.
  double search(Dynamics& dynamics, const Data& data);
  /// A bounded part of that work, for one step of a control loop.
  void keep_up(Dynamics& dynamics, const Data& data, std::int64_t step);

 private:
  /// An orthonormal basis that grows.
  class Span {
   public:
    Span(Eigen::Index most_rows, Eigen::Index most_size) : columns_(most_rows, most_size) {}
    void reset(Eigen::Index rows) { rows_ = rows, size = 0; }
    /// Write a vector here, and then call extend.
    auto next() { return columns_.col(size).head(rows_); }
    void extend();
    /// Takes the part that the basis explains out of a vector.
    void project(VectorOut values) const;

    Eigen::Index size = 0;

   private:
    Matrix columns_;
    Eigen::Index rows_ = 0;
  };

  /// Predicts, and uses the rows that are known and finite. Returns how many they are.
  double select_rows(Dynamics& dynamics, const Data& data);
  /// The sum over the outputs of the logarithm of what a regression leaves of the rates.
  double misfit(const DelayLine& delay_line, const Data& data);
  /// Stacks the outputs' columns, each times its weight, without the unused rows.
  template <class Values>
  void stack(const Values& values, VectorOut to) const;

  int d_, m_;
  bool small_;  ///< the features of every row fit in `features_`
  Eigen::Index rows_ = 0;
  Vector used_, weights_, residuals_, slope_;
  Matrix predicted_, slopes_, features_;
  Span regressors_, reach_;
};

}  // namespace flexplore::detail
