#pragma once

// Writes small NumPy and MATLAB files, for the tests and as the fuzzer's seeds.

#include <cstdint>
#include <initializer_list>
#include <string>
#include <utility>
#include <vector>

namespace array_files {

using Members = std::vector<std::pair<std::string, std::string>>;

template <class Number>
std::string bytes(std::initializer_list<Number> numbers) {
  return {reinterpret_cast<const char*>(numbers.begin()), numbers.size() * sizeof(Number)};
}

inline std::string words(std::initializer_list<std::size_t> numbers, int size = 4) {
  std::string result;
  for (const std::size_t number : numbers) {
    for (int i = 0; i < size; ++i) result += static_cast<char>(number >> 8 * i);
  }
  return result;
}

inline std::string npy(const std::string& type, const std::string& shape, const std::string& data,
                       const std::string& by_columns = "False") {
  const std::string header =
      "{'descr': " + type + ", 'fortran_order': " + by_columns + ", 'shape': " + shape + ", }\n";
  return "\x93NUMPY" + words({1, header.size()}, 2) + header + data;
}

inline std::uint32_t checksum(const std::string& data) {
  std::uint32_t sum = ~0U;
  for (const unsigned char byte : data) {
    sum ^= byte;
    for (int bit = 0; bit < 8; ++bit) sum = sum >> 1U ^ (sum % 2 == 1 ? 0xEDB88320U : 0);
  }
  return ~sum;
}

/// A ZIP archive without compression.
inline std::string zip(const Members& members) {
  std::string body, directory;
  for (const auto& [name, data] : members) {
    const std::string entry = words({20, 0, 0, 0, 33}, 2) +
                              words({checksum(data), data.size(), data.size()}) +
                              words({name.size(), 0}, 2);
    directory += "PK\x01\x02" + words({20}, 2) + entry + words({0, 0, 0}, 2) +
                 words({0, body.size()}) + name;
    body += "PK\x03\x04" + entry + name + data;
  }
  return body + directory + "PK\x05\x06" + words({0, 0, members.size(), members.size()}, 2) +
         words({directory.size(), body.size()}) + words({0}, 2);
}

inline std::string mat_element(std::size_t type, const std::string& data) {
  return words({type, data.size()}) + data + std::string(-data.size() % 8, 0);
}

inline std::string mat_variable(std::size_t kind, const std::string& name, std::size_t rows,
                                std::size_t columns, const std::string& content) {
  return mat_element(14, mat_element(6, words({kind, 0})) + mat_element(5, words({rows, columns})) +
                             mat_element(1, name) + content);
}

/// The numbers go column after column.
inline std::string mat_matrix(const std::string& name, std::size_t rows,
                              std::initializer_list<double> numbers) {
  return mat_variable(6, name, rows, numbers.size() / rows, mat_element(9, bytes(numbers)));
}

inline std::string mat_struct(const std::string& name, const Members& fields) {
  constexpr std::size_t kNameBytes = 32;
  std::string names, content;
  for (const auto& [field, variable] : fields) {
    names += field + std::string(kNameBytes - field.size(), 0);
    content += variable;
  }
  return mat_variable(2, name, 1, 1,
                      words({5, 4}, 2) + words({kNameBytes}) + mat_element(1, names) + content);
}

/// One stored block of zlib's format, with its checksum.
inline std::string mat_compressed(const std::string& variable) {
  std::size_t low = 1, high = 0;
  for (const unsigned char byte : variable) {
    low = (low + byte) % 65521;
    high = (high + low) % 65521;
  }
  const std::string data = "\x78\x01\x01" + words({variable.size(), ~variable.size()}, 2) +
                           variable + words({high >> 8U, high, low >> 8U, low}, 1);
  return words({15, data.size()}) + data;
}

inline std::string mat(const std::string& variables) {
  std::string header = "MATLAB 5.0 MAT-file";
  header.resize(124, ' ');
  return header + words({0x100}, 2) + "IM" + variables;
}

}  // namespace array_files
