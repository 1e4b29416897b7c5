#pragma once

#include <sys/uio.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <memory>
#include <new>
#include <span>

namespace bufduplex {

// A circular byte buffer, filled and drained by vectored I/O on at most two segments.
class Ring {  // NOLINT(cppcoreguidelines-pro-type-member-init): see create().
 public:
  static constexpr size_t kCapacity = size_t{64} << 10U;

  struct Segments {
    std::array<iovec, 2> parts;
    size_t count;
    std::span<iovec> span() { return {parts.data(), count}; }
  };

  // The bytes stay uninitialised, so pages that are never used cost nothing.
  static std::unique_ptr<Ring> create() { return std::unique_ptr<Ring>(new (std::nothrow) Ring); }

  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] bool empty() const { return size_ == 0; }
  [[nodiscard]] bool full() const { return size_ == kCapacity; }

  Segments data() { return segments(head_, size_); }
  Segments space() { return segments((head_ + size_) % kCapacity, kCapacity - size_); }

  // `count` is at most what space() or data() just offered.
  void commit(size_t count) { size_ += count; }
  void consume(size_t count) {
    size_ -= count;
    head_ = empty() ? 0 : (head_ + count) % kCapacity;
  }

 private:
  Segments segments(size_t start, size_t length) {
    const size_t first = std::min(length, kCapacity - start);
    return {{iovec{&bytes_[start], first}, iovec{bytes_.data(), length - first}}, first == length ? 1U : 2U};
  }

  size_t head_ = 0;
  size_t size_ = 0;
  std::array<std::byte, kCapacity> bytes_;
};

}  // namespace bufduplex
