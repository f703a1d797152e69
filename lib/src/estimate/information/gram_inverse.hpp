#pragma once

#include <optional>
#include <vector>

#include "compiled/sparsity.hpp"
#include "estimate/information/centring.hpp"
#include "estimate/information/factor.hpp"
#include "estimate/information/kronecker.hpp"
#include "flexplore/extend.hpp"

namespace flexplore::detail {

/// The inverse of M = the prior + the sum of V'W^2 V, where W holds a weight for each output.
///
/// It has one factor for each block of the model's sparsity, so its cost follows the non-zeros of
/// V. The rows of a matrix model share one factor. A block that is too large is cut into its dense
/// layers and the rest, or failing that into small pieces, and M leaves out what couples them. The
/// factors and the prior may be those of centred parameters, but features always come and go in the
/// raw ones.
class GramInverse final : public Information {
 public:
  struct Settings {
    std::optional<double> regularization;
    double relative_regularization;  ///< without the above: times the features' size, if below 1
    double forgetting;
    int exact_limit;
    bool share;                          ///< off if outputs get different weights
    const Layering* layering = nullptr;  ///< it must outlive M
  };

  struct Block {
    /// A shift of the centring, by its index there, for the block's parameter number `row`.
    struct Centre {
      int shift, row, bias;
      double mean;
    };

    /// Takes the means of the centring that its centres were made for.
    void centre_as(const Centring& centring) {
      for (Centre& centre : centres) centre.mean = centring.shifts[centre.shift].mean;
    }

    std::vector<int> parameters, outputs;
    int factor;       ///< index in factors()
    int offset;       ///< in a whitened vector
    bool contiguous;  ///< the parameters are consecutive
    int copies;       ///< the blocks that share the factor, or 0 if an earlier one updates it
    std::vector<Centre> centres{};
    int layer = -1;  ///< in the layering; such a block has neither a factor nor copies
  };

  GramInverse(const Sparsity& sparsity, int outputs, int parameters, const Settings& settings);

  /// Whether features are finite, and small enough for their squares to be.
  [[nodiscard]] static bool can_take(MatrixIn features);
  /// Adds the features of some points. Returns half the increase of log det M.
  double add(MatrixIn features);
  /// The same for all but the layers.
  double add_outside_layers(MatrixIn features);
  /// Makes room for this centring, whose means may then change.
  void prepare(const Centring& centring);
  /// Makes M this diagonal. Blocks that share a factor take the prior of the first.
  void restart(VectorIn prior);
  /// The same in centred parameters. Blocks that share a factor must have the same weights.
  void restart(VectorIn prior, VectorIn weights, const Centring& centring);
  /// Forgets by one transition.
  void forget();

  double gain(MatrixIn features) override;
  void whiten(MatrixIn features, MatrixOut whitened) override;
  [[nodiscard]] int dimension() const override { return dimension_; }
  /// Replaces each column v with W^2 M^-1 v.
  void solve(MatrixOut features);

  // The next three are for an M without layers.

  /// With M^-1 = R R' in centred parameters: white = R' gradient, and step = R white.
  void to_white(VectorIn gradient, VectorOut white);
  void from_white(VectorIn white, VectorOut step);

  /// v' M v, without a centring.
  double squared_length(VectorIn v);

  /// The learner says whether its weights are chasing a plant that changes faster than M forgets.
  void set_out_of_date(bool stale) { out_of_date_ = stale ? 1 : 0; }
  [[nodiscard]] bool is_out_of_date() const { return out_of_date_ != 0; }

  [[nodiscard]] bool is_exact() const { return exact_; }
  [[nodiscard]] double forgetting() const { return settings_.forgetting; }
  [[nodiscard]] double bytes() const;
  [[nodiscard]] const std::vector<Block>& blocks() const { return blocks_; }
  [[nodiscard]] const std::vector<Factor>& factors() const { return factors_; }
  [[nodiscard]] KroneckerBlock& layer(int index) { return layers_[index]; }
  [[nodiscard]] const Vector& weights() const { return weights_; }
  /// For the transitions to come.
  void set_weights(VectorIn weights) { weights_ = weights; }
  [[nodiscard]] const Centring& centring() const { return centring_; }
  /// The diagonal that M starts from.
  [[nodiscard]] const Vector& prior() const { return prior_; }

  /// Writes a block's part of one feature column, centred and times `weight`, as a padded vector.
  static void gather(const Block& block, const double* column, double weight, double* to);
  /// Swaps in factors that were computed for these weights, this prior and this centring.
  void replace(std::vector<Factor>& factors, VectorIn weights, VectorIn prior,
               const Centring& centring);

  void serialize(Archive& archive);

 private:
  /// Calls visit(count) for each batch of the block's non-zero rows, gathered in `rows_`.
  /// `columns_` says where they came from.
  template <class Visit>
  void for_each_batch(const Block& block, MatrixIn features, const Visit& visit);
  /// Calls visit(column, the weight of its output) for each column that has features in the block.
  template <class Visit>
  void for_each_column(const Block& block, Eigen::Index columns, const Visit& visit) const;
  /// The sum, over the layers and the points, of the outputs times growth(A, the point's inputs).
  template <class Growth>
  double sum_over_layers(MatrixIn features, const Growth& growth);
  /// Adds a block for each layer within this one. Returns its other parameters.
  std::vector<int> split_off_layers(const Sparsity::Block& from);
  void scale_prior(double factor);
  void centre_as(const Centring& centring);

  Settings settings_;
  int width_, dimension_ = 0;
  bool exact_ = true;
  std::vector<Block> blocks_;
  std::vector<Factor> factors_;
  std::vector<KroneckerBlock> layers_;
  Vector weights_, prior_;
  Centring centring_;
  int prior_is_chosen_, out_of_date_ = 0;
  int forgotten_ = 0;  ///< transitions, modulo a long cycle
  Aligned rows_, scratch_, whitened_;
  std::vector<Eigen::Index> columns_;
  Matrix overlap_;
};

}  // namespace flexplore::detail
