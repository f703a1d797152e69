#pragma once

// Include this after LibTorch. c10 defines CHECK macros that abort and would hide doctest's.
#undef CHECK
#undef CHECK_EQ
#undef CHECK_NE
#undef CHECK_LT
#undef CHECK_LE
#undef CHECK_GT
#undef CHECK_GE
#include <doctest/doctest.h>

#include <filesystem>
#include <functional>
#include <string>

namespace test {

/// The message of the BadInput that `call` throws, or "(nothing was thrown)".
std::string refusal(const std::function<void()>& call);

/// A new folder, removed with its contents at the end of the scope.
class Folder {
 public:
  Folder();
  Folder(const Folder&) = delete;
  Folder& operator=(const Folder&) = delete;
  ~Folder();
  std::filesystem::path operator/(const std::string& name) const { return path_ / name; }

 private:
  std::filesystem::path path_;
};

}  // namespace test

/// Checks that an expression throws BadInput with `text` in its message.
#define CHECK_REFUSED(text, ...)                                          \
  do {                                                                    \
    const std::string said = test::refusal([&] { (void)(__VA_ARGS__); }); \
    CHECK_MESSAGE(said.find(text) != std::string::npos, said);            \
  } while (false)
