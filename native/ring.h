#pragma once

#include <sys/uio.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <span>
#include <utility>

#include "block_pool.h"

namespace bufduplex {

// A flow's circular buffer over one block, filled and drained by vectored I/O on at most two segments.
class Ring {
 public:
  static constexpr size_t kCapacity = size_t{64} << 10U;

  struct Segments {
    std::array<iovec, 2> parts;
    size_t count;
    std::span<iovec> span() { return {parts.data(), count}; }
  };

  // `block` holds kCapacity bytes.
  explicit Ring(BlockPool::Loan block) : block_(std::move(block)) {}

  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] bool empty() const { return size_ == 0; }
  [[nodiscard]] bool full() const { return size_ == kCapacity; }

  Segments data() { return segments(head_, size_); }
  Segments space(size_t most = kCapacity) {
    return segments((head_ + size_) % kCapacity, std::min(most, kCapacity - size_));
  }

  // `count` is at most what space() or data() just offered.
  void commit(size_t count) { size_ += count; }
  void consume(size_t count) {
    size_ -= count;
    head_ = empty() ? 0 : (head_ + count) % kCapacity;
  }

 private:
  Segments segments(size_t start, size_t length) {
    const size_t first = std::min(length, kCapacity - start);
    const std::span<std::byte> bytes = block_->bytes();
    return {{iovec{&bytes[start], first}, iovec{bytes.data(), length - first}}, first == length ? 1U : 2U};
  }

  size_t head_ = 0;
  size_t size_ = 0;
  BlockPool::Loan block_;
};

}  // namespace bufduplex
