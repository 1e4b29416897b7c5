#include "block_pool.h"

#include <gtest/gtest.h>

#include <vector>

namespace bufduplex {
namespace {

TEST(BlockPool, LendsTheSmallestBlockThatWillDo) {
  BlockPool pool;
  EXPECT_EQ(pool.borrow(0)->size, 1024U);
  EXPECT_EQ(pool.borrow(1024)->size, 1024U);
  EXPECT_EQ(pool.borrow(1025)->size, 2048U);
  EXPECT_EQ(pool.borrow(65'536)->size, 65'536U);
  EXPECT_EQ(pool.borrow(BlockPool::kMaxBlock + 1), nullptr);
  EXPECT_EQ(pool.lent_bytes(), 0U);
  EXPECT_EQ(pool.spare_bytes(), 1024U + 2048U + 65'536U);
}

TEST(BlockPool, KeepsNoMoreSpareThanItsLimit) {
  BlockPool pool;
  std::vector<BlockPool::Loan> loans(3);
  for (auto& loan : loans) loan = pool.borrow(BlockPool::kMaxSpareBytes / 2);
  EXPECT_EQ(pool.lent_bytes(), 3 * BlockPool::kMaxSpareBytes / 2);
  loans.clear();
  EXPECT_EQ(pool.spare_bytes(), BlockPool::kMaxSpareBytes);
}

TEST(BlockPool, FreesWhatWentUnusedBetweenTwoTrims) {
  BlockPool pool;
  pool.borrow(1);
  pool.borrow(2048);
  pool.trim();
  pool.borrow(1);
  pool.trim();
  EXPECT_EQ(pool.spare_bytes(), 1024U);
  pool.trim();
  EXPECT_EQ(pool.spare_bytes(), 0U);
}

TEST(BlockPool, NeverLendsAnAbandonedBlockAgainAndItsMemoryOutlivesIt) {
  BlockPool pool;
  BlockPool::Loan loan = pool.borrow(1);
  const std::shared_ptr<std::byte> share = loan->memory;
  *share = std::byte{7};
  pool.abandon(std::move(loan));
  EXPECT_EQ(pool.lent_bytes() + pool.spare_bytes(), 0U);
  EXPECT_NE(pool.borrow(1)->memory, share);
  EXPECT_EQ(share.use_count(), 1);
  EXPECT_EQ(*share, std::byte{7});
}

}  // namespace
}  // namespace bufduplex
