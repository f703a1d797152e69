// A MAT-file of level 4, which MATLAB, Octave and SciPy all read. Each matrix is five integers, a
// name, and its numbers column by column. So it needs no library, as the readers of logs do.

#include <array>
#include <bit>
#include <cstdint>

#include "flexplore/linearize.hpp"
#include "support/files.hpp"

namespace flexplore {
namespace {

constexpr double kMatFormatVersion = 1;

class MatFile {
 public:
  void add(std::string_view name, const Matrix& real, const Matrix& imaginary = {}) {
    const std::array<std::int32_t, 5> header{
        std::endian::native == std::endian::little ? 0 : 1000,
        static_cast<std::int32_t>(real.rows()), static_cast<std::int32_t>(real.cols()),
        imaginary.size() > 0 ? 1 : 0, static_cast<std::int32_t>(name.size() + 1)};
    append(header.data(), header.size());
    contents.append(name).push_back('\0');
    for (const Matrix* part : {&real, &imaginary}) append(part->data(), part->size());
  }
  void add(std::string_view name, const std::vector<double>& column) {
    add(name, Matrix(Vector::Map(column.data(), std::ssize(column))));
  }
  void add(std::string_view name, const std::vector<std::complex<double>>& column) {
    const auto values = Eigen::VectorXcd::Map(column.data(), std::ssize(column));
    add(name, values.real(), values.imag());
  }

  std::string contents;

 private:
  template <class Number>
  void append(const Number* numbers, std::size_t count) {
    if (count > 0) contents.append(reinterpret_cast<const char*>(numbers), count * sizeof(Number));
  }
};

}  // namespace

void LinearSystem::save(const std::filesystem::path& file) const {
  MatFile mat;
  mat.add("format_version", std::vector{kMatFormatVersion});
  mat.add("A", a());
  mat.add("B", b());
  mat.add("C", c());
  mat.add("D", d());
  mat.add("delay", std::vector{delay});
  mat.add("x0", x);
  mat.add("u0", u);
  mat.add("y0", y);
  mat.add("poles", poles);
  mat.add("zeros", zeros);
  detail::write_atomically(file, mat.contents);
}

}  // namespace flexplore
