// Machine code against the interpreter, which the other tests hold against autograd.

#include "compiled/linearizers.hpp"
#include "compiled/machine/program.hpp"
#include "flexplore/generator.hpp"
#include "support/test.hpp"

namespace machine_code_test {

using namespace flexplore;
using namespace flexplore::detail;

constexpr int kInputs = 3, kParameters = 4, kOutputs = 3;
constexpr LinearizerSizes kSizes{kInputs, kInputs, kParameters, kOutputs};

/// Each node reads any earlier ones, so that many values wait for a register. It is squeezed into
/// (0.1, 0.9), where every operator is defined.
Graph random_graph(Generator& generator, int size, std::vector<int>& counts) {
  Graph graph(kInputs, kParameters);
  std::vector<int> values{graph.constant(0.4)};
  for (int i = 0; i < kInputs + kParameters; ++i) values.push_back(Graph::input(i));
  const auto any = [&] { return values[generator.below(static_cast<int>(values.size()))]; };
  while (std::ssize(values) < size) {
    const auto op = generator.below(2) == 0
                        ? std::array{Op::Add, Op::Subtract, Op::Multiply}.at(generator.below(3))
                        : static_cast<Op>(generator.below(static_cast<int>(counts.size())));
    if (op <= Op::Dense || reads_table(op)) continue;
    ++counts[static_cast<int>(op)];
    const int a = graph.binary(Op::Multiply, any(), any()), b = any();
    const int result = is_binary(op) ? graph.binary(op, a, b) : graph.unary(op, a, 0.2, 0.3);
    const int mixed = graph.binary(Op::Subtract, result, graph.binary(Op::Multiply, any(), any()));
    values.push_back(graph.unary(Op::Affine, graph.unary(Op::Sin, mixed), 0.39, 0.5));
  }
  for (int k = 0; k < kOutputs; ++k) {
    int sum = 0;
    for (std::size_t i = k; i < values.size(); i += kOutputs)
      sum = graph.binary(Op::Add, sum, values[i]);
    graph.outputs.push_back(sum);
  }
  return graph;
}

Matrix results_of(Linearizer& linearizer, const Matrix& points) {
  Matrix alone(points.rows(), kOutputs), rates = alone;
  Matrix slopes = Matrix::Zero(kParameters + kInputs, rates.size());
  linearizer.evaluate(points, alone);
  linearizer.linearize(points, rates, slopes);
  Matrix all(slopes.rows() + 2, slopes.cols());
  all << alone.reshaped().transpose(), rates.reshaped().transpose(), slopes;
  return all;
}

TEST_CASE("machine code gives the interpreter's values and slopes, for every operator" *
          doctest::skip(!machine::Kernel::is_available())) {
  Generator generator(0);
  const auto draw = [&](int rows, int columns) -> Matrix {
    return Matrix::NullaryExpr(rows, columns, [&] { return generator.uniform(0.1, 0.9); });
  };
  std::vector<int> counts(static_cast<int>(Op::Remainder) + 1);
  for (int trial = 0; trial < 60; ++trial) {
    CAPTURE(trial);
    const Graph graph = random_graph(generator, 10 + trial, counts);
    const auto engine = make_compiled_engine(graph, full_sparsity(kOutputs, kParameters));
    const auto program = machine::Program::of(graph, kInputs);
    REQUIRE(program != nullptr);
    Vector theta(kParameters);
    std::uint64_t revision = 0;
    const auto ours = program->make_linearizer(theta.data(), revision);
    const auto interpreted = linearizer_of(engine->make_pass(), kSizes);
    for (const int count : {1, 4, 6, 9}) {
      engine->set_parameters(theta = draw(kParameters, 1));
      ++revision;
      const Matrix points = draw(count, kInputs);
      CHECK(results_of(*ours, points).isApprox(results_of(*interpreted, points), 1e-10));
    }
    CHECK(engine->make_linearizer() != nullptr);
  }
  for (int op = static_cast<int>(Op::Affine); op < std::ssize(counts); ++op)
    CHECK((counts[op] > 0 || reads_table(static_cast<Op>(op))));
}

TEST_CASE("the check at load tells a wrong slope from a right one") {
  const auto engine_with = [](double factor) {
    Graph graph(kInputs, kParameters);
    const int x = Graph::input(0), still = graph.unary(Op::Detach, x);
    const int moved = graph.unary(Op::Affine, graph.binary(Op::Subtract, x, still), factor);
    graph.outputs.assign(kOutputs, graph.binary(Op::Add, still, moved));
    return make_compiled_engine(graph, full_sparsity(kOutputs, kParameters));
  };
  const auto right = engine_with(1), wrong = engine_with(1.00001);
  const auto reference = linearizer_of(right->make_pass(), kSizes);
  CHECK(agree(*linearizer_of(*right, kSizes), *reference, kSizes));
  CHECK_FALSE(agree(*linearizer_of(*wrong, kSizes), *reference, kSizes));
}

}  // namespace machine_code_test
