#include "data/logs/formats.hpp"

#include <array>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using namespace std::string_view_literals;

struct ForeignFormat {
  std::string_view signature;
  std::string_view advice;
};

constexpr std::string_view kUnpackAdvice = "the file is compressed; unpack it first";
constexpr std::string_view kWorkbookAdvice =
    "this is a spreadsheet's workbook, or an archive; save the table as CSV, or unpack it";

constexpr auto kForeignFormats = std::to_array<ForeignFormat>({
    {"#ROSBAG V",
     "this is a ROS 1 bag; convert a topic to CSV with `rostopic echo -b FILE -p /TOPIC > "
     "log.csv`"},
    {"\x89MCAP",
     "this is an MCAP file, such as a ROS 2 bag; export it as CSV with PlotJuggler, or play it and "
     "run `ros2 topic echo --csv /TOPIC > log.csv`"},
    {"SQLite format 3\0"sv,
     "this is an SQLite database, such as a ROS 2 bag; export a bag as CSV with PlotJuggler, and a "
     "table with `sqlite3 -header -csv`"},
    {"PK\x03\x04", kWorkbookAdvice},
    {"\xD0\xCF\x11\xE0", kWorkbookAdvice},
    {"\x89HDF", "this is an HDF5 file; load it with h5py, and save the columns as CSV"},
    {"PAR1\x15", "this is a Parquet file; convert it to CSV with pandas: read_parquet, to_csv"},
    {"ARROW1\0"sv, "this is an Arrow file; convert it to CSV with pandas: read_feather, to_csv"},
    {"ULog\x01", "this is a PX4 log; convert it to CSV with ulog2csv"},
    {"WPILOG\0"sv, "this is a WPILib data log; export it as CSV with the DataLogTool"},
    {"\x80\x04\x95", "this is a Python pickle, which is never loaded; save the table as CSV"},
    {"\x80\x05\x95", "this is a Python pickle, which is never loaded; save the table as CSV"},
    {"\x1F\x8B", kUnpackAdvice},
    {"\x28\xB5\x2F\xFD", kUnpackAdvice},
    {"\xFD\x37zXZ", kUnpackAdvice},
    {"BZh91AY&SY", kUnpackAdvice},
});

/// Whether this is a ZIP archive whose first member is a NumPy array.
bool starts_as_npz(std::string_view start) {
  constexpr std::size_t kLengthAt = 26, kNameAt = 30;
  if (!start.starts_with("PK\x03\x04") || start.size() < kNameAt) return false;
  return start.substr(kNameAt, static_cast<unsigned char>(start[kLengthAt])).ends_with(".npy");
}

bool starts_as_matlab(std::string_view start, std::string_view name) {
  // The header ends with a version, which has a zero byte, and two letters that show the byte
  // order.
  constexpr std::size_t kVersionAt = 124;
  for (const auto end : {"\0\1IM"sv, "\0\2IM"sv, "\1\0MI"sv, "\2\0MI"sv}) {
    if (start.size() > kVersionAt && start.substr(kVersionAt).starts_with(end)) return true;
  }
  // Version 4 has no signature, but starts with a small integer.
  const bool old = name.ends_with(".mat") && start.substr(0, 4).find("\0\0"sv) != start.npos;
  return old || start.starts_with("MATLAB 5.0 MAT-file");
}

}  // namespace

Format recognize(std::string_view start, const std::string& name) {
  if (start.starts_with("\x93NUMPY")) return Format::npy;
  if (starts_as_npz(start)) {
    require(is_built_in(Format::npz),
            "{}: this is a NumPy archive, and flexplore was built without libzip; save the columns "
            "as CSV with numpy.savetxt, or install libzip-dev and build again",
            name);
    return Format::npz;
  }
  if (starts_as_matlab(start, name)) {
    require(is_built_in(Format::matlab),
            "{}: this is a MATLAB file, and flexplore was built without matio; save the columns as "
            "CSV with writetable, or install libmatio-dev and build again",
            name);
    return Format::matlab;
  }
  for (const ForeignFormat& format : kForeignFormats) {
    require(!start.starts_with(format.signature), "{}: {}", name, format.advice);
  }
  return Format::text;
}

bool is_built_in(Format format) {
  if (format == Format::matlab) return FLEXPLORE_HAS_MATIO != 0;
  if (format == Format::npz) return FLEXPLORE_HAS_LIBZIP != 0;
  return true;
}

}  // namespace flexplore::detail
