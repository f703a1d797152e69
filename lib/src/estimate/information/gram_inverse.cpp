#include "estimate/information/gram_inverse.hpp"

#include <algorithm>
#include <cmath>

#include "estimate/information/kernels.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr int kBatch = 32;  // rows that go through a factor together
constexpr int kPiece = 32;  // parameters in each piece of a block that is too large

/// log det(I + G) for the upper triangle of G's first `count` columns, by elimination in place.
double log_det(Matrix& gram, int count) {
  double sum = 0;
  for (int j = 0; j < count; ++j) {
    const double pivot = 1 + std::max(gram(j, j), 0.0);
    for (int k = j + 1; k < count; ++k) {
      gram(k, j) = gram(j, k);
      const double share = gram(k, j) / pivot;
      for (int i = j + 1; i <= k; ++i) gram(i, k) -= share * gram(i, j);
    }
    sum += std::log(pivot);
  }
  return sum;
}

}  // namespace

GramInverse::GramInverse(const Sparsity& sparsity, int outputs, int parameters,
                         const Settings& settings)
    : settings_(settings),
      width_(sparsity.width),
      weights_(Vector::Ones(outputs)),
      prior_(Vector::Constant(parameters,
                              settings.regularization.value_or(settings.relative_regularization))),
      prior_is_chosen_(settings.regularization ? 1 : 0),
      columns_(kBatch),
      overlap_(kBatch, kBatch) {
  std::vector<int> sizes;
  double needed = 0;
  std::vector<std::size_t> first_piece;
  if (settings.layering != nullptr) {
    for (const DenseLayer& dense : settings.layering->layers) layers_.emplace_back(dense);
  }
  for (const Sparsity::Block& from : sparsity.blocks) {
    const std::vector<int> rest = split_off_layers(from);
    first_piece.push_back(blocks_.size());
    const int total = static_cast<int>(rest.size());
    const int piece = total > settings.exact_limit ? std::min(kPiece, settings.exact_limit) : total;
    exact_ = exact_ && piece == total;
    for (int first = 0; first < total; first += piece) {
      const int count = std::min(piece, total - first);
      const auto begin = rest.begin() + first;
      Block block{.parameters = {begin, begin + count},
                  .outputs = from.outputs,
                  .factor = static_cast<int>(sizes.size()),
                  .offset = dimension_,
                  .contiguous = begin[count - 1] - begin[0] + 1 == count,
                  .copies = 1};
      if (settings.share && from.same_as >= 0) {
        Block& original = blocks_[first_piece[from.same_as] + first / piece];
        block.factor = original.factor;
        block.copies = 0;
        ++original.copies;
      } else {
        sizes.push_back(count);
        needed += Triangle::bytes(count);
      }
      dimension_ += count;
      blocks_.push_back(std::move(block));
    }
  }
  require_memory("the Gram inverse (a lower exact_limit would make it block-diagonal)", needed);
  for (const int size : sizes) factors_.emplace_back(size, prior_[0]);
  const std::size_t stride = sizes.empty() ? 0 : padded(std::ranges::max(sizes));
  rows_.resize(kBatch * stride);
  scratch_.resize(kBatch * (stride + 1));
  whitened_.resize(kBatch * stride);
}

std::vector<int> GramInverse::split_off_layers(const Sparsity::Block& from) {
  std::vector<int> rest = from.parameters;
  for (int l = 0; l < std::ssize(layers_); ++l) {
    const DenseLayer& dense = settings_.layering->layers[l];
    if (std::ranges::count(from.parameters, dense.layer.weights) == 0) continue;
    Block& block = blocks_.emplace_back(Block{{}, from.outputs, -1, dimension_, false, 0, {}, l});
    dense.for_each_parameter([&](int i) { block.parameters.push_back(i); });
    std::ranges::sort(block.parameters);
    std::erase_if(rest, [&](int i) { return std::ranges::binary_search(block.parameters, i); });
    dimension_ += static_cast<int>(block.parameters.size());
    exact_ = false;
  }
  return rest;
}

bool GramInverse::can_take(MatrixIn features) { return features.squaredNorm() < 1e120; }

double GramInverse::bytes() const {
  double sum = 0;
  for (const Factor& factor : factors_) sum += Triangle::bytes(factor.size());
  return sum;
}

void GramInverse::gather(const Block& block, const double* column, double weight, double* to) {
  const Index size = std::ssize(block.parameters);
  const int* index = block.parameters.data();
  std::fill_n(to + padded(size) - 8, 8, 0);
  if (block.contiguous) {
    Eigen::Map<Vector>(to, size) = weight * Eigen::Map<const Vector>(column + index[0], size);
  } else {
    for (Index i = 0; i < size; ++i) to[i] = weight * column[index[i]];
  }
  for (const auto& centre : block.centres)
    to[centre.row] -= weight * centre.mean * column[centre.bias];
}

template <class Visit>
void GramInverse::for_each_batch(const Block& block, MatrixIn features, const Visit& visit) {
  const Factor& factor = factors_[block.factor];
  int count = 0;
  for (Index first = 0; first < features.cols(); first += width_) {
    const Index live = std::min<Index>(std::ssize(block.outputs), features.cols() - first);
    for (Index c = 0; c < live; ++c) {
      double* row = rows_.data() + static_cast<Index>(count) * factor.stride();
      gather(block, features.col(first + c).data(), weights_[block.outputs[c]], row);
      if (std::all_of(row, row + factor.size(), [](double x) { return x == 0; })) continue;
      columns_[count] = first + c;
      if (++count == kBatch) visit(std::exchange(count, 0));
    }
  }
  if (count > 0) visit(count);
}

template <class Visit>
void GramInverse::for_each_column(const Block& block, Index columns, const Visit& visit) const {
  for (Index j = 0; j < columns; ++j) {
    if (j % width_ < std::ssize(block.outputs)) visit(j, weights_[block.outputs[j % width_]]);
  }
}

template <class Growth>
double GramInverse::sum_over_layers(MatrixIn features, const Growth& growth) {
  double sum = 0;
  for (const Block& block : blocks_) {
    if (block.layer < 0) continue;
    KroneckerBlock& layer = layers_[block.layer];
    Index counted = -1;  // All columns of a point have the same inputs.
    for_each_column(block, features.cols(), [&](Index j, double weight) {
      if (j / width_ == counted) return;
      const Floats* inputs = layer.inputs_in(features.col(j).data(), weight);
      if (inputs == nullptr) return;
      sum += layer.adjoints.root().rows() * growth(layer.inputs, inputs->transposed());
      counted = j / width_;
    });
  }
  return sum;
}

void GramInverse::scale_prior(double factor) {
  prior_ *= factor;
  for (Factor& each : factors_) each.scale(factor);
}

double GramInverse::add(MatrixIn features) {
  const auto add_to = [](KroneckerFactor& factor, const Floats::View& a) { return factor.add(a); };
  return add_outside_layers(features) + sum_over_layers(features, add_to) / 2;
}

double GramInverse::add_outside_layers(MatrixIn features) {
  if (factors_.empty()) return 0;
  if (prior_is_chosen_ == 0) {
    const double size = features.cwiseAbs2().maxCoeff();
    if (size == 0) return 0;
    scale_prior(std::clamp(size, 1e-18, 1.0));
    prior_is_chosen_ = 1;
  }
  double sum = 0;
  for (const Block& block : blocks_) {
    if (block.copies == 0) continue;
    for_each_batch(block, features, [&](int count) {
      sum += block.copies * factors_[block.factor].add(rows_.data(), count, scratch_.data());
    });
  }
  return sum / 2;
}

void GramInverse::prepare(const Centring& centring) {
  centring_ = centring;
  std::vector<std::pair<Block*, int>> places(prior_.size());
  for (Block& block : blocks_) {
    for (int j = 0; j < std::ssize(block.parameters); ++j)
      places[block.parameters[j]] = {&block, j};
  }
  for (int i = 0; i < std::ssize(centring.shifts); ++i) {
    const auto& [bias, weight, mean] = centring.shifts[i];
    const auto [block, row] = places[weight];
    if (block != nullptr) block->centres.push_back({i, row, bias, mean});
  }
}

void GramInverse::centre_as(const Centring& centring) {
  std::ranges::copy(centring.shifts, centring_.shifts.begin());
  for (Block& block : blocks_) block.centre_as(centring);
}

void GramInverse::restart(VectorIn prior) {
  prior_ = prior;
  prior_is_chosen_ = 1;
  for (const Block& block : blocks_) {
    if (block.copies == 0) continue;
    Factor& factor = factors_[block.factor];
    for (int j = 0; j < factor.size(); ++j) {
      factor.restart(j, prior[block.parameters[j]]);
    }
  }
}

void GramInverse::restart(VectorIn prior, VectorIn weights, const Centring& centring) {
  restart(prior);
  weights_ = weights;
  centre_as(centring);
}

void GramInverse::forget() {
  const double keep = settings_.forgetting;
  if (keep == 1 || prior_is_chosen_ == 0) return;
  // Forgetting also fades the prior. Each parameter in turn gets back what it has lost since its
  // last turn, at most 1 / (1 - keep) transitions ago. So M stays above a quarter of the prior.
  for (const Block& block : blocks_) {
    if (block.copies == 0) continue;
    Factor& factor = factors_[block.factor];
    factor.scale(keep);
    const int period = static_cast<int>(std::min<double>(factor.size(), 1 / (1 - keep)));
    const double lost = 1 - std::pow(keep, period);
    for (int j = forgotten_ % period; j < factor.size(); j += period) {
      std::fill_n(rows_.data(), factor.stride(), 0);
      rows_[j] = std::sqrt(lost * prior_[block.parameters[j]]);
      factor.add(rows_.data(), 1, scratch_.data());
    }
  }
  forgotten_ = (forgotten_ + 1) % (1 << 30);
}

double GramInverse::gain(MatrixIn features) {
  require_shape("features", features, prior_.size(), features.cols());
  double sum = sum_over_layers(features, [](KroneckerFactor& factor, const Floats::View& a) {
    return std::log1p(factor.leverage(a));
  });
  for (const Block& block : blocks_) {
    if (block.copies == 0) continue;
    const Factor& factor = factors_[block.factor];
    const std::ptrdiff_t stride = factor.stride();
    for_each_batch(block, features, [&](int count) {
      for (int k = 1; k <= count; ++k) std::fill_n(&whitened_[k * stride - 8], 8, 0);
      factor.whiten(rows_.data(), count, whitened_.data(), stride);
      kernel::overlap(whitened_.data(), stride, count, overlap_.data(), kBatch);
      sum += block.copies * log_det(overlap_, count);
    });
  }
  return sum / 2;
}

void GramInverse::whiten(MatrixIn features, MatrixOut whitened) {
  require_shape("features", features, prior_.size(), features.cols());
  require_shape("whitened", whitened, dimension_, features.cols());
  for (auto column : whitened.colwise()) std::fill_n(column.data(), dimension_, 0);
  for (const Block& block : blocks_) {
    if (block.layer >= 0) {
      for_each_column(block, features.cols(), [&](Index j, double weight) {
        layers_[block.layer].whiten(features.col(j).data(), weight, &whitened(block.offset, j));
      });
      continue;
    }
    const Factor& factor = factors_[block.factor];
    for_each_batch(block, features, [&](int count) {
      factor.whiten(rows_.data(), count, whitened_.data(), factor.size());
      for (Index k = 0; k < count; ++k) {
        std::copy_n(&whitened_[k * factor.size()], factor.size(),
                    &whitened(block.offset, columns_[k]));
      }
    });
  }
}

void GramInverse::solve(MatrixOut features) {
  for (const Block& block : blocks_) {
    if (block.layer >= 0) {
      for_each_column(block, features.cols(), [&](Index j, double weight) {
        layers_[block.layer].solve(features.col(j).data(), weight);
      });
      continue;
    }
    const Factor& factor = factors_[block.factor];
    for_each_batch(block, features, [&](int count) {
      for (Index k = 0; k < count; ++k) {
        double* row = rows_.data() + k * factor.stride();
        factor.solve(row, scratch_.data());
        const double weight = weights_[block.outputs[columns_[k] % width_]];
        for (int i = 0; i < factor.size(); ++i) {
          features(block.parameters[i], columns_[k]) = weight * row[i];
        }
      }
    });
  }
  for (auto column : features.colwise()) centring_.to_raw(column);
}

void GramInverse::to_white(VectorIn gradient, VectorOut white) {
  for (const Block& block : blocks_) {
    const Factor& factor = factors_[block.factor];
    std::fill_n(rows_.data() + factor.stride() - 8, 8, 0);
    for (int j = 0; j < factor.size(); ++j) rows_[j] = gradient[block.parameters[j]];
    factor.whiten(rows_.data(), 1, &white[block.offset], 0);
  }
}

void GramInverse::from_white(VectorIn white, VectorOut step) {
  for (const Block& block : blocks_) {
    const Factor& factor = factors_[block.factor];
    factor.colour(white.data() + block.offset, rows_.data(), scratch_.data());
    for (int j = 0; j < factor.size(); ++j) step[block.parameters[j]] = rows_[j];
  }
}

double GramInverse::squared_length(VectorIn v) {
  double sum = 0;
  for (const Block& block : blocks_) {
    gather(block, v.data(), 1, rows_.data());
    sum += factors_[block.factor].squared_length(rows_.data());
  }
  return sum;
}

void GramInverse::replace(std::vector<Factor>& factors, VectorIn weights, VectorIn prior,
                          const Centring& centring) {
  factors_.swap(factors);
  centre_as(centring);
  weights_ = weights;
  prior_ = prior;
  prior_is_chosen_ = 1;
}

void GramInverse::serialize(Archive& archive) {
  archive.integer(prior_is_chosen_, 0, 1);
  archive.integer(forgotten_, 0, 1 << 30);
  archive.numbers(weights_);
  archive.numbers(prior_);
  require(prior_.minCoeff() > 0, "the regularization is not positive");
  for (Factor& factor : factors_) factor.serialize(archive);
  for (KroneckerBlock& layer : layers_) layer.serialize(archive);
  if (archive.version() < 2) return;
  archive.integer(out_of_date_, 0, 1);
  for (Centring::Shift& shift : centring_.shifts) archive.number(shift.mean);
  for (Block& block : blocks_) block.centre_as(centring_);
}

}  // namespace flexplore::detail
