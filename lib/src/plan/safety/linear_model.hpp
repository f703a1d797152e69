#pragma once

#include <algorithm>
#include <cmath>

#include "flexplore/extend.hpp"

namespace flexplore::detail {

/// A regression of each output's next change on the past of all outputs and inputs. It needs no
/// equations, and takes in whatever delays and lags the rig has. Nothing allocates after
/// construction.
///
/// Each signal passes a chain of ever slower filters of the first order, so that few regressors
/// span both a resonance and a long mean (Wahlberg, 1991). A *memory* holds 1, each output's chain
/// and each input's chain. The head of a chain is the signal's latest value.
class LinearModel {
 public:
  /// The residuals that are kept.
  static constexpr int kResiduals = 256;

  /// Each input's chain is longer by `delay` plain lags.
  LinearModel(int outputs, int inputs, int delay);

  [[nodiscard]] int outputs() const { return p_; }
  [[nodiscard]] int inputs() const { return m_; }
  [[nodiscard]] int size() const { return input_head(m_); }
  [[nodiscard]] int output_head(int k) const { return 1 + k * output_length_; }
  [[nodiscard]] int input_head(int j) const { return output_head(p_) + j * input_length_; }
  /// So many entries after an input's head are its earlier values, unfiltered.
  [[nodiscard]] int plain_lags() const { return input_length_ - output_length_ + 1; }

  /// Moves the inputs' chains on by one step, in a memory for each row. The heads stay.
  template <class Rows>
  void age_inputs(Rows& memories) const {
    age(memories, input_head(0), input_head(m_));
  }
  template <class Rows>
  void age_outputs(Rows& memories) const {
    age(memories, output_head(0), output_head(p_));
  }

  /// Takes the input that has acted, and returns the outputs that should follow.
  const Vector& expect(VectorIn input);
  /// After that: takes the outputs that did, and the nominal input that came with them.
  void follow(VectorIn outputs, VectorIn nominal, bool learns);
  /// As if these had stood for long.
  void stand_at(VectorIn outputs, VectorIn input);
  void forget_all();

  [[nodiscard]] const Matrix& memory() const { return memory_; }  ///< one row
  [[nodiscard]] double latest_output(int k) const { return memory_(0, output_head(k)); }
  /// Of an entry of the memory, over the samples.
  [[nodiscard]] double mean(int entry) const {
    return gram_(0, entry) / std::max(gram_(0, 0), 1.0);
  }
  /// A column for each output.
  [[nodiscard]] const Matrix& coefficients() const { return coefficients_; }
  /// The same for the next nominal input itself, with a column for each input.
  [[nodiscard]] const Matrix& law() const { return law_; }
  /// Turns standard normal numbers of that shape into a draw's distance from them.
  void draw(MatrixIn normals, Matrix& distances) const;
  /// They are those of predictions, less the part that the coefficients' doubt explains.
  [[nodiscard]] auto residuals() const { return residuals_.leftCols(kept_); }
  /// The deviation of an output's residuals.
  [[nodiscard]] double noise(int k) const { return std::sqrt(covariance_(k, k)); }
  /// Whether there are enough more samples than regressors to tell the size of the residuals.
  [[nodiscard]] bool is_ready() const;
  /// Whether the samples show an effect of the inputs.
  [[nodiscard]] bool knows_inputs() const { return knows_inputs_; }

  void serialize(Archive& archive);

 private:
  template <class Rows>
  void age(Rows& memories, int first, int end) const {
    for (int i = end - 1; i > first; --i) {
      if (paces_[i] > 0) memories.col(i) += paces_[i] * (memories.col(i - 1) - memories.col(i));
    }
  }
  void learn(VectorIn nominal);
  void solve();

  int p_, m_, output_length_, input_length_;
  Vector paces_;  ///< the share of the way to its source that each entry goes in a step
  Matrix memory_, gram_, cross_, law_cross_, residuals_;
  int samples_ = 0, kept_ = 0, next_ = 0;
  Matrix root_, coefficients_, law_;  ///< the root is upper triangular
  Matrix latest_squares_, lasting_squares_, covariance_, noise_root_;  ///< of the residuals
  Vector swings_;  ///< the largest of each output, which fades as its sample does
  Vector expected_, change_, white_;
  bool knows_inputs_ = false;
};

}  // namespace flexplore::detail
