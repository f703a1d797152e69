#include <fstream>

#include "data/logs/formats.hpp"
#include "logs/array_files.hpp"
#include "logs/reading.hpp"
#include "support/test.hpp"

namespace log_formats_test {

using namespace array_files;
using namespace reading;
using namespace std::string_literals;
using flexplore::detail::Format;
using flexplore::detail::is_built_in;

void check_two_rows(const std::string& file, const LogColumns& columns = {"t", {"x"}, {"u"}}) {
  const Log log = read(file, {}, columns);
  CHECK(log.times == Values{0, 0.5});
  CHECK(log.values == Values{1, 2, 3, 4});
  CHECK(log.warnings.empty());
}

TEST_CASE("a file of another kind is named, with the way to convert it") {
  CHECK_REFUSED("ROS 1 bag; convert", read("#ROSBAG V2.0\n\0"s));
  CHECK_REFUSED("MCAP", read("\x89MCAP0\r\n"));
  CHECK_REFUSED("ROS 2 bag", read("SQLite format 3\0"s));
  CHECK_REFUSED("workbook, or an archive; save the table as CSV", read(zip({{"xl/a.xml", ""}})));
  CHECK_REFUSED("unpack it", read("\x1F\x8B\x08"));
  check_two_rows("PAR1,t,x,u\n,0,1,2\n,0.5,3,4\n");
}

TEST_CASE("a NumPy array is read in either order, and as records") {
  const LogColumns numbers{"0", {"1"}, {}};
  const std::string data = bytes<double>({0, 1, 2, 3, 4, 5});
  CHECK(read(npy("'<f8'", "(3, 2)", data), {}, numbers).values == Values{1, 3, 5});
  CHECK(read(npy("'<f8'", "(3, 2)", data, "True"), {}, numbers).values == Values{3, 4, 5});
  CHECK(read(npy("'<f8'", "(2, 3)", data), {}, numbers).values == Values{3, 4, 5});
  const std::string type = "[('t', '<M8[ms]'), ('note', '|S1'), ('x', '>i2'), ('u', '<f4')]";
  check_two_rows(npy(type, "(2,)",
                     bytes<std::int64_t>({1712345678000}) + "a\0\1"s + bytes<float>({2}) +
                         bytes<std::int64_t>({1712345678500}) + "b\0\3"s + bytes<float>({4})));

  CHECK_REFUSED("cut off", read(npy("'<f8'", "(4, 2)", data), {}, numbers));
  CHECK_REFUSED("damaged header", read(npy("'<f8'", "(3, x)", data), {}, numbers));
  const auto refused = [&](const std::string& cause, const std::string& file) {
    CHECK_REFUSED(cause, read(file, {.dt = 1}, {"", {"0"}, {}}));
  };
  refused("3 dimensions", npy("'<f8'", "(2, 2, 2)", data));
  refused("beyond the limit", npy("'<f8'", "(4294967296, 4294967296)", data));
  refused("never unpickled", npy("'|O'", "(2,)", data));
  refused("has the type \"<c16\"", npy("'<c16'", "(2,)", data));
}

TEST_CASE("a NumPy archive is read, or named") {
  const std::string archive = zip({
      {"t.npy", npy("'<f8'", "(2,)", bytes<double>({0, 0.5}))},
      {"x.npy", npy("'|u1'", "(2, 1)", "\1\3")},
      {"u.npy", npy("'<i8'", "(2,)", bytes<std::int64_t>({2, 4}))},
      {"z.npy", npy("'<f4'", "(2, 2)", bytes<float>({1, 2, 3, 4}))},
      {"ns.npy",
       npy("'<i8'", "(2,)", bytes<std::int64_t>({1712345678901234567, 1712345678901234568}))},
      {"gain.npy", npy("'<f8'", "()", bytes<double>({7}))},
      {"settings.npy", npy("'|O'", "()", "a pickle")},
  });
  if (!is_built_in(Format::npz)) {
    CHECK_REFUSED("this is a NumPy archive", read(archive));
    return;
  }
  check_two_rows(archive);
  check_two_rows(archive, {"t", {"z[0]"}, {"z[1]"}});
  CHECK(near(read(archive, {}, {"ns", {"x"}, {}}).times, {0, 1e-9}, 1e-20));
  CHECK(read(archive, {}, {"t", {"x"}, {"gain"}}).values == Values{1, 7, 3, 7});
  CHECK(read(archive, {.run = "u"}, {"t", {"x"}, {}}).breaks == Rows{1});
  CHECK_REFUSED("\"t\" has 2 values, and \"gain\" has 1", read(archive, {}, {"t", {"gain"}, {}}));
  CHECK_REFUSED("name one of them, from \"z[0]\"", read(archive, {}, {"t", {"z"}, {}}));
  CHECK_REFUSED("the file has \"t\", \"x\"", read(archive, {}, {"t", {"y"}, {}}));
  CHECK_REFUSED("never unpickled", read(archive, {}, {"t", {"settings"}, {}}));
  CHECK_REFUSED("cut off", read(archive.substr(0, 200)));
  std::string flipped = archive;
  flipped[flipped.find(bytes<double>({0, 0.5}))] = 1;
  CHECK_REFUSED("damaged", read(flipped));
}

TEST_CASE("a MATLAB file is read, or named") {
  const std::string file =
      mat(mat_matrix("t", 1, {0, 0.5}) + mat_matrix("z", 2, {1, 3, 2, 4}) +
          mat_variable(4, "note", 1, 2, mat_element(16, "ok")) +
          mat_struct("rig", {{"x", mat_matrix("", 2, {1, 3})}, {"u", mat_matrix("", 2, {2, 4})}}));
  if (!is_built_in(Format::matlab)) {
    CHECK_REFUSED("this is a MATLAB file", read(file));
    return;
  }
  check_two_rows(file);
  check_two_rows(file, {"t", {"rig.x"}, {"z[1]"}});
  CHECK_REFUSED("writetable", read(file, {}, {"t", {"note"}, {}}));
  CHECK_REFUSED("cut off", read(file.substr(0, file.size() - 4)));

  std::string packed = mat(mat_compressed(mat_matrix("z", 3, {0, 1, 2, 5, 6, 7})));
  const LogColumns numbers{"0", {"1"}, {}};
  CHECK(read(packed, {}, numbers).values == Values{5, 6, 7});
  packed[packed.size() - 9] = 1;
  CHECK_REFUSED("damaged", read(packed, {}, numbers));
  const std::string too_few = mat_variable(6, "z", 3, 2, mat_element(9, bytes<double>({0, 1})));
  CHECK_REFUSED("damaged", read(mat(too_few), {}, numbers));

  const test::Folder folder;
  std::ofstream(folder / "gaps.mat") << mat(mat_matrix("data", 3, {0, 1, 2, 5, NAN, 7}));
  const Log log =
      flexplore::read_logs({folder / "gaps.mat"}, {"0", {"1"}, {}}, {.keep_missing = true});
  CHECK(near(log.values, {5, NAN, 7}));
}

}  // namespace log_formats_test
