// The user's model sits in the middle of a small graph. Each node has a value for each lane, and
// each link adds a function of one node to another.

#include "estimate/rivals/extension.hpp"

#include <algorithm>
#include <functional>
#include <stdexcept>
#include <utility>

#include "compiled/linearizers.hpp"
#include "model/state.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

struct Link {
  /// Takes the term's values and the node's. Its slopes are as in Term::added.
  using Function = std::function<double(const double*, double, double*)>;

  int from, to;
  Function function{};       ///< none for a plain copy
  int first = 0, count = 0;  ///< the term's values in theta
};

/// The user's parameter number `index` is less by `scale` times the value, before that clock.
struct Change {
  int index, value;
  double scale, clock;
};

/// A lag is a first-order filter, and a sensor's passes a share of its signal straight on. The
/// first value is the mean delay that results.
struct LagShape {
  LagShape(const double* own, bool is_sensor, double dt)
      : lead(is_sensor ? kLeadOfValue * own[1] : 0), rate((1 - lead) * kSmall / (dt * own[0])) {}

  static constexpr double kLeadOfValue = 0.5 / kSmall;
  double lead, rate;
};

/// The links of the rates, or of the readings.
struct Wiring {
  Wiring(const Model& inner, const Sensors& sensors, const std::vector<Term>& terms, double dt,
         bool is_reading, const StepScheme* stepped = nullptr);

  [[nodiscard]] Link link_of(std::size_t term, const std::vector<Term>& terms, int to) const;
  void wire_lag(const Lagged& lagged, int state, double dt);

  Model model;
  int d, m, p;
  std::vector<Lagged> lags;
  bool reads;             ///< the outputs are readings
  bool observes = false;  ///< it needs the model's observe
  /// Null, or what stands in for the model's f. The points then end in the length of a step.
  const StepScheme* scheme;
  int clock, width;  ///< the node of the time, and the inputs of f
  /// The first nodes of each group. The points come before them.
  int shaped, z, f, y, out, nodes;
  std::vector<int> firsts;  ///< of each term's values in theta
  std::vector<Link> front, back;
  std::vector<Change> changes;
  Vector theta;
};

Wiring::Wiring(const Model& inner, const Sensors& sensors, const std::vector<Term>& terms,
               double dt, bool is_reading, const StepScheme* stepped)
    : model(inner),
      d(inner.states()),
      m(inner.inputs()),
      p(sensors.size()),
      lags(lagged_by(terms, m, p)),
      reads(is_reading),
      scheme(stepped),
      clock(d + static_cast<int>(lags.size()) + m),
      width(d + m + (scheme != nullptr ? 1 : 0)),
      shaped(clock + 1 + width - d - m),
      z(shaped + m),
      f(z + width),
      y(f + d),
      out(y + p),
      nodes(out + (reads ? p : d + static_cast<int>(lags.size()))),
      firsts{inner.parameter_count()} {
  for (const Term& term : terms) firsts.push_back(firsts.back() + term.entry().values);
  const auto add_terms = [&](Port port, int to, std::vector<Link>& links, const auto& wanted) {
    for (std::size_t i = 0; i < terms.size(); ++i) {
      if (terms[i].is_static() && terms[i].port == port && wanted(terms[i]))
        links.push_back(link_of(i, terms, to + terms[i].target));
    }
  };
  const auto any = [](const Term& /*term*/) { return true; };
  const auto is_force = [&](const Term& term) { return term.source >= 0 && term.source < d; };
  const auto state_of_lag = [&](Port port, int place) {
    const auto found = std::ranges::find_if(
        lags, [&](const Lagged& lag) { return lag.port == port && lag.place == place; });
    return found == lags.end() ? -1 : d + static_cast<int>(found - lags.begin());
  };

  // A drive shapes its input and then lags. A force that a state exerts comes after both.
  for (int j = 0; j < m; ++j) front.push_back({clock - m + j, shaped + j});
  if (scheme != nullptr) front.push_back({clock + 1, f - 1});
  add_terms(Port::input, shaped, front, std::not_fn(is_force));
  for (int k = 0; k < d; ++k) front.push_back({k, z + k});
  for (int j = 0; j < m; ++j) {
    const int lag = state_of_lag(Port::input, j);
    front.push_back({lag < 0 ? shaped + j : lag, z + d + j});
  }
  add_terms(Port::input, z + d, front, is_force);

  const bool needs_readings = reads || std::ranges::count(lags, Port::reading, &Lagged::port) > 0;
  observes = needs_readings && sensors.measured().empty();
  for (int j = 0; j < p && needs_readings && !observes; ++j)
    back.push_back({z + sensors.measured()[j], y + j});
  for (int k = 0; k < (reads ? p : d); ++k) {
    if (!reads || state_of_lag(Port::reading, k) < 0)
      back.push_back({(reads ? y : f) + k, out + k});
  }
  add_terms(reads ? Port::reading : Port::rate, out, back, any);
  for (int i = 0; i < std::ssize(lags); ++i) wire_lag(lags[i], d + i, dt);
  for (std::size_t i = 0; i < terms.size(); ++i) {
    const Term& term = terms[i];
    if (term.form == Form::change)
      changes.push_back({term.target, firsts[i], term.scale, term.centre});
  }
}

Link Wiring::link_of(std::size_t term, const std::vector<Term>& terms, int to) const {
  const int source = std::max(terms[term].source, 0);
  return {source < d ? source : source + static_cast<int>(lags.size()), to,
          [copy = terms[term]](const double* own, double signal, double* slopes) {
            return copy.added(own, signal, slopes);
          },
          firsts[term], terms[term].entry().values};
}

void Wiring::wire_lag(const Lagged& lagged, int state, double dt) {
  const bool is_sensor = lagged.port == Port::reading;
  if (reads && !is_sensor) return;
  for (const bool is_signal : {true, false}) {
    const double sign = is_signal ? 1 : -1;
    const auto rate = [=](const double* own, double x, double* slopes) {
      const LagShape lag(own, is_sensor, dt);
      slopes[0] = sign * lag.rate;
      slopes[1] = -slopes[0] * x / own[0];
      slopes[2] = -slopes[0] * x * LagShape::kLeadOfValue / (1 - lag.lead);
      return slopes[0] * x;
    };
    const auto reading = [=](const double* own, double x, double* slopes) {
      slopes[0] = (is_signal ? 0 : 1) + sign * LagShape(own, true, dt).lead;
      slopes[1] = 0;
      slopes[2] = sign * LagShape::kLeadOfValue * x;
      return slopes[0] * x;
    };
    back.push_back({is_signal ? (is_sensor ? y : shaped) + lagged.place : state,
                    out + (reads ? lagged.place : state),
                    reads ? Link::Function(reading) : Link::Function(rate), firsts[lagged.term],
                    is_sensor ? 2 : 1});
  }
}

[[noreturn]] void refuse_beyond_filter() {
  throw std::logic_error("a model with a rival's terms serves only a filter");
}

class ExtendedPass final : public Pass {
 public:
  explicit ExtendedPass(Wiring& wiring) : w_(wiring), theta_(wiring.model.parameters()) {
    const ModelState& inner = state_of(w_.model);
    if (w_.scheme != nullptr) {
      const LinearizerSizes sizes{w_.width, w_.d + w_.m, inner.n, w_.d};
      parts_.push_back(
          {pass_of(linearizer_of(*w_.scheme->engine, sizes), sizes), w_.f, w_.d, w_.width});
    } else if (!w_.reads) {
      parts_.push_back({inner.engine->make_pass(), w_.f, w_.d, w_.width});
    }
    if (w_.observes)
      parts_.push_back({inner.observation_engine->make_pass(), w_.y, w_.p, w_.d + w_.m});
    for (const Part& part : parts_) capacity_ = std::min(capacity_, part.pass->capacity());
    values_.resize(capacity_, w_.nodes);
    moved_.resize(capacity_, w_.nodes);
    result_.resize(capacity_, std::max({w_.d + w_.m, w_.p}));
    seeds_.resize(capacity_, std::max(w_.d, w_.p));
    eras_.resize(capacity_);
    for (std::size_t i = 0; i < w_.front.size() + w_.back.size(); ++i)
      slopes_.emplace_back(1 + kMostValues, link(i).function ? capacity_ : 0);
  }

  [[nodiscard]] int capacity() const override { return capacity_; }

  void evaluate(MatrixIn points, MatrixOut rates) override {
    count_ = points.rows();
    eras_.setZero();
    for (std::size_t k = 0; k < w_.changes.size(); ++k) {
      eras_.head(count_) +=
          (1 << k) * (points.col(w_.clock).array() < w_.changes[k].clock).cast<int>();
    }
    sweep(points, values_, rates, [&](std::size_t i) {
      const Link& l = link(i);
      for (Index lane = 0; lane < count_; ++lane) {
        values_(lane, l.to) +=
            l.function(&w_.theta[l.first], values_(lane, l.from), &slopes_[i](0, lane));
      }
    });
  }

  void push(MatrixIn directions, MatrixOut slopes) override {
    sweep(directions, moved_, slopes, [&](std::size_t i) {
      node(moved_, link(i).to) += slope(i, 0).cwiseProduct(node(moved_, link(i).from));
    });
  }

  void pull(MatrixIn seeds, MatrixOut pulled, MatrixOut gradients) override {
    moved_.topRows(count_).setZero();
    nodes(moved_, w_.out, seeds.cols()) = seeds;
    for (std::size_t i = slopes_.size(); i > w_.front.size(); --i) pull_link(i - 1, gradients);
    each_era(false, [&](const Part& part, int era) {
      auto own = seeds_.topLeftCorner(count_, part.size);
      own = in_era(era, nodes(moved_, part.node, part.size));
      auto result = result_.topLeftCorner(count_, w_.d + w_.m);
      gradients_.setZero(theta_.size(), gradients.cols());
      part.pass->pull(own, result, gradients_);
      nodes(moved_, w_.z, w_.d + w_.m) += result;
      gradients.topRows(theta_.size()) += gradients_;
      for (std::size_t k = 0; k < w_.changes.size(); ++k) {
        const Change& change = w_.changes[k];
        if (is_before(era, k))
          gradients.row(change.value) -= change.scale * gradients_.row(change.index);
      }
    });
    for (std::size_t i = w_.front.size(); i > 0; --i) pull_link(i - 1, gradients);
    pulled = nodes(moved_, 0, pulled.cols());
  }

  void pull_slopes(MatrixIn /*seeds*/, MatrixIn /*seed_slopes*/, Pair /*pulled*/,
                   Pair /*gradients*/) override {
    refuse_beyond_filter();
  }

 private:
  /// A method of the user's model, with the nodes of its results.
  struct Part {
    std::unique_ptr<Pass> pass;
    int node, size, width;
  };

  [[nodiscard]] const Link& link(std::size_t i) const {
    return i < w_.front.size() ? w_.front[i] : w_.back[i - w_.front.size()];
  }
  [[nodiscard]] MatrixOut nodes(Matrix& all, Index first, Index count) const {
    return all.block(0, first, count_, count);
  }
  [[nodiscard]] VectorOut node(Matrix& all, Index index) const {
    return all.col(index).head(count_);
  }
  [[nodiscard]] Eigen::Map<const Vector, 0, Eigen::InnerStride<1 + kMostValues>> slope(
      std::size_t i, int which) const {
    return {&slopes_[i](which, 0), count_};
  }
  [[nodiscard]] static bool is_before(int era, std::size_t change) {
    return (static_cast<unsigned>(era) >> change) % 2 != 0;
  }
  /// Zero in the lanes of other eras.
  [[nodiscard]] MatrixOut in_era(int era, MatrixOut rows) {
    if (!is_mixed()) return rows;
    masked_ = (eras_.head(count_) == era).replicate(1, rows.cols()).select(rows, 0);
    return masked_;
  }
  [[nodiscard]] bool is_mixed() const {
    return !w_.changes.empty() && (eras_.head(count_) != eras_[0]).any();
  }

  /// The model has one theta at a time, so lanes on both sides of a change take turns.
  template <class Visit>
  void each_era(bool is_new, const Visit& visit) {
    for (int era = 0; era < static_cast<int>(1U << w_.changes.size()); ++era) {
      if (!(eras_.head(count_) == era).any()) continue;
      theta_ = w_.theta.head(theta_.size());
      for (std::size_t k = 0; k < w_.changes.size(); ++k) {
        const Change& change = w_.changes[k];
        if (is_before(era, k)) theta_[change.index] -= change.scale * w_.theta[change.value];
      }
      if (w_.model.parameters() != theta_) try_parameters(w_.model, theta_);
      for (const Part& part : parts_) {
        if (is_new || is_mixed()) run(part);
        visit(part, era);
      }
    }
  }

  void run(const Part& part) {
    try {
      part.pass->evaluate(nodes(values_, w_.z, part.width),
                          result_.topLeftCorner(count_, part.size));
    } catch (const std::exception&) {
      // An integrator asks only forward why it threw.
      const ModelState& inner = state_of(w_.model);
      if (!w_.reads && part.node == w_.y)
        std::swap(inner.source->failure, inner.observation->failure);
      throw;
    }
  }

  /// From the points to the outputs, for the values or for their slopes.
  template <class Follow>
  void sweep(MatrixIn from, Matrix& all, MatrixOut& to, const Follow& follow) {
    all.topRows(count_).setZero();
    nodes(all, 0, from.cols()) = from;
    const auto follow_links = [&](std::size_t first, std::size_t end) {
      for (std::size_t i = first; i < end; ++i)
        link(i).function ? follow(i) : void(node(all, link(i).to) += node(all, link(i).from));
    };
    follow_links(0, w_.front.size());
    const bool is_new = &all == &values_;
    each_era(is_new, [&](const Part& part, int era) {
      auto result = result_.topLeftCorner(count_, part.size);
      if (!is_new) part.pass->push(nodes(all, w_.z, w_.d + w_.m), result);
      nodes(all, part.node, part.size) += in_era(era, result);
    });
    follow_links(w_.front.size(), slopes_.size());
    to = nodes(all, w_.out, to.cols());
  }

  void pull_link(std::size_t i, MatrixOut& gradients) {
    const Link& l = link(i);
    const VectorOut seeds = node(moved_, l.to);
    if (!l.function) return void(node(moved_, l.from) += seeds);
    node(moved_, l.from) += slope(i, 0).cwiseProduct(seeds);
    for (int k = 0; k < l.count; ++k) {
      if (gradients.cols() == 1) {
        gradients(l.first + k, 0) += slope(i, 1 + k).dot(seeds);
      } else {
        gradients.row(l.first + k) += slope(i, 1 + k).cwiseProduct(seeds).transpose();
      }
    }
  }

  static constexpr int kMostLanes = 256;

  Wiring& w_;
  std::vector<Part> parts_;
  int capacity_ = kMostLanes;
  Index count_ = 0;
  Vector theta_;
  Eigen::ArrayXi eras_;  ///< of each lane: a bit for each change that is yet to come
  Matrix values_, moved_, result_, seeds_, masked_, gradients_;
  std::vector<Matrix> slopes_;  ///< of each link, with a column for each lane
};

class ExtendedEngine final : public Derivatives {
 public:
  explicit ExtendedEngine(Wiring wiring) : wiring_(std::move(wiring)) {}

  void set_parameters(VectorIn theta) override { wiring_.theta = theta; }
  std::unique_ptr<Pass> make_pass() override { return std::make_unique<ExtendedPass>(wiring_); }

  void predict(MatrixIn points, MatrixOut rates) override {
    if (!pass_) pass_ = make_pass();
    for (Index first = 0; first < points.rows(); first += pass_->capacity()) {
      const Index count = std::min<Index>(pass_->capacity(), points.rows() - first);
      pass_->evaluate(points.middleRows(first, count), rates.middleRows(first, count));
    }
  }

  double loss_gradient(MatrixIn /*points*/, MatrixIn /*targets*/, VectorOut /*gradient*/,
                       VectorIn /*weights*/) override {
    refuse_beyond_filter();
  }
  void slopes(VectorIn /*z*/, MatrixIn /*directions*/, VectorOut /*rate*/,
              MatrixOut /*slopes*/) override {
    refuse_beyond_filter();
  }
  void features(MatrixIn /*points*/, MatrixOut /*features*/) override { refuse_beyond_filter(); }
  void feature_slopes(VectorIn /*z*/, MatrixIn /*directions*/, MatrixOut /*features*/) override {
    refuse_beyond_filter();
  }

 private:
  Wiring wiring_;
  std::unique_ptr<Pass> pass_;
};

}  // namespace

std::vector<Lagged> lagged_by(const std::vector<Term>& terms, int inputs, int sensors) {
  std::vector<Lagged> lags;
  for (int i = 0; i < std::ssize(terms); ++i) {
    const Term& term = terms[i];
    if (term.form != Form::input_lag && term.form != Form::sensor_lag) continue;
    for (int place = 0; place < (term.port == Port::input ? inputs : sensors); ++place) {
      if (term.target == Term::kAll || term.target == place) lags.push_back({i, term.port, place});
    }
  }
  return lags;
}

Model extend(const Model& model, const Sensors& sensors, const std::vector<Term>& terms,
             double dt) {
  Wiring rates(model, sensors, terms, dt, false);
  Vector theta(rates.firsts.back());
  theta.head(model.parameter_count()) = model.parameters();
  for (std::size_t i = 0; i < terms.size(); ++i)
    std::copy_n(terms[i].values.begin(), terms[i].entry().values, theta.data() + rates.firsts[i]);
  const ModelOptions sizes{.states = rates.nodes - rates.out, .inputs = model.inputs() + 1};
  std::vector<StepScheme> schemes;
  for (const StepScheme& own : state_of(model).schemes) {
    schemes.push_back(
        {std::make_unique<ExtendedEngine>(Wiring(model, sensors, terms, dt, false, &own)),
         own.tableau, own.length});
  }
  return model_of(std::make_shared<ModelState>(
      model, sizes, theta, std::make_unique<ExtendedEngine>(std::move(rates)),
      std::make_unique<ExtendedEngine>(Wiring(model, sensors, terms, dt, true)),
      std::move(schemes)));
}

}  // namespace flexplore::detail
