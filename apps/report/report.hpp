#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "systems/system.hpp"

namespace flexplore::report {

/// A line through (x, y), broken where a value cannot be drawn.
struct Series {
  std::string name;
  std::vector<double> x{}, y{};
  std::vector<double> low{}, high{};  ///< a band around the line, or empty
  /// Series of one colour get different dashes. By default the colour is the place in the chart.
  std::optional<std::size_t> colour{};

  /// Appends the median of the values, with their quartiles as the band.
  void add_spread(double at, const std::vector<double>& values);
};

struct Chart {
  std::string title, x_label, y_label;
  bool log_x = false, log_y = false;
  std::vector<Series> series{};
};

struct Table {
  std::vector<std::string> header;
  std::vector<std::vector<std::string>> rows{};

  /// In aligned columns, for a terminal.
  [[nodiscard]] std::string text() const;
};

/// Machines side by side, under one time slider.
struct Animation {
  struct Track {
    std::string name;
    std::vector<std::vector<systems::Shape>> frames{};
  };
  double dt = 0;  ///< seconds from one frame to the next
  std::vector<Track> tracks{};
};

/// One HTML page that needs no other file and no network. All text is escaped.
class Report {
 public:
  explicit Report(std::string title);

  void add_heading(const std::string& text);
  void add_text(const std::string& text);
  /// Text that stands out.
  void add_warning(const std::string& text);
  void add(const Table& table);
  /// Consecutive charts stand side by side.
  void add(const Chart& chart);
  void add(const Animation& animation);

  [[nodiscard]] std::string html() const;
  void save(const std::filesystem::path& file) const;

 private:
  std::string title_, body_;
};

/// A figure for people to read: three significant digits, or "-" if it is not finite.
std::string rounded(double value);

/// Creates the folder if need be. Throws BadInput if it cannot be written to.
void prepare_folder(const std::filesystem::path& folder);

}  // namespace flexplore::report
