#pragma once

#include <unistd.h>

#include <cerrno>
#include <utility>

namespace bufduplex {

// Owns a file descriptor, or holds the negated errno of the call that failed to make one.
// Its destructor is the only caller of close(2).
class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(int fd_or_error) : value_(fd_or_error) {}
  Descriptor(Descriptor&& other) noexcept : value_(std::exchange(other.value_, -EBADF)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    Descriptor taken(std::move(other));
    std::swap(value_, taken.value_);
    return *this;
  }
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;

  // Never retried: after EINTR the number may already belong to another thread.
  ~Descriptor() {
    if (value_ >= 0) ::close(value_);
  }

  explicit operator bool() const { return value_ >= 0; }
  [[nodiscard]] int get() const { return value_; }

 private:
  int value_ = -EBADF;
};

}  // namespace bufduplex
