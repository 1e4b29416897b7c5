#pragma once

#include <cerrno>

namespace bufduplex {

// Every system call is reported the same way: its result, or the negated errno. EINTR never escapes.
template <typename Call>
auto result_of(Call call) {
  for (;;) {
    const auto result = call();
    if (result >= 0) return result;
    if (errno != EINTR) return static_cast<decltype(call())>(-errno);
  }
}

}  // namespace bufduplex
