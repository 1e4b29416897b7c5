#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <span>

#include "spare_list.h"

namespace bufduplex {

// The memory of one ring.
struct Block {
  [[nodiscard]] std::span<std::byte> bytes() const { return {memory.get(), size}; }

  // JavaScript's Buffer shares it, so it is freed only when both sides have let go.
  std::shared_ptr<std::byte> memory;
  size_t size = 0;
  // Whatever shows the block to JavaScript. It lives as long as the block.
  std::shared_ptr<void> view;
};

// The one source of ring memory, in sizes that double. A block may still hold an earlier borrower's bytes.
// The pool outlives its loans.
class BlockPool {
  struct GiveBack {
    BlockPool* pool;
    void operator()(Block* block) const { pool->take_back(std::unique_ptr<Block>(block), true); }
  };

 public:
  using Loan = std::unique_ptr<Block, GiveBack>;

  static constexpr size_t kMinBlock = 1024;
  static constexpr size_t kMaxBlock = size_t{1} << 32U;
  static constexpr size_t kMaxSpareBytes = size_t{8} << 20U;

  BlockPool() = default;
  BlockPool(const BlockPool&) = delete;
  BlockPool& operator=(const BlockPool&) = delete;
  ~BlockPool() = default;

  // The smallest block that holds `size` bytes, or null when there is no memory.
  Loan borrow(size_t size) {
    if (size > kMaxBlock) return {};
    const size_t rank = rank_of(size);
    std::unique_ptr<Block> block = spare_.at(rank).pop();
    if (block) spare_bytes_ -= block->size;
    if (!block) block = create(kMinBlock << rank);
    if (!block) return {};
    lent_bytes_ += block->size;
    return {block.release(), GiveBack{this}};
  }

  // Takes back a block that someone may still be looking at, and never lends it again.
  void abandon(Loan loan) { take_back(std::unique_ptr<Block>(loan.release()), false); }

  // Frees the blocks that nobody has borrowed since the last call.
  void trim() {
    for (size_t rank = 0; rank < kRanks; ++rank) spare_bytes_ -= spare_.at(rank).trim() * (kMinBlock << rank);
  }

  [[nodiscard]] size_t lent_bytes() const { return lent_bytes_; }
  [[nodiscard]] size_t spare_bytes() const { return spare_bytes_; }

 private:
  static constexpr size_t kRanks = std::bit_width(kMaxBlock / kMinBlock);

  static size_t rank_of(size_t size) {
    return size == 0 ? 0 : static_cast<size_t>(std::bit_width((size - 1) / kMinBlock));
  }

  // The bytes stay uninitialised, so pages that are never used cost nothing.
  static std::unique_ptr<Block> create(size_t size) {
    auto* memory = static_cast<std::byte*>(std::malloc(size));  // NOLINT(cppcoreguidelines-no-malloc): it can fail.
    if (memory == nullptr) return nullptr;
    return std::make_unique<Block>(Block{{memory, std::free}, size, nullptr});
  }

  void take_back(std::unique_ptr<Block> block, bool reusable) {
    const size_t size = block->size;
    lent_bytes_ -= size;
    if (!reusable || spare_bytes_ + size > kMaxSpareBytes) return;
    spare_bytes_ += size;
    spare_.at(rank_of(size)).push(std::move(block));
  }

  size_t lent_bytes_ = 0;
  size_t spare_bytes_ = 0;
  std::array<SpareList<Block>, kRanks> spare_;
};

}  // namespace bufduplex
